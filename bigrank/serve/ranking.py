"""The best columns for many rows, scored in waves that the memory budget bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bigrank.budget import spare
from bigrank.engine import Engine, current_client
from bigrank.kernels.ranking import Columns, best_columns
from bigrank.model.lists import offsets_of
from bigrank.serve.candidates import Band, Candidates

# Bytes that a wave may hold for each thread, and the scores and rows that make a task worthwhile.
_WAVE_BYTES, _TASK_SCORES, _TASK_ROWS = 2**25, 2**24, 128

# Each query's best scores, and their columns or -1.
_Lists = tuple[np.ndarray, np.ndarray]


class Best(NamedTuple):
    """Query `queries[i]` gets the column `columns[i]`; each query's columns come best first."""

    queries: np.ndarray
    columns: np.ndarray
    scores: np.ndarray


NOTHING = Best(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


@dataclass(frozen=True)
class Queries:
    """Some queries. The functions take a slice of them.

    `skipped` gives each one's ascending columns to leave out, as offsets and indices, and
    `skips` is about how many those are. `finish` turns their results into what `search` yields.
    """

    left: Callable[[slice], np.ndarray]
    skipped: Callable[[slice], tuple[np.ndarray, np.ndarray]]
    skips: np.ndarray
    finish: Callable[[Best], Any]


def search(
    parts: Iterable[Queries],
    candidates: Candidates,
    top: int,
    memory: str | int | None,
    client: Any,
) -> Iterator[Any]:
    """For each query in order, the columns j with the largest left(query) . vector(j).

    A thin column scores at most the query's mean score over the columns that are not thin.
    """
    top = min(top, candidates.count)
    with Engine(client or current_client(), memory=memory) as engine:
        size = min(_WAVE_BYTES * engine.slots, max(spare(engine.budget) // 2, 2**22))
        for queries in parts:
            for wave in _waves(48 * queries.skips + 96 * top + 48 * candidates.width, size):
                left = queries.left(wave)
                job = _Job(left, np.vecdot(left, candidates.typical), *queries.skipped(wave), top)
                first = wave.start
                for scores, columns in _lists(engine, job, candidates):
                    found = columns >= 0
                    best = Best(first + found.nonzero()[0], columns[found], scores[found])
                    yield queries.finish(best)
                    first += len(scores)


def _waves(costs: np.ndarray, size: int) -> Iterator[slice]:
    """Consecutive slices that cost at most `size` each, or hold one query."""
    ends, start = offsets_of(costs), 0
    while start < len(costs):
        stop = max(int(np.searchsorted(ends, ends[start] + size, "right")) - 1, start + 1)
        yield slice(start, stop)
        start = stop


@dataclass(frozen=True)
class _Job:
    left: np.ndarray
    caps: np.ndarray
    offsets: np.ndarray
    skipped: np.ndarray
    top: int

    def within(self, band: Band) -> _Job:
        """The same queries, with their skipped columns as places in the band."""
        inside = (self.skipped >= band.positions[0]) & (self.skipped <= band.positions[-1])
        kept = np.flatnonzero(inside)
        places = np.searchsorted(band.positions, self.skipped[kept])
        top = min(self.top, len(band.positions))
        return _Job(self.left, self.caps, np.searchsorted(kept, self.offsets), places, top)

    def cut(self, step: int) -> list[_Job]:
        return [
            _Job(
                self.left[start:stop],
                self.caps[start:stop],
                self.offsets[start : stop + 1] - self.offsets[start],
                self.skipped[self.offsets[start] : self.offsets[stop]],
                self.top,
            )
            for start, stop in pairwise([*range(0, len(self.left), step), len(self.left)])
        ]


def _lists(engine: Engine, job: _Job, candidates: Candidates) -> Iterator[_Lists]:
    """The lists of consecutive runs of the job's queries, over all the bands."""
    merged: _Lists = np.empty((len(job.left), 0)), np.empty((len(job.left), 0), np.int64)
    for band in candidates.bands():
        count = len(band.positions)
        step = max(len(job.left) // (4 * engine.slots), _TASK_SCORES // count, _TASK_ROWS)
        if count == candidates.count:
            yield from engine.map(_search, job.cut(step), band.right)
            return
        runs = engine.map(_search, job.within(band).cut(step), band.right)
        scores, places = map(np.concatenate, zip(*runs, strict=True))
        columns = np.where(places < 0, -1, band.positions[places])
        merged = _merged(merged, (scores, columns), job.top)
    yield merged


def _merged(earlier: _Lists, later: _Lists, top: int) -> _Lists:
    """The best of both. Of equal scores the earlier band's comes first."""
    scores, columns = (np.hstack(pair) for pair in zip(earlier, later, strict=True))
    order = np.argsort(-scores, axis=1, kind="stable")[:, :top]
    return np.take_along_axis(scores, order, 1), np.take_along_axis(columns, order, 1)


def _search(job: _Job, right: Columns) -> _Lists:
    return best_columns(job.left, right, job.caps, job.offsets, job.skipped, job.top)
