"""ADMiRA: Algorithm 1 of Lee and Bresler, "Atomic decomposition for minimum rank approximation"."""

from dataclasses import dataclass, replace

import numpy as np

from bigrank.errors import InputError
from bigrank.linalg import Factored
from bigrank.model import Status
from bigrank.solvers.base import Solver, State, identifiable_rank

# With fewer, the paper's problems take more steps than with its Lanczos SVD.
_POWER_STEPS = 2
# On noisy data the rank goes up when a step takes less than this share off the squared error.
_SLOW = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class AdmiraState(State):
    X: Factored
    # The rank of the next step, and the largest that any may have.
    rank: int
    most: int
    steps: int = 0
    # Where held-out entries said to stop.
    last_step: int | None = None


class Admira(Solver[AdmiraState]):
    """Minimise |b - A(X)| over X of rank at most r, greedily.

    A step costs O(p r^2) in eight passes, and O((m + n) r) memory. There is no penalty, so on noisy
    data the rank climbs from 1, and held-out entries say where to stop.
    """

    penalised = False
    max_iter = 500
    copies = 12

    def start(self) -> AdmiraState:
        if self.settings.rank is None and self.settings.exact:
            raise InputError("admira needs --rank with --exact; fpca and als can find the rank")
        most = self.most(identifiable_rank(self.data))
        rank = most if self.settings.exact or self.settings.holdout == 0 else 1
        return AdmiraState(X=self.zero(), error=self.data.energy, rank=rank, most=most)

    def step(self, state: AdmiraState) -> AdmiraState:
        X = state.X
        found = self.leading(X, 2 * state.rank, _POWER_STEPS, state.steps)
        merged = X + Factored(found.U, np.zeros_like(found.s), found.V)
        X = self._least_squares(merged).svd().truncate(state.rank)
        moved = replace(state, X=X, error=self.data.error(X), steps=state.steps + 1)
        return self._tested(state, moved)

    def refit(self, best: AdmiraState, rank: int) -> AdmiraState:
        """Take the same number of steps afresh: going on from `best` would add to them."""
        start = replace(self.start(), most=rank, last_step=best.steps)
        return start if rank else replace(start, status=Status.CONVERGED)

    def _least_squares(self, atoms: Factored) -> Factored:
        gram, right = self.data.atom_system(atoms)
        cutoff = 10 * np.finfo(self.data.dtype).eps
        change = np.linalg.lstsq(gram, right, rcond=cutoff)[0]
        return Factored(atoms.U, (atoms.s + change).astype(atoms.dtype), atoms.V)

    def _tested(self, old: AdmiraState, new: AdmiraState) -> AdmiraState:
        if new.error <= self.tol(1e-4) ** 2 * self.data.energy or new.steps == new.last_step:
            return replace(new, status=Status.CONVERGED)
        if self.settings.exact:
            return new if new.error < old.error else replace(old, status=Status.STALLED)
        if new.rank < new.most and new.error > (1 - _SLOW) * old.error:
            return replace(new, rank=min(new.most, new.rank + 1 + new.rank // 4))
        if new.error > (1 - self.tol(1e-4)) * old.error:
            return replace(new if new.error < old.error else old, status=Status.CONVERGED)
        return new
