"""The columns that each row has observed."""

import logging
from typing import Any

import numpy as np

from bigrank.errors import InputError, warn
from bigrank.model import Result
from bigrank.model.lists import offsets_of, spread
from bigrank.store import ROWS, Store


def read_rows(store: Store, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The column positions of these runs of entries in row order. Reads each block once."""
    entries = spread(starts, lengths)
    order = None if (np.diff(entries) >= 0).all() else np.argsort(entries, kind="stable")
    ascending = entries if order is None else entries[order]
    cuts = np.searchsorted(ascending, np.arange(store.blocks + 1) * store.block_size)
    cols = np.empty(len(entries), np.int64)
    for n in np.flatnonzero(np.diff(cuts)).tolist():
        part = slice(cuts[n], cuts[n + 1])
        found = store.block(ROWS, n).indices[ascending[part] - n * store.block_size]
        cols[part if order is None else order[part]] = found
    return cols


def match_columns(model: Result, store: Store) -> np.ndarray | None:
    """The model's position for each column of a related store; None for the store of the fit."""
    if store.fingerprint == model.data.get("fingerprint"):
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
        self._starts = self._lengths = np.zeros(len(rows), np.int64)
        if store is not None:
            if col_positions is None:
                lines = np.where(rows < store.shape[0], rows, -1)
            else:
                lines = store.row_ids.lookup(labels)
            offsets = store.offsets(ROWS)
            self._starts = offsets[lines]
            self._lengths = np.where(lines < 0, 0, offsets[lines + 1] - self._starts)
        self.counts = self._lengths
        if model.folded is not None:
            self.counts = self._lengths + model.folded.runs(rows)[1]

    def __call__(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """Offsets, and each row's ascending columns, for this part of the rows."""
        lengths, cols = self._lengths[part], np.empty(0, np.int64)
        if self._store is not None:
            cols = read_rows(self._store, self._starts[part], lengths)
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
