"""A shard's entries in the other order, by a counting sort."""

from typing import Any

import numpy as np

from bigrank.kernels.compile import kernel
from bigrank.kernels.tiles import AHEAD

# Writing to thousands of lines at once misses the caches. So the entries first go to at most
# 2^_BITS groups of lines, and each group is then sorted on its own.
_BITS = 7


def transpose(
    offsets: np.ndarray, indices: np.ndarray, field: np.ndarray, lines: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The offsets of the other side's `lines`, padded indices into these lines, and `field`."""
    starts, shift = np.zeros(lines + 1, np.int64), max(0, (lines - 1).bit_length() - _BITS)
    _count(indices[: len(field)], starts)
    owners, moved = np.empty(len(field) + AHEAD, np.uint32), np.empty_like(field)
    owners[len(field) :] = 0
    groups = np.append(starts[: lines : 1 << shift], len(field))
    keys = np.empty(len(field), np.uint32)
    _group((offsets, indices, field), np.uint32(shift), groups.copy(), (keys, owners, moved))
    if shift:
        longest = int(np.diff(groups).max())
        scratch = np.empty(longest, np.uint32), np.empty(longest, field.dtype)
        _sort_groups(groups, starts.copy(), (keys, owners, moved), scratch)
    return starts, owners, moved


@kernel
def _count(indices: Any, starts: Any) -> None:
    for index in indices:
        starts[np.uint64(index) + np.uint64(1)] += 1
    for line in range(1, len(starts)):
        starts[line] += starts[line - 1]


@kernel
def _group(block: Any, shift: Any, free: Any, out: Any) -> None:
    offsets, indices, field = block
    keys, owners, moved = out
    for line in range(len(offsets) - 1):
        for entry in range(np.uint64(offsets[line]), np.uint64(offsets[line + 1])):
            key = indices[entry]
            group = np.uint64(key >> shift)
            at = np.uint64(free[group])
            free[group] += 1
            keys[at], owners[at], moved[at] = key, line, field[entry]


@kernel
def _sort_groups(groups: Any, free: Any, arrays: Any, scratch: Any) -> None:
    keys, owners, moved = arrays
    old_owners, old_moved = scratch
    for group in range(len(groups) - 1):
        first, count = np.uint64(groups[group]), np.uint64(groups[group + 1] - groups[group])
        for entry in range(count):
            old_owners[entry], old_moved[entry] = owners[first + entry], moved[first + entry]
        for entry in range(count):
            key = keys[first + entry]
            at = np.uint64(free[key])
            free[key] += 1
            owners[at], moved[at] = old_owners[entry], old_moved[entry]
