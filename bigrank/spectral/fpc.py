"""FPC: fixed-point continuation for the nuclear norm (Ma, Goldfarb and Chen, section 4)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy.optimize import nnls

from bigrank.linalg import Factored, Implicit, Sum, randomized_svd
from bigrank.model import Status
from bigrank.solver.base import OVERSAMPLING, Solution
from bigrank.solver.continuation import STAGE_STEPS, Shrinkage, ShrinkageState
from bigrank.solver.momentum import Momentum, extrapolated

# The paper's xtol and gtol. Its last mu is about this share of its first.
_XTOL, _GTOL = 1e-10, 1e-4
_DEPTH = 1e-10
# A stage ends when the optimality condition holds to this share of mu, for each component.
_STAGE_TOL = 1e-3
# The penalty moves X by up to about this multiple of mu / sampling ratio.
_BIAS = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class FpcState(ShrinkageState):
    momentum: Momentum = field(default_factory=Momentum)
    # Whether `most` cut off a singular value that the shrinkage would have kept.
    capped: bool = False
    # The solution of the last stage.
    anchor: Factored | None = None


class Fpc(Shrinkage[FpcState]):
    """Minimise |b - A(X)|^2 / 2 + mu |X|_* by X <- shrink(X + tau A*(b - A(X)), tau mu).

    tau is 1 / |A|^2, as in the paper, and each step starts where Nesterov's momentum points. The
    SVD is a subspace iteration from the last step's vectors, widened until it holds every singular
    value above tau mu, so the fixed points are those of the full SVD. A step costs O(p r) in three
    passes. On the way, r can be far above the answer's rank.
    """

    options: ClassVar[Mapping[str, tuple[str, ...]]] = {"variant": ("xtol", "gtol", "debias")}
    copies = 10
    depth = _DEPTH

    def at(self, X: Factored, mu: float, floor: float, most: int) -> FpcState:
        return FpcState(X=X, error=self.data.error(X), mu=mu, floor=floor, most=most, basis=X.V)

    def widest(self) -> int:
        return self.most(min(self.data.shape))

    def step(self, state: FpcState) -> FpcState:
        if state.settled:
            state = self.predicted(state)
        new = self.shrunk(state)
        last = new.mu <= new.floor
        optimal = self.stationary(new) and (not last or self._finished(new))
        if not optimal and (new.stage_steps < STAGE_STEPS or (last and self.reg)):
            return new
        new = replace(self._debiased(new), settled=True)
        return replace(new, status=self.ending(new, optimal)) if last else new

    def solution(self, state: FpcState) -> Solution:
        """At the end of the path, without components as small as the penalty's own error."""
        X = state.X
        if self.interpolating and state.status == Status.CONVERGED:
            X = X.truncate(int(np.count_nonzero(X.s > _BIAS * state.mu / self.data.sampling_ratio)))
        return Solution(X, mu=state.mu)

    def predicted(self, state: FpcState) -> FpcState:
        """The next stage, begun on the line through the last two: the path is nearly straight."""
        X, new = state.X, replace(state.next_stage(self.factor), momentum=Momentum())
        if state.anchor is not None and self.settings.options.get("variant") != "debias":
            weight = (1 - new.mu / state.mu) / (1 / self.factor - 1)
            X = extrapolated(X, state.anchor, weight).svd().truncate(X.rank)
        return replace(new, X=X, anchor=state.X)

    def gradient(self, state: FpcState, X: Factored) -> Implicit:
        """The negative gradient of the squared error at X."""
        return self.data.residual(X)

    def shrunk(self, state: FpcState) -> FpcState:
        """One step of the fixed-point iteration."""
        tau, ahead = 1 / self.data.lipschitz, state.momentum.ahead(state.X)
        Y, basis, rank = Sum(ahead, tau, self.gradient(state, ahead)), state.basis, state.X.rank
        while True:
            found = self.subspace_svd(Y, basis, rank + OVERSAMPLING, state.steps)
            if found.s[-1] <= tau * state.mu or rank >= state.most:
                break
            basis, rank = found.V, min(state.most, 2 * found.rank)
        X = found.truncate(state.most).shrink(tau * state.mu)
        capped = bool(np.count_nonzero(found.s > tau * state.mu) > state.most)
        new = replace(state, X=X, basis=found.V, momentum=state.momentum.after(state.X, X))
        return replace(new, capped=capped).stepped(self.data.error(X))

    def stationary(self, state: FpcState) -> bool:
        moved, slack = state.momentum.moved, _STAGE_TOL * state.mu * max(state.X.rank, 1) ** 0.5
        still = moved * self.data.lipschitz <= slack or self.at_rest(state.X, moved, 0.0)
        return still and state.stage_steps > 1

    def ending(self, state: FpcState, optimal: bool) -> Status:
        """A limit on the rank is a failure if the user did not ask for it, or b is not matched."""
        unmatched = self.interpolating and state.error > 1e-8 * self.data.squared_norm
        cramped = state.capped and self.settings.exact and (self.settings.rank is None or unmatched)
        return Status.CONVERGED if optimal and not cramped else Status.STALLED

    def _finished(self, state: FpcState) -> bool:
        """The paper's rule (4.2), and for `gtol` also (4.1)."""
        xtol = self.tol(_XTOL if self.settings.exact else 1e-4)
        if not self.at_rest(state.X, state.momentum.moved, xtol):
            return False
        if self.option("variant") != "gtol" or state.capped:
            return True
        X = state.X
        excess = Sum(Factored.product(-X.U, X.V), 1 / state.mu, self.data.residual(X))
        return bool(randomized_svd(excess, state.basis, 1).s[0] < 1 + _GTOL)

    def _debiased(self, state: FpcState) -> FpcState:
        """For `debias`, the singular values that fit b best: the paper's (4.4)."""
        X = state.X
        if self.option("variant") != "debias" or not X.rank:
            return state
        gram, misfit = (part.real for part in self.data.atom_system(X))
        values, vectors = np.linalg.eigh(gram)
        kept = values > 1e-12 * values[-1]
        root = (vectors[:, kept] * np.sqrt(values[kept])).T
        s = nnls(root, root @ X.s + root @ misfit / values[kept])[0].astype(X.s.dtype)
        order = np.argsort(-s)[: np.count_nonzero(s)]
        X = Factored(X.U[:, order], s[order], X.V[:, order])
        return replace(state, X=X, error=self.data.error(X), momentum=Momentum())
