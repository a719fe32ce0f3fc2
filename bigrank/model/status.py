"""Why a fit stopped."""

from enum import StrEnum


class Status(StrEnum):
    """Why a fit stopped. A member equals its text: `model.status == "converged"`."""

    CONVERGED = "converged"
    STEP_LIMIT = "step_limit"
    STALLED = "stalled"
    DIVERGED = "diverged"

    @property
    def sentence(self) -> str:
        """The status in words, for the user."""
        return _SENTENCES[self]


_SENTENCES = {
    Status.CONVERGED: "The fit converged.",
    Status.STEP_LIMIT: "The fit ran out of steps before it converged; raise --max-iter.",
    Status.STALLED: "The fit stopped improving before it reached the tolerance.",
    Status.DIVERGED: "The fit diverged, and the model is from an earlier step.",
}
