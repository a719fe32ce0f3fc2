"""Alternating least squares on the low-rank parametrisation, with continuation."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bigrank.linalg import Factored
from bigrank.linalg.qr import qr
from bigrank.linalg.tall import multiply
from bigrank.model import Status
from bigrank.sampling.operator import Sampling
from bigrank.solver.base import Solution, identifiable_rank
from bigrank.solver.continuation import NOISY_FACTOR, Continuation, PathState
from bigrank.solver.momentum import Momentum
from bigrank.store import COLS, ROWS

# Singular values are measured here in mu / gain, which is about what the penalty takes off each.
# One below `_DORMANT` is held there, so that its column goes on searching the residual.
_DORMANT = 0.03
# Above `_KNEE` the penalty of an interpolating fit bends from the nuclear norm to a logarithm.
# `_RIDGE` of the nuclear norm stays, which keeps a row with too few entries solvable.
_KNEE, _RIDGE = 2.0, 1e-4
# mu falls by a factor in this range once a sweep moves X by less than `_STILL` for each component,
# or after `_STAGE_SWEEPS`.
_FASTEST, _SLOWEST = 0.4, 0.8
_STILL = 0.1
_STAGE_SWEEPS = 30
# A stage looks for lines that are running away once in this many sweeps.
_RELEASE = 8
# The fewest dormant columns that a search for the rank keeps.
_SPARE = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class AlsState(PathState):
    momentum: Momentum = field(default_factory=Momentum)


class Als(Continuation[AlsState]):
    """Minimise |b - A(L R^H)|^2 / 2 + mu (|L|^2 + |R|^2) / 2, over L and then over R.

    With enough columns this has the optimum of the nuclear-norm penalty (Recht, Fazel and Parrilo).
    To match b exactly, the columns are reweighted so that the penalty is mu e sum(log(1 + s / e)),
    with e in proportion to mu. A component then enters when the residual has a singular value above
    mu, and is hardly shrunk once it is in. So the rank grows step by step as mu falls.

    A sweep costs O(p r^2 + (m + n) r^3) in two passes, or three if exact, and O((m + n) r) memory.
    """

    max_iter = 3000
    copies = 8

    def at(self, X: Factored, mu: float, floor: float, most: int) -> AlsState:
        return AlsState(X=X, error=self.data.error(X), mu=mu, floor=floor, most=most)

    def start(self) -> AlsState:
        most, exact = self.widest(), self.settings.exact
        first = min(most, 8 if exact else identifiable_rank(self.data))
        X = self.leading(self.zero(), self.settings.rank or first, 1)
        floor = self.floor(float(X.s[0]))
        mu = max(floor, float(X.s[0]) * (0.5 if exact else NOISY_FACTOR))
        return self.at(X, mu, floor, most)

    def step(self, state: AlsState) -> AlsState:
        if state.settled:
            state = state.next_stage(self._factor(state))
        if self.interpolating and state.stage_steps % _RELEASE == _RELEASE - 1:
            state = self._released(state)
        if self.settings.exact:
            X = self._reweighted_sweep(state)
            new = replace(state, X=X, momentum=state.momentum.after(state.X, X))
            new = new.stepped(self.data.error(X))
        else:
            new = self._swept(state)
        return self._paced(state, new) if self.interpolating else self._tested(state, new)

    def solution(self, state: AlsState) -> Solution:
        return Solution(state.X.truncate(self._awake(state)), mu=state.mu)

    def _dormant(self, state: AlsState) -> float:
        if self.interpolating:
            return state.mu * _DORMANT / self.data.gain
        # Dormant columns take a little of the residual, so they must fade to reach the optimum.
        fading = self.settings.exact and state.mu <= state.floor
        return state.mu * (max(0.01 * 0.8**state.stage_steps, 1e-8) if fading else 0.01)

    def _awake(self, state: AlsState) -> int:
        return int(np.count_nonzero(state.X.s > 2 * self._dormant(state)))

    def _weighted(self, state: AlsState, X: Factored) -> np.ndarray:
        """The right factor against which a plain ridge on the left one majorises the penalty."""
        s = np.maximum(X.s, self._dormant(state))
        if self.interpolating:
            s = s / (_RIDGE + 1 / (1 + s * (self.data.gain / _KNEE / state.mu)))
        return X.V * np.sqrt(s)

    def _swept(self, state: AlsState) -> AlsState:
        left = self.data.solve(ROWS, self._weighted(state, state.X), state.mu)
        X, error = self.data.fitted(left, state.mu)
        return replace(state, X=X.svd()).stepped(error)

    def _reweighted_sweep(self, state: AlsState) -> Factored:
        """From the point that momentum predicts, with new weights for each side."""
        U = state.X.U
        X = self._resized(state, _from_left(U, state.momentum.ahead(state.X).rdot(U)))
        return self._half(state, COLS, self._half(state, ROWS, X))

    def _half(self, state: AlsState, axis: int, X: Factored, ignored: Any = ()) -> Factored:
        """X with new left vectors, fitted to all but the `ignored` columns, and transposed."""
        right = self._weighted(state, X)
        weights = right.conj().T @ X.V
        right[list(ignored)] = 0
        return _from_left(X.V, self.data.solve(axis, right, state.mu) @ weights)

    def _released(self, state: AlsState) -> AlsState:
        """Fit the rest without the lines that are running away, so that those can start afresh.

        A line with few entries can take a wrong sign and bend its neighbours to suit. It then grows
        without end, and the residual stays.
        """
        X, previous = state.X, state.momentum.previous
        if previous is None or not isinstance(self.data, Sampling):
            return state
        move = (X - previous).svd()
        rows, cols = (_runaways(side * move.s) for side in (move.U, move.V))
        if not rows and not cols:
            return state
        for _ in range(2):
            X = self._half(state, COLS, self._half(state, ROWS, X, cols), rows)
        return replace(state, X=X, momentum=Momentum())

    def _resized(self, state: AlsState, X: Factored) -> Factored:
        """With a few dormant columns, and twice the columns when all are awake."""
        awake = self._awake(state)
        spare = max(_SPARE, awake // 8)
        width = min(state.most, awake + (max(spare, awake) if awake == X.rank else spare))
        if width <= X.rank:
            return X.truncate(width + spare)
        found = self.leading(state.X, width - X.rank, 0, state.steps)
        return (X + found).svd()

    def _factor(self, state: AlsState) -> float:
        if not self.settings.exact:
            return NOISY_FACTOR
        return min(max(self._unrest(state), _FASTEST), _SLOWEST)

    def _unrest(self, state: AlsState) -> float:
        """The last sweep's move, over the most that ends a stage."""
        still = _STILL * state.mu / self.data.gain * max(self._awake(state), 1) ** 0.5
        return state.momentum.moved / still

    def _tested(self, old: AlsState, new: AlsState) -> AlsState:
        last = new.mu <= new.floor
        if last and self.settings.exact:
            settled = self.at_rest(new.X, new.momentum.moved, self.tol(1e-9))
        else:
            tol = self.tol(1e-4) if last else 1e-3
            settled = old.objective - new.objective <= tol * new.objective
        return replace(new, settled=settled, status=Status.CONVERGED if settled and last else None)

    def _paced(self, old: AlsState, new: AlsState) -> AlsState:
        if self.solved(new, 1e-12):
            return replace(new, status=Status.CONVERGED)
        settled = self._unrest(new) <= 1 or new.stage_steps >= _STAGE_SWEEPS
        spent = new.mu <= max(new.floor, 1e-3 * (new.error * self.data.gain) ** 0.5)
        if spent and new.error > (1 - 1e-4) * old.error:
            return replace(new, status=Status.STALLED)
        return replace(new, settled=settled)


def _from_left(basis: np.ndarray, other: np.ndarray) -> Factored:
    """The SVD of basis @ other^H, for an orthonormal basis."""
    Q, R = qr(other)
    W, s, Zh = np.linalg.svd(R)
    multiply(Q, W, Q)
    return Factored(basis @ Zh.conj().T, s, Q)


def _runaways(move: np.ndarray) -> list[int]:
    """The rows that make up far more than their share of a move."""
    shares = np.square(np.abs(move)).sum(axis=1)
    return np.flatnonzero(shares > max(0.1, 30 / len(move)) * shares.sum()).tolist()
