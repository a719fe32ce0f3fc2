"""The best columns for many rows, scored in waves that the memory budget bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bigrank.budget import spare
from bigrank.engine import Engine, current_client
from bigrank.errors import InputError, whole
from bigrank.kernels.ranking import Columns, best_columns
from bigrank.model import Result
from bigrank.model.lists import offsets_of

# Entries that a column needs before its own scores are believed.
_SUPPORT = 5
# Bytes that a wave may hold for each thread, and the scores and rows that make a task worthwhile.
_WAVE_BYTES, _TASK_SCORES, _TASK_ROWS = 2**25, 2**24, 128


def thin_columns(model: Result, min_count: int | None) -> np.ndarray:
    """Which columns have too few entries to be put forward."""
    counts = model.col_counts
    if min_count is not None:
        whole("min_count", min_count, 0)
    if counts is None or not counts.any():
        return np.zeros(model.shape[1], bool)
    if min_count is None:
        # Without a penalty, a column with few more entries than the rank is fitted wildly.
        wanted = max(_SUPPORT, 2 * model.rank) if model.settings.get("exact") else _SUPPORT
        ordered = np.sort(counts)
        typical = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
        min_count = min(wanted, (int(typical) + 1) // 2)
    if min_count > counts.max():
        raise InputError(f"no column has {min_count:,} entries; the most is {counts.max():,}")
    return counts < min_count


class Best(NamedTuple):
    """Query `queries[i]` gets the column `columns[i]`; each query's columns come best first."""

    queries: np.ndarray
    columns: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True)
class Search:
    """For each query, the columns j with the largest left(query) . right[j].

    A thin column scores at most the query's mean score over the columns that are not thin.
    """

    right: np.ndarray
    thin: np.ndarray
    # Both take a slice of the queries. `skipped` gives each one's ascending columns to leave
    # out, as offsets and indices, and `skips` is about how many those are.
    left: Callable[[slice], np.ndarray]
    skipped: Callable[[slice], tuple[np.ndarray, np.ndarray]]
    skips: np.ndarray

    def run(self, top: int, memory: str | int | None, client: Any) -> Iterator[Best]:
        """Yield the results in the order of the queries."""
        width, top = self.right.shape[1], min(top, len(self.right))
        right = Columns.of(self.right, self.thin)
        typical = np.mean(self.right, axis=0, where=~self.thin[:, None])
        with Engine(client or current_client(), memory=memory) as engine:
            size = min(_WAVE_BYTES * engine.slots, max(spare(engine.budget) // 2, 2**22))
            for wave in _waves(48 * self.skips + 96 * top + 48 * width, size):
                jobs = self._jobs(wave, typical, top, engine.slots)
                yield from engine.map(_search, jobs, right)

    def _jobs(self, wave: slice, typical: np.ndarray, top: int, slots: int) -> list[_Job]:
        left, (offsets, skipped) = self.left(wave), self.skipped(wave)
        step = max(len(left) // (4 * slots), _TASK_SCORES // len(self.thin), _TASK_ROWS)
        return [
            _Job(
                wave.start + start,
                left[start:stop],
                np.vecdot(left[start:stop], typical),
                offsets[start : stop + 1] - offsets[start],
                skipped[offsets[start] : offsets[stop]],
                top,
            )
            for start, stop in pairwise([*range(0, len(left), step), len(left)])
        ]


def _waves(costs: np.ndarray, size: int) -> Iterator[slice]:
    """Consecutive slices that cost at most `size` each, or hold one query."""
    ends, start = offsets_of(costs), 0
    while start < len(costs):
        stop = max(int(np.searchsorted(ends, ends[start] + size, "right")) - 1, start + 1)
        yield slice(start, stop)
        start = stop


@dataclass(frozen=True)
class _Job:
    first: int
    left: np.ndarray
    caps: np.ndarray
    offsets: np.ndarray
    skipped: np.ndarray
    top: int


def _search(job: _Job, right: Columns) -> Best:
    scores, columns = best_columns(job.left, right, job.caps, job.offsets, job.skipped, job.top)
    found = columns >= 0
    return Best(job.first + found.nonzero()[0], columns[found], scores[found])
