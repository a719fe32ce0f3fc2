"""Merges new entries into the shards that they touch, by the stages that write a store."""

from itertools import pairwise

import numpy as np

from bigrank.store.layout import Layout, Shard, shard_edges, write_bucket
from bigrank.store.numbering import Numbering, number_ids
from bigrank.store.ordering import Triples, expand
from bigrank.store.reader import Block, Store
from bigrank.store.revision import Revision, kept
from bigrank.store.runs import Run, RunWriter
from bigrank.store.shards import COLS, MOST_LINES, ROWS, needs_columns
from bigrank.store.shuffle import Bucket, Edges, shuffle
from bigrank.store.spill import Spill
from bigrank.store.writer import repeated_error


def merge(
    revision: Revision, layout: Layout, runs: list[Run], numberings: list[Numbering], policy: str
) -> tuple[Edges, list[Shard]]:
    """All shards of the store with the entries of `runs` after its own, and their edges."""
    store, executor = revision.store, revision.executor
    most = store.entries + sum(run["entries"] for run in runs)
    axes = (ROWS, COLS) if needs_columns(layout.shape, most, layout.size) else (ROWS,)
    edges = {a: _edges(store, a, numberings[a], layout.size) for a in axes if a in store.shards}
    copied: dict[int, Bucket] = {}
    if len(edges) < len(axes):
        edges[COLS], copied = _by_column(revision, layout, numberings[COLS])
    buckets = [
        _joined(copied[bucket.number], bucket) if copied and bucket.axis == COLS else bucket
        for bucket in shuffle(executor, runs, numberings, edges)
    ]
    shards = []
    for shard in executor.map(_merged, buckets, store, executor.spill, layout, policy):
        if isinstance(shard, list):
            raise repeated_error(revision.ids[ROWS], revision.ids[COLS], *shard)
        shards.append(shard)
    return edges, shards


def _edges(store: Store, axis: int, numbering: Numbering, size: int) -> np.ndarray:
    """New lines join the last shard. A shard that may outgrow its bounds is cut into like parts."""
    shards, edges = store.shards[axis], [0]
    positions, added = map(np.concatenate, zip(*numbering.counts(), strict=True))
    order, lines = np.argsort(positions), np.append(shards.lines[:-1], numbering.length)
    ends = positions.searchsorted(lines, sorter=order)
    for number, (first, stop) in enumerate(pairwise(lines.tolist())):
        own = order[ends[number] : ends[number + 1]]
        total = int(np.diff(shards.entries[number : number + 2])[0] + added[own].sum())
        if total <= size and stop - first <= MOST_LINES:
            edges.append(stop)
            continue
        counts, offsets = np.zeros(stop - first, np.int64), store.offsets(axis, number)
        counts[: len(offsets) - 1] = np.diff(offsets)
        np.add.at(counts, positions[own] - first, added[own])
        # With room for one more line than an even share, no part is left over.
        share = total // max(-(-total // size), 1) + int(counts.max())
        edges += (first + shard_edges([counts], min(share, size))[1:]).tolist()
    return np.array(edges)


def _by_column(
    revision: Revision, layout: Layout, new: Numbering
) -> tuple[np.ndarray, dict[int, Bucket]]:
    """For a store that comes to need shards of columns: their edges, and its entries in each."""
    store, executor = revision.store, revision.executor
    numbers, shared = range(len(store.shards[ROWS])), (store, executor.spill, executor.room)
    runs = [run for some in executor.map(copy_shard, numbers, *shared) for run in some]
    old = [number_ids(executor, runs, a, np.asarray, layout.shape[a]) for a in (ROWS, COLS)]
    counts = np.zeros(layout.shape[COLS], np.int64)
    for numbering in (old[COLS], new):
        for positions, added in numbering.counts():
            np.add.at(counts, positions, added)
    edges = shard_edges([counts], layout.size)
    return edges, dict(enumerate(shuffle(executor, runs, old, {COLS: edges})))


def copy_shard(number: int, store: Store, spill: Spill, room: int) -> list[Run]:
    """A task: a shard of rows as runs, with positions for codes."""
    writer = RunWriter(spill, room)
    writer.add(*_stored(store, ROWS, number, 0, store.shape[ROWS]))
    return writer.close()


def _joined(earlier: Bucket, later: Bucket) -> Bucket:
    return later._replace(
        entries=earlier.entries + later.entries, parts=earlier.parts + later.parts
    )


def _merged(
    bucket: Bucket, store: Store, spill: Spill, layout: Layout, policy: str
) -> Shard | list[int]:
    """A task: a bucket's entries after those that the store has in its lines."""
    axis, earlier = bucket.axis, None
    if axis in store.shards and bucket.first < store.shape[axis]:
        lines = store.shards[axis].lines
        number = int(lines.searchsorted(bucket.first, "right")) - 1
        same = lines[number : number + 2].tolist() == [bucket.first, bucket.stop]
        if same and not bucket.entries and layout.is_complex == store.is_complex:
            return kept(store, axis, number)
        earlier = _stored(store, axis, number, bucket.first, bucket.stop)
    return write_bucket(bucket, spill, layout, policy, earlier)


def _stored(store: Store, axis: int, number: int, first: int, stop: int) -> Triples:
    """The entries of a shard that are in the lines from `first` to `stop`."""
    block = store.shard(axis, number)
    start = max(first, block.first)
    offsets = block.offsets[start - block.first : stop - block.first + 1]
    part = slice(offsets[0], offsets[-1])
    return expand(Block(start, offsets, block.indices[part], block.packed(part)))
