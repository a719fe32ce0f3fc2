"""Entries that do not fit in memory: runs on the scratch disk, gathered by ranges of lines."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from bigrank.io.scratch import ScratchFile
from bigrank.store.ordering import Triples, ascends

THREADS = 2
Result = TypeVar("Result")


@dataclass
class SpilledRun:
    """Entries in a scratch file. Once grouped, bucket b is those from cuts[b] to cuts[b + 1]."""

    starts: list[int]
    dtypes: list[np.dtype]
    cuts: np.ndarray


class Spill:
    """Runs of entries, in order of arrival. A bucket is a range of lines, across all runs."""

    def __init__(self) -> None:
        self.file = ScratchFile()
        self.runs: list[SpilledRun] = []

    def write(self, entries: Triples, cuts: np.ndarray | None = None) -> SpilledRun:
        """Store a run, which the caller adds to `runs` in its turn."""
        starts = [self.file.write(part) for part in entries]
        cuts = np.array([0, len(entries.values)]) if cuts is None else cuts
        return SpilledRun(starts, [part.dtype for part in entries], cuts)

    def regroup(
        self,
        run: SpilledRun,
        edges: np.ndarray,
        buckets: np.ndarray,
        convert: Callable[..., Triples],
    ) -> None:
        """Convert a run and group it by bucket, in place. `buckets` gives each line's."""
        stored = self.gather(0, [run])
        entries = convert(stored)
        if ascends(entries.lines):
            run.cuts = entries.lines.searchsorted(edges.astype(entries.lines.dtype))
        else:
            keys = buckets[entries.lines]
            order = np.argsort(keys, kind="stable")
            run.cuts = np.append(0, np.cumsum(np.bincount(keys, minlength=len(edges) - 1)))
            entries = entries.take(order)
        for number, (part, before) in enumerate(zip(entries, stored, strict=True)):
            if part is not before:
                fits = part.itemsize <= before.itemsize
                run.starts[number] = self.file.write(part, run.starts[number] if fits else None)
                run.dtypes[number] = part.dtype

    def size(self, bucket: int) -> int:
        return sum(int(run.cuts[bucket + 1] - run.cuts[bucket]) for run in self.runs)

    def holders(self, bucket: int) -> list[SpilledRun]:
        """The runs that have entries in a bucket."""
        return [run for run in self.runs if run.cuts[bucket + 1] > run.cuts[bucket]]

    def gather(self, bucket: int, runs: list[SpilledRun]) -> Triples:
        """A bucket's entries in these runs, in order of arrival."""
        return Triples(*(self._gather_part(bucket, runs, part) for part in range(3)))

    def _gather_part(self, bucket: int, runs: list[SpilledRun], part: int) -> np.ndarray:
        ends = np.cumsum([0, *(run.cuts[bucket + 1] - run.cuts[bucket] for run in runs)])
        whole = np.empty(ends[-1], np.result_type(*{run.dtypes[part] for run in runs}))
        for run, (start, stop) in zip(runs, pairwise(ends), strict=True):
            dtype = run.dtypes[part]
            piece = whole[start:stop] if dtype == whole.dtype else np.empty(stop - start, dtype)
            self.file.read_into(piece, run.starts[part] + int(run.cuts[bucket]) * dtype.itemsize)
            if dtype != whole.dtype:
                whole[start:stop] = piece
        return whole


def cut_lines(counts: np.ndarray, limit: int, most_lines: int | None = None) -> np.ndarray:
    """Edges of ranges of lines that each have at most `limit` entries, or else a single line."""
    ends = np.cumsum(counts)
    edges = [0]
    while (first := edges[-1]) < len(counts):
        stop = int(ends.searchsorted(ends[first] - counts[first] + limit, "right"))
        edges.append(min(max(stop, first + 1), first + (most_lines or limit)))
    return np.array(edges)


def in_order(
    function: Callable[[Any], Result], jobs: Iterable[Any], wait: bool = True
) -> Generator[Result, None, None]:
    """`map` on a few threads, which run no further ahead of the consumer than their number.

    Closing it waits for the threads. A caller that may drop it unclosed must pass `wait=False`:
    the garbage collector can run under `threading`'s own locks, where a join never returns.
    """
    pool = ThreadPoolExecutor(THREADS, "bigrank-store")
    try:
        running: deque[Future[Result]] = deque()
        for job in jobs:
            running.append(pool.submit(function, job))
            if len(running) > THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(wait, cancel_futures=True)
