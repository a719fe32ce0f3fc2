"""Between a store and dense runs of rows with NaN in their gaps."""

from collections.abc import Iterable, Iterator

import numpy as np

from bigrank.errors import InputError
from bigrank.kernels.tiles import AHEAD
from bigrank.model.lists import offsets_of
from bigrank.sampling.entries import Entries
from bigrank.store import ROWS, Ids, Store, StoreWriter
from bigrank.store.reader import Block

Memory = str | int | None


def store_rows(runs: Iterable[np.ndarray], path: str, name: str, memory: Memory) -> Store:
    """Write runs of rows as a store whose ids are positions."""
    height = width = count = 0
    with StoreWriter(path, memory, force=True) as writer:
        for run in runs:
            rows, cols = np.nonzero(~np.isnan(run))
            writer.append(rows + height, cols, run[rows, cols])
            height, width, count = height + len(run), run.shape[1], count + len(rows)
        if not count:
            raise InputError(f"{name} has no numbers to fill its gaps from")
        return writer.finish(Ids.positions(height), Ids.positions(width))


class DenseRows:
    """Reads runs of a store's rows. It keeps the latest shards, so one thread should own it."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._shards: dict[int, Block] = {}

    def between(self, start: int, stop: int) -> np.ndarray:
        store, run = self._store, np.full((stop - start, self._store.shape[1]), np.nan)
        edges = store.shards[ROWS].lines
        numbers = range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop))
        kept = self._shards = {n: shard for n, shard in self._shards.items() if n in numbers}
        for number in numbers:
            shard = kept[number] = kept.get(number) or store.shard(ROWS, number)
            kept.pop(number - 2, None)
            rows = np.arange(max(start, shard.first), min(stop, edges[number + 1]))
            if len(rows):
                run[rows[0] - start : rows[-1] + 1 - start] = dense_of(shard, rows, run.shape[1])
        return run


def dense_of(shard: Block, rows: np.ndarray, width: int) -> np.ndarray:
    """These rows of a store, which are in this shard."""
    starts = shard.offsets[rows - shard.first]
    counts = shard.offsets[rows - shard.first + 1] - starts
    at = np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)
    run = np.full(len(rows) * width, np.nan)
    run[(np.arange(len(rows)) * width).repeat(counts) + shard.indices[at]] = shard.values[at]
    return run.reshape(len(rows), width)


def dense_rows(store: Store, height: int) -> Iterator[np.ndarray]:
    """All of a store's rows, `height` at a time."""
    reader, m = DenseRows(store), store.shape[0]
    return (reader.between(top, min(top + height, m)) for top in range(0, m, height))


def dense_between(store: Store, start: int, stop: int) -> np.ndarray:
    return DenseRows(store).between(start, stop)


def entries_of(seen: np.ndarray, values: np.ndarray | None = None) -> Entries:
    """The `seen` cells of dense rows, as the core takes them. Without `values`, all are zero."""
    at = np.flatnonzero(seen)
    indices = np.zeros(len(at) + AHEAD, np.uint32)
    indices[: len(at)] = at % seen.shape[1]
    picked = np.zeros(len(at)) if values is None else values.take(at)
    return Entries(0, offsets_of(seen.sum(axis=1)), indices, {"value": picked})
