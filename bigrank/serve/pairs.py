"""A list of columns for each query of a search, from any source of (row, column) pairs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bigrank.model.lists import offsets_of, spread


class Lists(NamedTuple):
    """`read` takes a slice of the queries, and gives offsets and each one's ascending columns.

    `counts` is at least the length of each list.
    """

    counts: np.ndarray
    read: Callable[[slice], tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, starts: np.ndarray, counts: np.ndarray, cols: np.ndarray) -> "Lists":
        """Query i has the `counts[i]` columns from `cols[starts[i]]` on."""

        def read(part: slice) -> tuple[np.ndarray, np.ndarray]:
            return offsets_of(counts[part]), runs(cols, starts[part], counts[part])

        return cls(counts, read)


def runs(array: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The items from each start on, one run after another, as int64."""
    at = slice(starts[0], starts[0] + counts[0]) if len(starts) == 1 else spread(starts, counts)
    return array[at].astype(np.int64)


def owners_of(offsets: np.ndarray) -> np.ndarray:
    """The list that each item is in."""
    return np.arange(len(offsets) - 1).repeat(offsets[1:] - offsets[:-1])


def packed(owners: np.ndarray, cols: np.ndarray | int) -> np.ndarray:
    """One number for each pair, which sorts as the pairs do."""
    return owners.astype(np.int64, copy=False) << 31 | cols


def unpacked(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return pairs >> 31, pairs & (2**31 - 1)


def grouped(pairs: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Packed pairs in any order, as offsets and ascending columns for `count` lists."""
    owners, cols = unpacked(np.sort(pairs))
    return owners.searchsorted(np.arange(count + 1)), cols


def union(sources: Sequence[Lists | None], count: int) -> Lists:
    """For each of `count` queries, the columns that any source has. A column may be repeated."""
    some = [lists for lists in sources if lists is not None and np.count_nonzero(lists.counts)]
    if len(some) == 1:
        return some[0]
    none = np.zeros(count, np.int64)
    if not some:
        return Lists.of(none, none, none[:0])

    def read(part: slice) -> tuple[np.ndarray, np.ndarray]:
        lists = [source.read(part) for source in some]
        pairs = [packed(owners_of(offsets), cols) for offsets, cols in lists]
        return grouped(np.concatenate(pairs), len(none[part]))

    return Lists(sum((source.counts for source in some), none), read)
