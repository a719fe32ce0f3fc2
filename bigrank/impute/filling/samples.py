"""The parts of a large table that its model is learned from."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from bigrank.impute.filling.entries import DenseRows, Memory, dense_of
from bigrank.impute.filling.prediction import Window
from bigrank.ingest.stored import store_entries
from bigrank.io import scratch_path
from bigrank.store import COLS, ROWS, Ids, Store, StoreWriter

# A fit takes so many entries, and so many for an average column, and so many for the rarest.
_ENTRIES, _OF_COLUMN, _OF_RARE_COLUMN = 2**23, 2000, 200
# Hidden cells are among so many cells. Ordered records are learned from so many, which are at
# least so many lines and at most so many records.
_CELLS, _ORDERED_CELLS, _FEWEST_LINES, _MOST_RECORDS = 2**21, 2**22, 64, 2**14
# A cell of those takes about this much of the budget, with the libraries' share.
_CELL_BYTES = 230
_RUNS = 16

# Gives some of a table's values with their columns, in batches, any number of times.
Sample = Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]


@contextmanager
def thinned(store: Store, seed: int, memory: Memory) -> Iterator[Store]:
    """A random sample of the rows, if more would not make the columns better known."""
    share = max(_ENTRIES, _OF_COLUMN * store.shape[COLS]) / store.entries
    if share > 0.5:
        yield store
        return
    rng, height = np.random.default_rng([seed, 2]), 0
    needed = _OF_RARE_COLUMN / np.maximum(store.counts(COLS), 1)
    with scratch_path(store.path.startswith("memory://")) as path:
        with StoreWriter(path, memory) as writer:
            for rows, cols, values in store_entries(store):
                rows = rows - rows[0]
                chances = np.full(rows[-1] + 1, share)
                rare = np.flatnonzero((needed > share)[cols])
                np.maximum.at(chances, rows[rare], needed[cols[rare]])
                chosen = rng.random(len(chances)) < chances
                kept = chosen[rows]
                writer.append(height - 1 + chosen.cumsum()[rows[kept]], cols[kept], values[kept])
                height += int(chosen.sum())
            sample = writer.finish(Ids.positions(height), Ids.positions(store.shape[COLS]))
        yield sample


def _lines(length: int, budget: int, ordered: bool) -> int:
    """How many lines of this length a sample in memory may have."""
    return min(_ORDERED_CELLS if ordered else _CELLS, budget // _CELL_BYTES) // length


def has_room(length: int, budget: int) -> bool:
    """Whether ordered records can be learned within the budget from rows of this length."""
    return _lines(length, budget, True) >= _FEWEST_LINES


def some_rows(store: Store, budget: int, steps: np.ndarray | None = None) -> Window:
    """Runs of rows from all over a store, or all of them, in memory."""
    (m, n), reader = store.shape, DenseRows(store)
    most = _lines(n, budget, steps is not None)
    most = max(most, 4) if steps is None else min(max(most, _FEWEST_LINES), _MOST_RECORDS)
    runs = 1 if m <= most else min(_RUNS, max(1, most // 16))
    height = min(m, most) // runs
    tops = ((np.arange(runs) + 0.5) * m / runs - height / 2).astype(int)
    rows = np.vstack([reader.between(top, top + height) for top in tops])
    positions = np.add.outer(tops, np.arange(height)).ravel()
    if steps is not None:
        steps = np.where(np.diff(positions, prepend=-2) > 1, np.inf, steps[positions])
    return Window(rows, positions, steps)


def some_series(store: Store, budget: int, steps: np.ndarray, seed: int) -> Window:
    """A random sample of the rows that have values, as the columns of a table in memory."""
    n, live = store.shape[COLS], np.flatnonzero(store.counts(ROWS))
    count = min(max(_lines(n, budget, True), _FEWEST_LINES), len(live))
    chosen = np.sort(np.random.default_rng([seed, 2]).choice(live, count, replace=False))
    groups = np.split(chosen, chosen.searchsorted(store.shards[ROWS].lines[1:-1]))
    parts = [dense_of(store.shard(ROWS, k), rows, n) for k, rows in enumerate(groups) if len(rows)]
    return Window(np.ascontiguousarray(np.vstack(parts).T), None, steps)
