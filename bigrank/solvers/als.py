"""Alternating least squares on the low-rank parametrisation, with continuation."""

from dataclasses import dataclass, replace

import numpy as np

from bigrank.linalg import Factored
from bigrank.model import Status
from bigrank.solvers.base import Solution, identifiable_rank
from bigrank.solvers.continuation import NOISY_FACTOR, NOISY_RANK, Continuation, PathState
from bigrank.store import COLS, ROWS

# An exact fit multiplies mu by a factor in this range at each sweep.
_FASTEST, _SLOWEST = 0.5, 0.93


@dataclass(frozen=True, kw_only=True, eq=False)
class AlsState(PathState):
    factor: float = _SLOWEST


class Als(Continuation[AlsState]):
    """Minimise |b - A(L R^H)|^2 / 2 + mu (|L|^2 + |R|^2) / 2, over L and then over R.

    With enough columns this has the optimum of the nuclear-norm penalty (Recht, Fazel and Parrilo).
    A sweep costs O(p r^2 + (m + n) r^3) in three passes, and O((m + n) r) memory.
    """

    max_iter = 2000

    def at(self, X: Factored, mu: float, floor: float, most: int) -> AlsState:
        return AlsState(X=X, error=self.data.error(X), mu=mu, floor=floor, most=most)

    def start(self) -> AlsState:
        most = self.most(min(NOISY_RANK, identifiable_rank(self.data)))
        X = self.leading(self.zero(), most, 1)
        floor = self.floor(float(X.s[0]))
        mu = max(floor, float(X.s[0]) * (0.5 if self.settings.exact else NOISY_FACTOR))
        return self.at(X, mu, floor, most)

    def step(self, state: AlsState) -> AlsState:
        if self.settings.exact or state.settled:
            factor = state.factor if self.settings.exact else NOISY_FACTOR
            state = replace(state, mu=max(state.floor, factor * state.mu))
        # Balanced factors, held above zero so that no column dies for good.
        right = state.X.V * np.sqrt(np.maximum(state.X.s, state.mu / 100))
        left = self.data.solve(ROWS, right, state.mu)
        X = Factored.product(left, self.data.solve(COLS, left, state.mu)).svd()
        new = replace(state, X=X, error=self.data.error(X))
        exact = self.settings.exact and self.reg is None
        return self._paced(state, new) if exact else self._tested(state, new)

    def solution(self, state: AlsState) -> Solution:
        """Without the columns that only the floor under their singular values keeps alive."""
        alive = np.count_nonzero(state.X.s > state.mu / 50)
        return Solution(state.X.truncate(int(alive)), mu=state.mu)

    def _tested(self, old: AlsState, new: AlsState) -> AlsState:
        last = new.mu <= new.floor
        tol = self.tol(1e-12 if self.settings.exact else 1e-4) if last else 1e-3
        settled = old.objective - new.objective <= tol * new.objective
        return replace(new, settled=settled, status=Status.CONVERGED if settled and last else None)

    def _paced(self, old: AlsState, new: AlsState) -> AlsState:
        """On the path the residual falls as mu does. Hurry while it keeps up."""
        if self.solved(new, 1e-11):
            return replace(new, status=Status.CONVERGED)
        ratio = (new.error / old.error) ** 0.5
        if ratio > 1 - 1e-4 and new.mu <= max(new.floor, 1e-4 * new.error**0.5):
            return replace(new, status=Status.STALLED)
        factor = new.factor ** (1.2 if ratio <= new.factor**0.9 else 0.5)
        return replace(new, factor=min(max(factor, _FASTEST), _SLOWEST))
