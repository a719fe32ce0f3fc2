"""The path of falling penalties that `als`, `fpc`, `fpca` and `bregman` follow."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeVar

import numpy as np

from bigrank.errors import InputError
from bigrank.linalg import Factored
from bigrank.model import Status
from bigrank.solver.base import Solution, Solver, State, identifiable_rank

# On noisy data every stage's penalty is a candidate, so the stages are close together.
NOISY_FACTOR = 0.75
# The FPC paper's eta and I_m: the fall of mu in an exact fit, and the most steps of a stage.
_EXACT_FACTOR = 0.25
STAGE_STEPS = 500


@dataclass(frozen=True, kw_only=True, eq=False)
class PathState(State):
    X: Factored
    # The penalty of the last step, and the one at which the path ends.
    mu: float
    floor: float
    # The most components that X may have.
    most: int
    settled: bool = False
    # The steps taken in all, and with this penalty.
    steps: int = 0
    stage_steps: int = 0

    def stepped(self, error: float) -> Self:
        return replace(self, error=error, steps=self.steps + 1, stage_steps=self.stage_steps + 1)

    def next_stage(self, factor: float) -> Self:
        return replace(self, mu=max(self.floor, factor * self.mu), stage_steps=0, settled=False)

    @property
    def objective(self) -> float:
        return self.error / 2 + self.mu * float(self.X.s.sum())


P = TypeVar("P", bound=PathState)


class Continuation(Solver[P]):
    """Minimise |b - A(X)|^2 / 2 + mu |X|_* for falling mu, each from the last one's solution."""

    # With no `reg`, the path ends at this share of the penalty at which X is zero.
    depth: ClassVar[float] = 1e-15

    def at(self, X: Factored, mu: float, floor: float, most: int) -> P:
        """A state with no memory of earlier steps."""
        raise NotImplementedError

    @property
    def interpolating(self) -> bool:
        """Whether the path ends where A(X) = b, rather than at a penalty."""
        return self.settings.exact and self.reg is None

    def widest(self) -> int:
        return self.most(identifiable_rank(self.data)) if self.interpolating else super().widest()

    def floor(self, largest: float) -> float:
        """Where the path ends, given the penalty at which X is zero."""
        if self.reg is not None:
            return max(self.reg, 1e-15 * largest) if self.reg else self.depth * largest
        if self.settings.holdout == 0 and not self.settings.exact:
            raise InputError("with --holdout 0 nothing can choose the regularisation; give --reg")
        return largest * (self.depth if self.data.dtype.char in "dD" else 1e-6)

    def refit(self, best: P, rank: int) -> P:
        state = self.at(best.X.truncate(rank), best.mu, best.mu, rank)
        return state if rank else replace(state, status=Status.CONVERGED)

    def warm(self, earlier: Solution) -> P:
        X = earlier.X.svd().truncate(self.settings.rank or earlier.X.rank)
        mu = earlier.mu if self.reg is None else self.reg
        if mu is None or not X.rank:
            raise InputError(
                f"{self.settings.method} can start only from a model with factors and a "
                "regularisation; give --reg, or use the earlier model's method"
            )
        most = max(X.rank, self.widest()) if self.settings.exact else self.settings.rank or X.rank
        if not self.interpolating:
            return self.at(X, mu, mu, most)
        mu = max(mu, float(self.leading(X, 1, 1).s[0]) / 2)
        return self.at(X, mu, self.floor(float(X.s[0]) * self.data.sampling_ratio), most)

    def solved(self, state: P, tol: float) -> bool:
        """Whether an exact fit has met its tolerance on the relative residual."""
        tol = self.tol(max(tol, 100 * float(np.finfo(self.data.dtype).eps)))
        return self.interpolating and state.error <= tol**2 * self.data.squared_norm

    def at_rest(self, X: Factored, moved: float, tol: float) -> bool:
        """Whether a step to the SVD X was within `tol` of its size, or no more than rounding."""
        rounding = 32 * float(np.finfo(self.data.dtype).eps)
        return moved <= max(tol, rounding) * float(np.linalg.norm(X.s))


@dataclass(frozen=True, kw_only=True, eq=False)
class ShrinkageState(PathState):
    # The right singular vectors of the last Y, from which the next SVD starts.
    basis: np.ndarray


K = TypeVar("K", bound=ShrinkageState)


class Shrinkage(Continuation[K]):
    """The path from X = 0, by shrinking the singular values of Y = X + tau A*(b - A(X))."""

    max_iter = 20_000

    @property
    def factor(self) -> float:
        return _EXACT_FACTOR if self.settings.exact else NOISY_FACTOR

    def start(self) -> K:
        most = self.widest()
        top = self.leading(self.zero(), min(most, 8), 2)
        floor = self.floor(float(top.s[0]))
        mu = max(floor, float(top.s[0]) * self.factor)
        return replace(self.at(self.zero(), mu, floor, most), basis=top.V)
