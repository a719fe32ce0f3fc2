"""Gives the ids of one axis their positions, by a merge of the runs' dictionaries in tasks.

The ids are cut into ranges that each fit in a task's memory, so no process holds them all.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from operator import methodcaller
from typing import Any, NamedTuple, TypedDict

import numpy as np

from bigrank.store import coding
from bigrank.store.executor import Executor
from bigrank.store.id_buffers import as_arrow, taken
from bigrank.store.id_values import as_text
from bigrank.store.runs import Dictionary, Run
from bigrank.store.shards import position_type
from bigrank.store.spill import Segment, Spill, SpillFile, segment

# Gives the position of each id that already has one, and -1 for the others. Tasks call it.
Known = Callable[[Any], np.ndarray]
# A range's file has these segments, and then one for each run.
_NEW_IDS, _COUNTS, _FIRST_RUN = range(3)
# Ranges are no longer than this, so that they share out well.
_MOST_IDS = 2**21


class _Range(TypedDict):
    file: SpillFile
    new: int


class Lookup(NamedTuple):
    """Where a task finds the positions of a run's codes."""

    parts: list[Segment]
    # The position of the first new id in each range.
    firsts: list[int]
    # The place of each code among the run's ids, if they were sorted again as text.
    reordered: Segment | None

    def positions(self, spill: Spill) -> np.ndarray:
        found = zip(spill.read(self.parts), self.firsts, strict=False)
        dtype = position_type(self.firsts[-1])
        table = np.concatenate([_placed(part[0], first, dtype) for part, first in found if part])
        places = [] if self.reordered is None else spill.read_one(self.reordered)
        return table.take(places[0]) if places else table


@dataclass
class Numbering:
    """The positions of an axis's ids. New ids ascend, from position `firsts[0]` to `length`."""

    spill: Spill
    is_text: bool
    ranges: list[_Range]
    firsts: list[int]
    # Each run's ids, cut into the ranges. None where the run's own segment serves.
    cut: list[SpillFile] | None

    @property
    def length(self) -> int:
        return self.firsts[-1]

    def lookup(self, run: int) -> Lookup:
        parts = [segment(one["file"], _FIRST_RUN + run) for one in self.ranges]
        reordered = None if self.cut is None else segment(self.cut[run], len(self.ranges))
        return Lookup(parts, self.firsts, reordered)

    def new_ids(self) -> list[Segment]:
        """For `read_ids`."""
        return [segment(one["file"], _NEW_IDS) for one in self.ranges if one["new"]]

    def counts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each range, the positions of its ids, and how many entries have each."""
        for one, first in zip(self.ranges, self.firsts, strict=False):
            if found := self.spill.read_one(segment(one["file"], _COUNTS)):
                yield _placed(found[0], first, np.dtype(np.int64)), found[1]


def read_ids(spill: Spill, segments: list[Segment]) -> Iterator[Any]:
    """A numbering's new ids in the order of their positions, as an Arrow array a range."""
    return (as_arrow(coding.from_vectors(spill.read_one(one))) for one in segments)


def number_ids(
    executor: Executor, runs: list[Run], axis: int, known: Known | None = None, length: int = 0
) -> Numbering:
    """Number the ids of the runs. Those not `known` come after the `length` that there are."""
    spill, dictionaries = executor.spill, [run["ids"][axis] for run in runs]
    texts = {one["text"] is not None for one in dictionaries}
    is_text, own = any(texts), [segment(run["file"], axis) for run in runs]
    # Looking up text takes as much memory again as merging it.
    room = executor.room // 2 if known and is_text else executor.room
    bounds, cut = _bounds(dictionaries, is_text, room), None
    jobs: Any = [own]
    if bounds or len(texts) > 1:
        cut = files = list(executor.map(_cut, own, spill, bounds, is_text))
        jobs = ([segment(file, number) for file in files] for number in range(len(bounds) + 1))
    ranges = list(executor.map(_merge, jobs, spill, known))
    firsts = list(accumulate((one["new"] for one in ranges), initial=length))
    return Numbering(spill, is_text, ranges, firsts, cut)


def _bounds(dictionaries: list[Dictionary], is_text: bool, room: int) -> list[Any]:
    """The ids at which the second and later ranges begin, from the runs' samples."""
    weighted: list[tuple[Any, float]] = []
    for one in dictionaries:
        sample = list(map(str, one["sample"])) if is_text else one["sample"]
        text = one["text"] or one["count"] * max(map(len, sample)) if is_text else None
        # Merging also holds what it has read, and the positions that it gives out.
        size = coding.coding_bytes(one["count"], text) + 32 * one["count"]
        share = max(size / room, one["count"] / _MOST_IDS)
        weighted += [(key, share / len(sample)) for key in sample]
    total = sum(share for _, share in weighted)
    if total <= 1:
        return []
    weighted.sort()
    ends = np.cumsum([share for _, share in weighted])
    # The sample is random, so the ranges are made a little smaller than they might be.
    at = ends.searchsorted(np.linspace(0, total, int(1.2 * total) + 2)[1:-1])
    return sorted({weighted[n][0] for n in at})


def _cut(dictionary: Segment, spill: Spill, bounds: list[Any], is_text: bool) -> SpillFile:
    """A task: one run's ids with a segment for each range, and then any new order."""
    counts, *vectors = spill.read_one(dictionary)
    ids, reordered = coding.from_vectors(vectors), []
    if is_text and isinstance(ids, np.ndarray):
        ids, places = coding.encode([as_text(ids)])
        counts, reordered = counts.take(np.argsort(places)), [places]
    key: Any = methodcaller("as_py") if is_text else int
    edges = [0, *(bisect_left(ids, bound, key=key) for bound in bounds), len(ids)]
    parts = (
        [counts[start:stop], *coding.to_vectors(ids[start:stop])] if stop > start else []
        for start, stop in pairwise(edges)
    )
    return spill.write([*parts, reordered])


def _merge(segments: list[Segment], spill: Spill, known: Known | None) -> _Range:
    """A task: the distinct ids of one range, and their positions for each run.

    The k-th new id gets -1 - k, since the ranges before this one have yet to be counted.
    """
    parts = list(spill.read(segments))
    if not (filled := [part for part in parts if part]):
        return {"file": spill.write([[]] * (_FIRST_RUN + len(parts))), "new": 0}
    ids, codes = coding.encode([coding.from_vectors(part[1:]) for part in filled])
    counts = np.bincount(codes, np.concatenate([part[0] for part in filled])).astype(np.int64)
    positions = np.full(len(ids), -1) if known is None else np.array(known(ids), np.int64)
    new = np.flatnonzero(positions < 0)
    positions[new] = -1 - np.arange(len(new))
    positions = positions.astype(position_type(int(positions.max()) + 1))
    fresh = ids if len(new) == len(ids) else taken(ids, new)
    found = positions.take(codes)
    edges = accumulate((len(part[0]) if part else 0 for part in parts), initial=0)
    answers = ([found[start:stop]] if stop > start else [] for start, stop in pairwise(edges))
    file = spill.write([coding.to_vectors(fresh), [positions, counts], *answers])
    return {"file": file, "new": len(new)}


def _placed(positions: np.ndarray, first: int, dtype: np.dtype) -> np.ndarray:
    """With the new ids of a range counted from `first`."""
    positions = positions.astype(dtype)
    return np.subtract(first - 1, positions, out=positions, where=positions < 0)
