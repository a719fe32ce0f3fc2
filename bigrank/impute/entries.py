"""Between a store and dense runs of rows with NaN in their gaps."""

from collections.abc import Iterable, Iterator

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.stored import store_entries
from bigrank.store import ROWS, Ids, Store, StoreWriter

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


def dense_rows(store: Store, height: int) -> Iterator[np.ndarray]:
    """All of a store's rows, `height` at a time."""
    (m, n), blocks = store.shape, store_entries(store)
    rows, cols, values = next(blocks)
    for top in range(0, m, height):
        run = np.full((min(height, m - top), n), np.nan)
        while True:
            cut = rows.searchsorted(top + height)
            run[rows[:cut] - top, cols[:cut]] = values[:cut]
            rows, cols, values = rows[cut:], cols[cut:], values[cut:]
            if len(rows) or (block := next(blocks, None)) is None:
                break
            rows, cols, values = block
        yield run


def dense_between(store: Store, start: int, stop: int) -> np.ndarray:
    """Some of a store's rows."""
    run, edges = np.full((stop - start, store.shape[1]), np.nan), store.shards[ROWS].lines
    for number in range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop)):
        first, offsets, cols, values = store.shard(ROWS, number)
        rows = first - start + np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        kept = (rows >= 0) & (rows < len(run))
        run[rows[kept], cols[: len(rows)][kept]] = values[kept]
    return run
