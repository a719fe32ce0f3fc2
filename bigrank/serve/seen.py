"""The columns that each row has observed."""

import logging
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bigrank.errors import InputError, warn
from bigrank.model import Result
from bigrank.model.lists import offsets_of, spread
from bigrank.serve.pairs import Lists, grouped, owners_of, packed, runs, union
from bigrank.store import ROWS, Store
from bigrank.store.fingerprint import matches

# Gives the array of this key from a cache, or else from the function.
Keep = Callable[[Hashable, Callable[[], np.ndarray]], np.ndarray]


class _Pattern(NamedTuple):
    """Which entries the rows of a store have. Row -1 has none."""

    store: Store
    keep: Keep

    def lengths(self, rows: np.ndarray) -> np.ndarray:
        lengths = np.zeros(len(rows), np.int64)
        for number, which, lines in self._by_shard(rows):
            offsets = self._offsets(number)
            lengths[which] = offsets[lines + 1] - offsets[lines]
        return lengths

    def read(self, rows: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Offsets, and the columns of these rows one after another. Reads each shard once."""
        ends = offsets_of(lengths)
        cols = np.empty(ends[-1], np.int64)
        for number, which, lines in self._by_shard(rows):
            found = runs(self._indices(number), self._offsets(number)[lines], lengths[which])
            cols[slice(None) if len(rows) == 1 else spread(ends[which], lengths[which])] = found
        return ends, cols

    def _offsets(self, number: int) -> np.ndarray:
        key = self.store.fingerprint, "offsets", number
        return self.keep(key, lambda: self.store.offsets(ROWS, number))

    def _indices(self, number: int) -> np.ndarray:
        key = self.store.fingerprint, "indices", number
        return self.keep(key, lambda: self.store.pattern(ROWS, number)[1])

    def _by_shard(self, rows: np.ndarray) -> Iterator[tuple[int, Any, np.ndarray]]:
        """Each shard that has some of these rows, which those are, and its own lines for them."""
        edges = self.store.shards[ROWS].lines
        if len(rows) == 1 and rows[0] >= 0:
            number = int(edges.searchsorted(rows[0], "right")) - 1
            yield number, slice(None), rows - edges[number]
            return
        order = np.argsort(rows, kind="stable")
        cuts = np.searchsorted(rows[order], edges)
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            which = order[cuts[number] : cuts[number + 1]]
            yield number, which, rows[which] - edges[number]


def match_columns(model: Result, store: Store) -> np.ndarray | None:
    """The model's position for each column of a related store; None for the store of the fit."""
    if matches(store, model.data.get("fingerprint")):
        return None
    lines = (store.row_ids.locate(model.row_ids, span) for span in model.row_ids.spans())
    shared_rows = sum(int((some >= 0).sum()) for some in lines)
    cols = model.col_ids.lookup(store.col_ids)
    shared_cols = int((cols >= 0).sum())
    shared = (
        f"they have {shared_rows:,} of its {model.occupied[0]:,} rows and "
        f"{shared_cols:,} of its {model.occupied[1]:,} columns"
    )
    if not shared_rows or not shared_cols:
        raise InputError(f"these are not the model's entries: {shared}")
    message = f"the entries are not those of the fit and were matched by id; {shared}"
    rows, columns = np.subtract(model.occupied, model.lines_from_features)
    if 2 * shared_rows < rows or 2 * shared_cols < columns:
        warn(message)
    else:
        logging.getLogger("bigrank").info("Note: %s.", message)
    return cols


class Seen:
    """The observed columns of some of a model's rows, from a store and from folding in."""

    def __init__(
        self,
        model: Result,
        rows: np.ndarray,
        store: Store | None,
        labels: Any,
        col_positions: np.ndarray | None,
        keep: Keep = lambda _, read: read(),
    ) -> None:
        """`rows` are positions in the model, -1 if unknown, and `labels` their ids.

        `col_positions` is what `match_columns` gives for `store`.
        """
        sources = []
        if store is not None:
            if col_positions is None:
                lines = np.where(rows < store.shape[0], rows, -1)
            else:
                lines = store.row_ids.lookup_near(labels, rows)
            sources.append(_stored(_Pattern(store, keep), lines, col_positions))
        if model.folded is not None:
            sources.append(Lists.of(*model.folded.runs(rows), model.folded.indices))
        self.counts, self._read = union(sources, len(rows))

    def __call__(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """Offsets, and each row's ascending columns, for this part of the rows."""
        return self._read(part)


def _stored(pattern: _Pattern, lines: np.ndarray, col_positions: np.ndarray | None) -> Lists:
    lengths = pattern.lengths(lines)

    def read(part: slice) -> tuple[np.ndarray, np.ndarray]:
        offsets, cols = pattern.read(lines[part], lengths[part])
        if col_positions is None:
            return offsets, cols
        cols = col_positions[cols]
        return grouped(packed(owners_of(offsets), cols)[cols >= 0], len(offsets) - 1)

    return Lists(lengths, read)
