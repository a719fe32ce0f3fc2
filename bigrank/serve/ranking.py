"""The best columns for many rows, scored in waves that the memory budget bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bigrank.budget import spare
from bigrank.engine import Engine, current_client
from bigrank.kernels.ranking import Columns, best_columns
from bigrank.model.lists import offsets_of
from bigrank.serve.batching import release_memory
from bigrank.serve.candidates import Band, Candidates
from bigrank.serve.pairs import Lists, owners_of, packed
from bigrank.serve.predicting import pieces

# Bytes that a wave may hold for each thread, and the scores and rows that make a task worthwhile.
_WAVE_BYTES, _TASK_SCORES, _TASK_ROWS = 2**25, 2**24, 128
# A wave may always hold this many bytes.
_LEAST_WAVE = 2**22

# Each query's best scores, and their columns or -1.
_Lists = tuple[np.ndarray, np.ndarray]


class Best(NamedTuple):
    """Query `queries[i]` gets the column `columns[i]`; each query's columns come best first."""

    queries: np.ndarray
    columns: np.ndarray
    scores: np.ndarray


NOTHING = Best(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class Queries(NamedTuple):
    """Some queries. `left` gives the vectors of a slice of them.

    Each leaves out its `skipped` columns, and with `offered` it chooses from those alone.
    `finish` turns their results into what `search` yields.
    """

    left: Callable[[slice], np.ndarray]
    skipped: Lists
    finish: Callable[[Best], Any]
    offered: Lists | None = None


def search(
    parts: Iterable[Queries],
    candidates: Candidates,
    top: int,
    memory: str | int | None,
    client: Any,
) -> Iterator[Any]:
    """For each query in order, the columns j with the largest left(query) . vector(j).

    A thin column scores at most the query's mean score over the columns that are not thin.
    A few queries are answered in the calling thread, with no engine.
    """
    if not (top := min(top, candidates.count)):
        return
    with ExitStack() as stack:
        engine, size = None, _LEAST_WAVE
        for queries in parts:
            costs = 48 * queries.skipped.counts + (96 * top + 48 * candidates.width)
            if queries.offered is not None:
                costs += 96 * queries.offered.counts
            few = len(costs) <= _TASK_ROWS and costs.sum() <= _LEAST_WAVE
            if engine is None and not few:
                release_memory()
                engine = stack.enter_context(Engine(client or current_client(), memory=memory))
                size = min(_WAVE_BYTES * engine.slots, max(spare(engine.budget) // 4, size))
            for wave in [slice(0, len(costs))] if few and len(costs) else _waves(costs, size):
                left, first = queries.left(wave), wave.start
                caps = np.vecdot(left, candidates.typical)
                job = _Job(left, caps, *queries.skipped.read(wave), top)
                if queries.offered is not None:
                    best = _among(job, candidates, *queries.offered.read(wave))
                    yield queries.finish(best._replace(queries=first + best.queries))
                    continue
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
        kept, places = band.find(self.skipped)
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


def _lists(engine: Engine | None, job: _Job, candidates: Candidates) -> Iterator[_Lists]:
    """The lists of consecutive runs of the job's queries, over all the bands."""

    def runs(job: _Job, band: Band) -> Iterable[_Lists]:
        if engine is None:
            return [_search(job, band.right)]
        least = max(_TASK_SCORES // len(band.positions), _TASK_ROWS)
        step = max(len(job.left) // (4 * engine.slots), least)
        return engine.map(_search, job.cut(step), band.right)

    merged: _Lists | None = None
    for band in candidates.bands():
        if len(band.positions) == candidates.count == band.positions[-1] + 1:
            yield from runs(job, band)
            return
        scores, places = map(np.concatenate, zip(*runs(job.within(band), band), strict=True))
        lists = scores, np.where(places < 0, -1, band.positions[places])
        merged = lists if merged is None else _merged(merged, lists, job.top)
    if merged is not None:
        yield merged


def _among(job: _Job, candidates: Candidates, offsets: np.ndarray, cols: np.ndarray) -> Best:
    """The best of each query's own columns. No others are scored."""
    owners = owners_of(offsets)
    skipped = np.append(packed(owners_of(job.offsets), job.skipped), np.iinfo(np.int64).max)
    pairs = packed(owners, cols)
    scores, keep = np.empty(len(cols)), skipped[skipped.searchsorted(pairs)] != pairs
    for piece in pieces(len(cols), candidates.width):
        vectors, thin, allowed = candidates.at(cols[piece])
        plain = (vectors * job.left[owners[piece]]).sum(axis=1)
        scores[piece] = np.where(thin, np.minimum(plain, job.caps[owners[piece]]), plain)
        keep[piece] &= allowed & ~candidates.are_barred(cols[piece])
    owners, cols, scores = owners[keep], cols[keep], scores[keep]
    order = np.lexsort((-scores, owners))
    order = order[np.arange(len(order)) - owners.searchsorted(owners) < job.top]
    return Best(owners[order], cols[order], scores[order])


def _merged(earlier: _Lists, later: _Lists, top: int) -> _Lists:
    """The best of both. Of equal scores the earlier band's comes first."""
    scores, columns = (np.hstack(pair) for pair in zip(earlier, later, strict=True))
    order = np.argsort(-scores, axis=1, kind="stable")[:, :top]
    return np.take_along_axis(scores, order, 1), np.take_along_axis(columns, order, 1)


def _search(job: _Job, right: Columns) -> _Lists:
    return best_columns(job.left, right, job.caps, job.offsets, job.skipped, job.top)
