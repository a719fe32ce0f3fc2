"""FPCA: fixed-point continuation with an approximate SVD (Ma, Goldfarb and Chen, section 6)."""

from dataclasses import dataclass, replace

import numpy as np

from bigrank.linalg import Factored, Sum, randomized_svd
from bigrank.model import Status
from bigrank.solvers.base import identifiable_rank
from bigrank.solvers.continuation import NOISY_FACTOR, NOISY_RANK, Continuation, PathState

# The paper's eta, epsilon and I_m, and its count of violations for one more component.
_EXACT_FACTOR = 0.25
_CUTOFF = 0.01
_STAGE_STEPS = 500
_VIOLATIONS = 10
# Right vectors carried beyond the rank, to see the singular values that the rank cuts off.
_SPARE = 4
# In an exact fit, a cut-off singular value counts against the rank from this multiple of tau mu.
_SLACK = 4.0
# A step must end below the highest of this many latest objectives.
_MEMORY = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class FpcaState(PathState):
    # The right singular vectors of the last Y, from which the next SVD starts.
    basis: np.ndarray
    # The paper's k_s, and the share of the largest singular value below which it drops the rest.
    rank: int
    cutoff: float = _CUTOFF
    violations: int = 0
    tau: float
    # The latest objectives of this stage, and its length.
    recent: tuple[float, ...] = ()
    stage_steps: int = 0
    steps: int = 0


class Fpca(Continuation[FpcaState]):
    """Minimise |b - A(X)|^2 / 2 + mu |X|_* by X <- shrink(X + tau A*(b - A(X)), tau mu).

    The SVD is one subspace iteration from the last step's vectors. tau is the Barzilai-Borwein
    step, since the paper's fixed tau crawls when few entries are observed. A step costs O(p r) in
    four passes, and O((m + n) r) memory.
    """

    max_iter = 20_000
    copies = 8

    def at(self, X: Factored, mu: float, floor: float, most: int) -> FpcaState:
        known = self.settings.rank is not None or not self.settings.exact or self.reg is not None
        rank, tau = most if known else max(1, X.rank), 1 / self.data.lipschitz
        error = self.data.error(X)
        return FpcaState(
            X=X, error=error, mu=mu, floor=floor, most=most, basis=X.V, rank=rank, tau=tau
        )

    def start(self) -> FpcaState:
        unbounded = identifiable_rank(self.data) if self.settings.exact else NOISY_RANK
        most = self.most(unbounded)
        top = self.leading(self.zero(), min(most, 8), 2)
        floor = self.floor(float(top.s[0]))
        mu = max(floor, float(top.s[0]) * self._factor)
        return replace(self.at(self.zero(), mu, floor, most), basis=top.V)

    def step(self, state: FpcaState) -> FpcaState:
        if state.settled:
            state = _new_stage(state, max(state.floor, self._factor * state.mu))
        recent = (*state.recent, state.objective)[-_MEMORY:]
        tau, safe = state.tau, 1 / self.data.lipschitz
        while True:
            Y = self.approximate_svd(state, tau)
            X = Y.truncate(state.rank).shrink(tau * state.mu)
            new = replace(state, X=X, error=self.data.error(X), basis=Y.V, recent=recent)
            if new.objective <= max(recent) or tau <= safe:
                break
            tau = max(safe, tau / 4)
        moved = X.distance(state.X)
        curvature = self.data.error(X - state.X, 0.0)
        longest = 1e3 / self.data.gain
        new = replace(new, tau=min(max(moved**2 / curvature, safe), longest) if curvature else tau)
        new = replace(new, steps=state.steps + 1, stage_steps=state.stage_steps + 1)
        return self._tested(new, moved / tau, Y.s[state.rank :] / tau)

    def approximate_svd(self, state: FpcaState, tau: float) -> Factored:
        """The leading triplets of Y = X + tau A*(b - A(X)): k_s of them, and a few more."""
        width = min(state.rank, 2 * state.X.rank + _SPARE) + _SPARE
        sketch = state.basis[:, :width]
        if sketch.shape[1] < width:
            sketch = np.hstack([sketch, self.sketch(width - sketch.shape[1], state.steps)])
        return randomized_svd(Sum(state.X, tau, self.data.residual(state.X)), sketch, 0)

    @property
    def _factor(self) -> float:
        return _EXACT_FACTOR if self.settings.exact else NOISY_FACTOR

    def _tested(self, state: FpcaState, gradient: float, beyond: np.ndarray) -> FpcaState:
        """`gradient` is how far X is from optimal, and `beyond` what the rank cut off, over tau."""
        if self.solved(state, 1e-9):
            return replace(state, status=Status.CONVERGED)
        last, tol = state.mu <= state.floor, 0.02
        if last and (self.reg is not None or not self.settings.exact):
            tol = self.tol(1e-7 if self.settings.exact else 0.005)
        still = gradient <= tol * state.mu * max(state.X.rank, 1) ** 0.5 and state.stage_steps > 1
        settled = still or (state.stage_steps >= _STAGE_STEPS and not (last and self.reg))
        state = replace(state, settled=settled)
        if self.settings.exact and self.reg is None:
            state = self._ranked(state, beyond)
            hopeless = state.settled and (last or state.mu < 1e-6 * state.error**0.5)
            return replace(state, status=Status.STALLED if hopeless else None)
        ended = Status.CONVERGED if still else Status.STALLED
        return replace(state, status=ended if settled and last else None)

    def _ranked(self, state: FpcaState, beyond: np.ndarray) -> FpcaState:
        """The paper's rule: drop small components, and add when truncation spoils the shrinkage."""
        s = state.X.s
        wanted = np.count_nonzero(beyond > _SLACK * state.mu) if state.rank < state.most else 0
        violations = state.violations + 1 if wanted else 0
        if violations >= _VIOLATIONS or (wanted and state.settled):
            # Singular values of one size come in together. They must outlive the cutoff.
            more = np.count_nonzero(beyond[:wanted] > 0.7 * beyond[0])
            size = beyond[0] / self.data.gain / (s[0] if len(s) else 1.0)
            rank, cutoff = min(state.most, state.rank + int(more)), min(state.cutoff, size / 10)
            return replace(_new_stage(state, state.mu), rank=rank, cutoff=float(cutoff))
        if state.settled and len(s):
            rank = int(np.count_nonzero(s >= state.cutoff * s[0]))
            X = state.X.truncate(rank)
            if X is not state.X:
                state = replace(state, X=X, error=self.data.error(X))
            state = replace(state, rank=rank)
        return replace(state, violations=violations)


def _new_stage(state: FpcaState, mu: float) -> FpcaState:
    return replace(state, mu=mu, recent=(), stage_steps=0, violations=0, settled=False)
