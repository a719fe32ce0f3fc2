"""How a process shares out its budget."""

from dataclasses import dataclass

from bigrank.budget import LIBRARIES

# The rest of the budget is left for what tasks and transfers allocate for a moment.
USABLE = 0.85


@dataclass(frozen=True)
class Needs:
    """The bytes that a fit needs in each process, and for each task that is running."""

    resident: int = 0
    task: int = 0

    def threads(self, budget: int, available: int) -> int:
        """How many tasks can run at once. A budget too small for one is exceeded anyway."""
        room = int(budget * USABLE) - LIBRARIES - self.resident
        return available if not self.task else max(1, min(available, room // self.task))

    def reserved(self, budget: int, available: int) -> int:
        return self.resident + self.task * self.threads(budget, available)

    def left(self, budget: int, available: int) -> int:
        """What remains for the long side's factors and for cached entries."""
        return max(0, int(budget * USABLE) - LIBRARIES - self.reserved(budget, available))
