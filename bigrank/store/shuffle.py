"""Brings the entries of each shard together: a task groups each run, and another gathers."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bigrank.store.executor import Executor
from bigrank.store.numbering import Lookup, Numbering
from bigrank.store.ordering import Triples, ascends, join
from bigrank.store.runs import ENTRIES, Run
from bigrank.store.shards import index_type
from bigrank.store.spill import Segment, Spill, SpillFile, segment

# For each axis that gets shards, the first line of each and then the number of lines.
Edges = Mapping[int, np.ndarray]
# A run is grouped in blocks that stay in the cache, unless its slices would then be this short.
_BLOCK, _SLICE = 2**17, 2**10


class Bucket(NamedTuple):
    """The entries of the lines from `first` to `stop`, in their order of arrival."""

    axis: int
    number: int
    first: int
    stop: int
    entries: int
    parts: list[Segment]

    def read(self, spill: Spill, at_once: bool = True) -> Iterator[Triples]:
        found = spill.read(self.parts) if at_once else map(spill.read_one, self.parts)
        return (Triples(*part) for part in found)


def shuffle(
    executor: Executor, runs: list[Run], numberings: Sequence[Numbering], edges: Edges
) -> Iterator[Bucket]:
    """Group the runs, which are then deleted. The buckets come by axis, and then in order."""
    spill, shape = executor.spill, [numbering.length for numbering in numberings]
    jobs = (
        (segment(run["file"], ENTRIES), [numbering.lookup(n) for numbering in numberings])
        for n, run in enumerate(runs)
    )
    files, sizes = [], np.zeros(sum(len(lines) - 1 for lines in edges.values()), np.int64)
    for n, (file, counts) in enumerate(executor.map(_group, jobs, spill, edges, shape)):
        files.append(SpillFile(name=file["name"], edges=np.array(file["edges"])))
        sizes += counts
        spill.remove(runs[n]["file"])
    spans = [(a, *span) for a in edges for span in enumerate(pairwise(edges[a].tolist()))]
    return (
        Bucket(axis, number, *lines, int(sizes[n]), _parts(files, n))
        for n, (axis, number, lines) in enumerate(spans)
    )


def _parts(files: list[SpillFile], number: int) -> list[Segment]:
    return [part for file in files if (part := segment(file, number)).stop > part.start]


def _group(
    job: tuple[Segment, list[Lookup]], spill: Spill, edges: Edges, shape: list[int]
) -> tuple[SpillFile, list[int]]:
    """A task: one run with positions for its codes, and a segment for each bucket."""
    *codes, values = spill.read_one(job[0])
    tables = [
        lookup.positions(spill).astype(index_type(length), copy=False)
        for lookup, length in zip(job[1], shape, strict=True)
    ]
    segments: list[Sequence[np.ndarray]] = []
    for axis, lines in edges.items():
        # NumPy sorts integers of one or two bytes in linear time.
        numbers = np.arange(len(lines), dtype=np.min_scalar_type(len(lines)))
        buckets = numbers.take(lines.searchsorted(tables[axis], "right") - 1)
        found: list[list[Triples]] = [[] for _ in lines[1:]]
        step = max(_BLOCK, _SLICE * len(lines))
        for start in range(0, len(values), step):
            own, other = (codes[a][start : start + step].astype(np.intp) for a in (axis, 1 - axis))
            keys = buckets.take(own)
            part = values[start : start + step]
            entries = Triples(tables[axis].take(own), tables[1 - axis].take(other), part)
            if not ascends(keys):
                order = np.argsort(keys, kind="stable")
                keys, entries = keys.take(order), entries.take(order)
            cuts = keys.searchsorted(numbers)
            for bucket in np.flatnonzero(np.diff(cuts)).tolist():
                found[bucket].append(entries.take(slice(cuts[bucket], cuts[bucket + 1])))
        segments += [join(parts) if parts else () for parts in found]
    return spill.write(segments), [len(part[0]) if part else 0 for part in segments]
