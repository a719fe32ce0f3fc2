"""How the blocks of a pass are grouped into tasks."""

from itertools import accumulate, pairwise

# Beyond this many tasks a thread, longer runs cost less than a larger graph.
_MOST_ROUNDS = 64


def cut(blocks: int, slots: int, longest: int, taper: float) -> list[range]:
    """Cut range(blocks) into contiguous runs, in rounds of one run for each slot.

    A round takes the share `taper` of what is left, so the last tasks are short and no slot
    idles for long. Dealt out in turn, the runs give each slot the same load, to one block.
    """
    share, extra = divmod(blocks, slots)
    longest = max(longest, -(-share // _MOST_ROUNDS))
    sizes: list[int] = []
    while share:
        size = min(longest, max(1, round(share * taper)))
        sizes += [size] * slots
        share -= size
    sizes += [1] * extra
    return [range(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
