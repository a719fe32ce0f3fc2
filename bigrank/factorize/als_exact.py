"""The weights of the columns in `als`, and the sweeps by which an exact fit finds its rank."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bigrank.factorize.ridge import solve_factor
from bigrank.linalg import Factored
from bigrank.linalg.qr import qr
from bigrank.linalg.sharded import Tall, by_shard, row_sum
from bigrank.linalg.tall import inner, multiply
from bigrank.sampling.operator import Sampling
from bigrank.solver.continuation import Continuation, PathState
from bigrank.solver.momentum import Momentum
from bigrank.store import COLS, ROWS

# Singular values are measured here in mu / sampling ratio, which is about what the regularisation
# takes off each. One below `_INACTIVE` is held there, so that its column searches the residual.
_INACTIVE = 0.03
# Above `_KNEE` an interpolating fit's regularisation bends from the nuclear norm to a logarithm.
# `_RIDGE` of the nuclear norm stays, which keeps a row with too few entries solvable.
_KNEE, _RIDGE = 2.0, 1e-4
# A stage looks for lines that are running away once in this many sweeps.
_RELEASE = 8
# The fewest inactive columns that a search for the rank keeps.
_SPARE = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class AlsState(PathState):
    momentum: Momentum = field(default_factory=Momentum)


@dataclass(frozen=True)
class Weights:
    """How the singular values of X weigh the columns of its factors."""

    solver: Continuation

    def least(self, state: AlsState) -> float:
        """The singular value at which an inactive component is held."""
        if self.solver.interpolating:
            return state.mu * _INACTIVE / self.solver.data.sampling_ratio
        # Inactive columns take a little of the residual, so they must fade to reach the optimum.
        fading = self.solver.settings.exact and state.mu <= state.floor
        return state.mu * (max(0.01 * 0.8**state.stage_steps, 1e-8) if fading else 0.01)

    def active(self, state: AlsState) -> int:
        return int(np.count_nonzero(state.X.s > 2 * self.least(state)))

    def right(self, state: AlsState, X: Factored) -> Any:
        """The right factor against which a ridge on the left one majorises the regularisation."""
        s = np.maximum(X.s, self.least(state))
        if self.solver.interpolating:
            s = s / (_RIDGE + 1 / (1 + s * (self.solver.data.sampling_ratio / _KNEE / state.mu)))
        return X.V * np.sqrt(s)


@dataclass(frozen=True)
class ReweightedSweeps:
    solver: Continuation
    weights: Weights

    def step(self, state: AlsState) -> tuple[AlsState, AlsState]:
        """The state that the sweep starts from, and the next. It goes where momentum points."""
        if self.solver.interpolating and state.stage_steps % _RELEASE == _RELEASE - 1:
            state = self._released(state)
        U = state.X.U
        X = self._resized(state, _from_left(U, state.momentum.ahead(state.X).rdot(U)))
        X = self._half(state, COLS, self._half(state, ROWS, X))
        new = replace(state, X=X, momentum=state.momentum.after(state.X, X))
        return state, new.stepped(self.solver.data.error(X))

    def _half(self, state: AlsState, axis: int, X: Factored, ignored: Any = ()) -> Factored:
        """X with new left vectors, fitted to all but the `ignored` columns, and transposed."""
        right = self.weights.right(state, X)
        weights = inner(right, X.V)
        left = solve_factor(self.solver.data, axis, _without(right, ignored), state.mu)
        return _from_left(X.V, left @ weights)

    def _resized(self, state: AlsState, X: Factored) -> Factored:
        """With a few inactive columns, and twice the columns when all are active."""
        active = self.weights.active(state)
        spare = max(_SPARE, active // 8)
        width = min(state.most, active + (max(spare, active) if active == X.rank else spare))
        if width <= X.rank:
            return X.truncate(width + spare)
        return (X + self.solver.leading(state.X, width - X.rank, 0, state.steps)).svd()

    def _released(self, state: AlsState) -> AlsState:
        """Fit the rest without the lines that are running away, so that those can start afresh.

        A line with few entries can take a wrong sign and bend its neighbours to suit. It then grows
        without end, and the residual stays.
        """
        X, previous = state.X, state.momentum.previous
        if previous is None or not isinstance(self.solver.data, Sampling):
            return state
        move = (X - previous).svd()
        rows, cols = (_runaways(side * move.s) for side in (move.U, move.V))
        if not rows and not cols:
            return state
        for _ in range(2):
            X = self._half(state, COLS, self._half(state, ROWS, X, cols), rows)
        return replace(state, X=X, momentum=Momentum())


def _from_left(basis: Any, other: Any) -> Factored:
    """The SVD of basis @ other^H, for an orthonormal basis."""
    Q, R = qr(other)
    W, s, Zh = np.linalg.svd(R)
    return Factored(basis @ Zh.conj().T, s, multiply(Q, W, Q))


def _runaways(move: Any) -> list[int]:
    """The rows that make up far more than their share of a move."""
    least = max(0.1, 30 / len(move)) * row_sum(_squared_norm, [move])()
    if not isinstance(move, Tall):
        return _above(move, least).tolist()
    found = move.partition.collect(move.partition.map(_above, move, least))
    return np.concatenate([rows + at for rows, at in zip(found, move.edges, strict=False)]).tolist()


def _squared_norm(move: np.ndarray) -> float:
    return float(np.square(np.abs(move)).sum())


def _above(move: np.ndarray, least: float) -> np.ndarray:
    return np.flatnonzero(np.square(np.abs(move)).sum(axis=1) > least)


def _without(factor: Any, rows: list[int]) -> Any:
    """With zeros in these rows."""
    if not rows or not isinstance(factor, Tall):
        return _zeroed(factor, rows, 0) if rows else factor
    shards = factor.partition
    first = shards.item(factor.edges, shards.number)
    return by_shard(shards, factor.shape[1:], factor.dtype, _zeroed, factor, rows, first)


def _zeroed(part: np.ndarray, rows: list[int], first: int) -> np.ndarray:
    return np.where(np.isin(first + np.arange(len(part)), rows)[:, None], 0, part)
