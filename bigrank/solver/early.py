"""Methods with no penalty on the error, which on noisy data must stop early."""

from dataclasses import dataclass, replace
from typing import TypeVar

from bigrank.errors import InputError
from bigrank.linalg import Factored
from bigrank.model import Status
from bigrank.solver.base import Settings, Solver, State


@dataclass(frozen=True, kw_only=True, eq=False)
class EarlyState(State):
    X: Factored
    # The most components that X may have.
    most: int
    steps: int = 0
    # Where held-out entries said to stop.
    last_step: int | None = None


E = TypeVar("E", bound=EarlyState)


class EarlyStopping(Solver[E]):
    """Held-out entries choose the number of steps."""

    regularised = False

    def refit(self, best: E, rank: int) -> E:
        """Take the same number of steps afresh: going on from `best` would add to them."""
        start = replace(self.start(), most=rank, last_step=best.steps)
        return start if rank else replace(start, X=self.zero(), status=Status.CONVERGED)

    def finished(self, state: E, tol: float) -> bool:
        """Whether the relative residual has met its tolerance, or the chosen steps are taken."""
        met = state.error <= self.tol(tol) ** 2 * self.data.squared_norm
        return met or state.steps == state.last_step


def require_stop(settings: Settings) -> None:
    """For methods that would go on until they matched the noise."""
    held = settings.reg is None if settings.holdout is None else settings.holdout > 0
    if not settings.exact and not held:
        raise InputError(
            f"{settings.method} matches every value unless held-out entries stop it; "
            "give --exact or a --holdout above 0, or use als or fpca with --reg"
        )
