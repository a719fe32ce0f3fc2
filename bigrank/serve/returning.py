"""The entries that returning rows already have, and how new ones join them.

Values may be `packed` with weights. A weight of NaN is one that was not given.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from bigrank.errors import InputError, warn
from bigrank.model import Result
from bigrank.model.folded import keys_of, no_entries
from bigrank.model.lists import spread
from bigrank.store import ROWS, Store
from bigrank.store.fingerprint import matches
from bigrank.store.ordering import Tally, Triples, join
from bigrank.store.weights import packed, unpacked

NOUNS = ("row", "column")


def with_weights(values: np.ndarray) -> np.ndarray:
    """Packed, whether or not they were."""
    return values if values.dtype.names else packed(values, np.full(len(values), np.nan))


def weights_of(records: np.ndarray, model: Result) -> np.ndarray | None:
    """Any that were not given are the mean weight of the fit. None if the values have none."""
    weights = unpacked(records)[1]
    return None if weights is None else np.where(np.isnan(weights), mean_weight(model), weights)


def mean_weight(model: Result) -> float:
    return model.data.get("mean_weight", 1.0)


def absent(values: np.ndarray) -> np.ndarray:
    return np.isnan(unpacked(values)[0])


def latest(*parts: Triples) -> Triples:
    """The entries in order. Of a repeated pair, the value in the latest part is kept."""
    if any(part.values.dtype.names for part in parts):
        parts = tuple(part._replace(values=with_weights(part.values)) for part in parts)
    entries = join(parts)
    order = np.argsort(keys := keys_of(entries), kind="stable")
    return entries.take(order[np.diff(keys[order], append=-1) != 0])


def values_in(held: Triples, wanted: Triples) -> np.ndarray:
    """What `held`, which is in order, has for each pair of `wanted`, packed: NaN if nothing."""
    keys, asked = np.append(keys_of(held), -1), keys_of(wanted)
    at = np.searchsorted(keys[:-1], asked)
    values = np.append(held.values, np.full(1, np.nan, held.values.dtype))
    return with_weights(values[np.where(keys[at] == asked, at, -1)])


def combined(old: np.ndarray, new: np.ndarray, rule: str, model: Result) -> np.ndarray:
    """New packed values after the rule for duplicates. `old` is NaN where the pair is no repeat."""
    if rule not in ("sum", "mean"):
        return new
    repeats, result = np.flatnonzero(~absent(old)), new.copy()
    tally = Tally(len(repeats), np.result_type(old, new), rule)
    for records in (old[repeats], new[repeats]):
        tally.add(np.arange(len(repeats)), packed(records["value"], weights_of(records, model)))
    result[repeats] = tally.values(slice(None))
    if "mean_weight" not in model.data:
        result["weight"][np.isnan(old["weight"]) & np.isnan(new["weight"])] = np.nan
    return result


def batches(rows: np.ndarray, sizes: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Cut `rows`, which have `sizes` entries, into runs of about `most` entries, and sort each."""
    cuts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // most, prepend=-1))
    return (np.sort(rows[start:stop]) for start, stop in pairwise([*cuts.tolist(), len(rows)]))


class StoredHistory:
    """The entries that some rows of a model have in a store, at the model's positions.

    `model` is seen with the store's `axis` as its rows, and `rows` ascend. A store that is not
    that of the fit is `changed`, and is matched by id.
    """

    def __init__(
        self, model: Result, rows: np.ndarray, store: Store, axis: int, memory: str | int | None
    ) -> None:
        self._model, self._rows, self._store, self._axis = model, rows, store, axis
        self.changed = not matches(store, model.data.get("fingerprint"), memory)
        if "mean_weight" in model.data and store.mean_weight is None:
            warn(
                "the model was fitted with weights, but its earlier entries were read with none, "
                "so each has the mean weight; name the store of the fit with --store (store=)"
            )
        self._lines = np.where(rows < store.shape[axis], rows, -1)
        self._ids = store.row_ids, store.col_ids
        if self.changed:
            self._lines = self._ids[axis].locate(model.row_ids, rows)
        self._detached_cols = rows[:0] if model.folded is None else model.folded.sides[1].detached

    def _cols(self, indices: np.ndarray) -> np.ndarray:
        """The model's columns for these of the store's, or -1 for those that do not count."""
        cols = indices.astype(np.int64)
        if self.changed:
            distinct, places = np.unique(cols, return_inverse=True)
            cols = self._model.col_ids.locate(self._ids[1 - self._axis], distinct)[places]
        return np.where(np.isin(cols, self._detached_cols), -1, cols)

    def lines(self, rows: np.ndarray) -> np.ndarray:
        """The store's line for each row, or -1 if none is to be read."""
        at = np.minimum(np.searchsorted(self._rows, rows), len(self._rows) - 1)
        return np.where(self._rows[at] == rows, self._lines[at], -1)

    def could_have(self, entries: Triples) -> np.ndarray:
        """Whether each entry lies in a row and a column whose stored entries would count."""
        counted = (self.lines(entries.lines) >= 0) & (entries.indices < self._model.shape[1])
        return counted & ~np.isin(entries.indices, self._detached_cols)

    def entries(self, rows: np.ndarray) -> Triples:
        """The entries of these rows, in order. Only the shards that have some are read."""
        lines = self.lines(rows)
        order = np.argsort(lines)[np.count_nonzero(lines < 0) :]
        read = self._by_shard if self._axis in self._store.shards else self._across_shards
        parts = [no_entries()]
        for owners, indices, values in read(lines[order]) if len(order) else ():
            cols = self._cols(indices)
            parts.append(Triples(rows[order[owners]], cols, values).take(cols >= 0))
        return latest(*parts)

    def _by_shard(self, lines: np.ndarray) -> Iterator[Triples]:
        """Entries whose line is an index into `lines`, which ascend."""
        cuts = np.searchsorted(lines, self._store.shards[self._axis].lines)
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            block = self._store.shard(self._axis, number)
            owners = np.arange(cuts[number], cuts[number + 1])
            own = lines[owners] - block.first
            lengths = np.diff(block.offsets)[own]
            at = spread(block.offsets[own], lengths)
            yield Triples(np.repeat(owners, lengths), block.indices[at], block.packed(at))

    def _across_shards(self, lines: np.ndarray) -> Iterator[Triples]:
        """The same for columns, from a store that has shards of rows only."""
        owners = np.full(self._store.shape[self._axis], -1, np.int32)
        owners[lines] = np.arange(len(lines))
        for number in range(len(self._store.shards[ROWS])):
            block = self._store.shard(ROWS, number)
            at = np.flatnonzero(owners[block.indices] >= 0)
            rows = block.first + np.searchsorted(block.offsets, at, "right") - 1
            yield Triples(owners[block.indices[at]], rows, block.packed(at))

    def short_rows(self, rows: np.ndarray, stored: Triples, held: Triples) -> np.ndarray:
        """The rows that hold fewer entries than they were solved from. Refuses one with none."""
        rows = rows[np.isin(rows, self._rows)]
        if not self.changed or not len(rows):
            return rows[:0]
        if len(absent := np.setdiff1d(rows, stored.lines)):
            raise InputError(
                f"the store that was to give the earlier entries has none for the "
                f"{NOUNS[self._axis]} {self._model.row_ids[absent[0]]!r}. "
                "Name the entries that the model was fitted on with --store (store=)"
            )
        if (counts := self._model.rows.counts) is None:
            return rows[:0]
        found = np.searchsorted(held.lines, rows, "right") - np.searchsorted(held.lines, rows)
        return rows[found < counts.take(rows)]

    def tell(self, short: list[Any], repeats: int) -> None:
        """Warn of what a changed store may have lost, and of what it may have counted twice."""
        if short:
            warn(
                f"the store is not that of the fit, and {len(short):,} of these "
                f"{NOUNS[self._axis]}s, such as {self._model.row_ids[short[0]]!r}, have fewer "
                "earlier entries in it than the model had; they are solved from those that remain"
            )
        if self.changed and repeats:
            warn(
                f"the store is not that of the fit, and {repeats:,} of the new entries were "
                "combined with its values for the same pairs. If it already had some of the new "
                "entries, they now count twice: name the store of the fit with --store (store=)"
            )
