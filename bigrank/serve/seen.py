"""The columns that each row has observed."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigrank.errors import InputError, warn
from bigrank.model import Result
from bigrank.model.lists import offsets_of, spread
from bigrank.store import ROWS, Store
from bigrank.store.fingerprint import matches


def _by_shard(store: Store, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each shard that has some of these rows, which those are, and its own lines for them."""
    edges = store.shards[ROWS].lines
    order = np.argsort(rows, kind="stable")
    cuts = np.searchsorted(rows[order], edges)
    for number in np.flatnonzero(np.diff(cuts)).tolist():
        which = order[cuts[number] : cuts[number + 1]]
        yield number, which, rows[which] - edges[number]


def row_lengths(store: Store, rows: np.ndarray) -> np.ndarray:
    """How many entries each has. Row -1 has none."""
    lengths = np.zeros(len(rows), np.int64)
    for number, which, lines in _by_shard(store, rows):
        lengths[which] = np.diff(store.offsets(ROWS, number))[lines]
    return lengths


def read_rows(store: Store, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The columns of these rows, one row after another. Reads each shard once."""
    ends = offsets_of(lengths)
    cols = np.empty(ends[-1], np.int64)
    for number, which, lines in _by_shard(store, rows):
        offsets, indices = store.pattern(ROWS, number)
        cols[spread(ends[which], lengths[which])] = indices[spread(offsets[lines], lengths[which])]
    return cols


def match_columns(model: Result, store: Store) -> np.ndarray | None:
    """The model's position for each column of a related store; None for the store of the fit."""
    if matches(store, model.data.get("fingerprint")):
        return None
    lines = store.row_ids.lookup(model.row_ids)
    cols = model.col_ids.lookup(store.col_ids)
    shared_rows, shared_cols = int((lines >= 0).sum()), int((cols >= 0).sum())
    shared = (
        f"they have {shared_rows:,} of its {model.shape[0]:,} rows and "
        f"{shared_cols:,} of its {model.shape[1]:,} columns"
    )
    if not shared_rows or not shared_cols:
        raise InputError(f"these are not the model's entries: {shared}")
    message = f"the entries are not those of the fit and were matched by id; {shared}"
    if 2 * shared_rows < model.shape[0] or 2 * shared_cols < model.shape[1]:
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
    ) -> None:
        """`rows` are positions in the model, -1 if unknown, and `labels` their ids.

        `col_positions` is what `match_columns` gives for `store`.
        """
        self._rows, self._store, self._folded = rows, store, model.folded
        self._col_positions = col_positions
        self._lines = self._lengths = np.zeros(len(rows), np.int64)
        if store is not None:
            if col_positions is None:
                lines = np.where(rows < store.shape[0], rows, -1)
            else:
                lines = store.row_ids.lookup(labels)
            self._lines, self._lengths = lines, row_lengths(store, lines)
        self.counts = self._lengths
        if model.folded is not None:
            self.counts = self._lengths + model.folded.runs(rows)[1]

    def __call__(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """Offsets, and each row's ascending columns, for this part of the rows."""
        lengths, cols = self._lengths[part], np.empty(0, np.int64)
        if self._store is not None:
            cols = read_rows(self._store, self._lines[part], lengths)
        if self._col_positions is None and self._folded is None:
            return offsets_of(lengths), cols
        owners = np.repeat(np.arange(len(lengths)), lengths)
        if self._col_positions is not None:
            cols = self._col_positions[cols]
            owners, cols = owners[cols >= 0], cols[cols >= 0]
        if self._folded is not None:
            more_owners, more_cols = self._folded.pairs(self._rows[part])
            owners, cols = np.concatenate([owners, more_owners]), np.concatenate([cols, more_cols])
        counts = np.bincount(owners, minlength=len(lengths))
        return offsets_of(counts), cols[np.lexsort((cols, owners))]
