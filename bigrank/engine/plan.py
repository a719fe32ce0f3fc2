"""How the blocks of a pass are grouped into tasks."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

# Beyond this many tasks a thread, longer runs cost less than a larger graph.
_MOST_ROUNDS = 64


@dataclass(frozen=True)
class Plan:
    """Runs come in rounds, one for each slot. A round takes the share `taper` of what is left,
    within `shortest` and `longest` blocks a run, so that a pass ends on short tasks."""

    shortest: int
    longest: int
    taper: float

    def cut(self, blocks: int, slots: int) -> list[range]:
        """Cut range(blocks) into runs that, dealt out in turn, load all slots alike to a block."""
        left, extra = divmod(blocks, slots)
        longest = max(self.longest, -(-left // _MOST_ROUNDS))
        rounds = []
        while left >= 2 * self.shortest:
            size = min(longest, round(left * self.taper), left - self.shortest)
            rounds.append(max(size, self.shortest))
            left -= rounds[-1]
        sizes = [size for size in rounds for _ in range(slots)]
        sizes += [left + (slot < extra) for slot in range(slots)]
        return [range(*ends) for ends in pairwise(accumulate(filter(None, sizes), initial=0))]
