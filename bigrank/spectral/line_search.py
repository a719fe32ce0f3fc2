"""Barzilai-Borwein steps under a non-monotone line search."""

from collections.abc import Iterator
from dataclasses import dataclass

from bigrank.solver.measurements import Measurements

# A step must end below the highest of this many latest objectives.
MEMORY = 10
_BACKTRACK = 4
# The longest step, as a multiple of the one that suits a typical matrix.
_LONGEST = 1e3


@dataclass(frozen=True)
class LineSearch:
    data: Measurements

    @property
    def safe(self) -> float:
        """A step that never raises the objective."""
        return 1 / self.data.lipschitz

    def trials(self, tau: float) -> Iterator[float]:
        """Ever shorter steps, down to the safe one."""
        yield tau
        while tau > self.safe:
            yield (tau := max(self.safe, tau / _BACKTRACK))

    def following(self, tau: float, moved: float, curvature: float) -> float:
        """The next step, after one that moved X by D, with |D| and |A(D)|^2."""
        longest = _LONGEST / self.data.sampling_ratio
        return min(max(moved**2 / curvature, self.safe), longest) if curvature else tau
