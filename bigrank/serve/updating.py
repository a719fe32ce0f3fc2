"""Joining new entries to those that their rows have, and solving those rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bigrank.errors import InputError, warn
from bigrank.io.chunk_cache import allowance
from bigrank.model import Result
from bigrank.model.folded import EntryLists, FoldedEntries, FoldedSide, no_entries
from bigrank.model.placing import Solved, with_rows
from bigrank.serve.returning import (
    StoredHistory,
    absent,
    batches,
    combined,
    latest,
    mean_weight,
    values_in,
    weights_of,
    with_weights,
)
from bigrank.serve.solving import fold_rows
from bigrank.store import ROWS, Ids
from bigrank.store.ordering import Triples
from bigrank.store.weights import packed, unpacked

# What an entry takes while its batch is merged and solved, and the least entries in a batch.
_ENTRY_BYTES, _LEAST_BATCH = 128, 2**17


class NewEntries(NamedTuple):
    """A source at the positions of the new model, which has `row_ids`.

    For a model of n columns, column n + k is the unknown one that has `unknown_ids[k]`.
    """

    row_ids: Ids
    rows: np.ndarray
    entries: Triples
    unknown_ids: Ids
    fingerprint: str | None
    swapped: bool


def in_model(model: Result, cols: np.ndarray) -> np.ndarray:
    """The columns, with -1 for those that the model lacks."""
    return np.where(cols < model.shape[1], cols, -1)


class Update:
    """One fold-in. `model` has the user's `axis` as its rows, of which `replaced` start afresh.

    A new entry is `settled` if its value is final, and is not to be combined with an earlier one.
    """

    def __init__(self, model: Result, new: NewEntries, axis: int, replaced: np.ndarray) -> None:
        self._model, self._new, self._axis = model, new, axis
        folded = model.folded or FoldedEntries.with_sides(no_entries(), FoldedSide(), FoldedSide())
        self._own, other = folded.sides
        self._other, adopted = _adopt(other, new.row_ids)
        rows, unknown, values = self._own.unknown.entries()
        earlier = latest(folded.entries(), Triples(rows, model.shape[1] + unknown, values), adopted)
        self._earlier = earlier.take(~np.isin(earlier.lines, replaced))
        self._values = with_weights(new.entries.values).astype(
            [("value", complex if model.is_complex else float), ("weight", float)]
        )
        self._settled = np.zeros(len(self._values), bool)
        # The same source again, along the other axis, tells of nothing that happened twice.
        self._second_axis = new.fingerprint is not None and new.fingerprint == other.source
        if self._second_axis:
            self._settle(values_in(self._earlier, new.entries))

    def _settle(self, values: np.ndarray) -> None:
        given = ~absent(values)
        self._values[given], self._settled[given] = values[given], True

    def _new_entries(self, at: slice | np.ndarray) -> Triples:
        """With their values as they stand, and with weights only if some have one."""
        values = self._values[at]
        values = values["value"] if np.isnan(values["weight"]).all() else values
        return self._new.entries.take(at)._replace(values=values)

    def rows_with_stored_entries(self, returning: np.ndarray) -> np.ndarray:
        """Those whose history starts in the training store. Refuses any whose history is lost."""
        lost = np.intersect1d(self._earlier.lines[absent(self._earlier.values)], returning)
        if len(lost) and self._axis == ROWS:
            raise InputError(
                f"{len(lost):,} of these rows, such as {self._model.row_ids[lost[0]]!r}, were "
                "folded in by bigrank 0.1, which did not keep their values. Fold in all their "
                "entries with --replace (replace=True); after that they can be updated"
            )
        return np.setdiff1d(returning, self._own.detached)

    def run(self, history: StoredHistory | None, rule: str, memory: str | int | None) -> Result:
        """`history` has the stored entries that count, and `rule` is that for duplicates."""
        model, new = self._model, self._new
        if rule == "sum" and new.fingerprint is not None and new.fingerprint == self._own.source:
            warn("these same entries were the last to be folded in, and are now counted again")
        runs = self._batches(history, memory)
        if history is not None and history.changed and rule in ("sum", "mean"):
            self._settle_if_stored(history, runs, rule)
        earlier = EntryLists.of(self._earlier.take(~absent(self._earlier.values)))
        solutions, counts, short, repeats = [], [], [], 0
        for rows in runs:
            stored = no_entries() if history is None else history.entries(rows)
            held = latest(stored, own := earlier.entries(rows))
            at = np.flatnonzero(np.isin(new.entries.lines, rows))
            given = new.entries.take(at)
            old = values_in(held, given)
            old[self._settled[at]] = np.nan
            if rule == "error":
                self._refuse_repeats(given.take(~absent(old)))
            if history is not None:
                short += history.short_rows(rows, stored, held).tolist()
            if rule in ("sum", "mean"):
                repeats += int((~absent(old) & absent(values_in(latest(own), given))).sum())
            self._values[at] = combined(old, self._values[at], rule, model)
            solution, count = self._solve(rows, latest(held, self._new_entries(at)))
            solutions.append(solution)
            counts.append(count)
        if history is not None:
            history.tell(short, repeats)
        rows, count = np.concatenate(runs), np.concatenate(counts)
        result = with_rows(model, new.row_ids, rows, count, Solved.joined(solutions))
        return result.with_parts(folded=self._record(history))

    def _batches(self, history: StoredHistory | None, memory: str | int | None) -> list[np.ndarray]:
        """The rows in the order of the store, with as many at once as the budget allows."""
        rows, counts = self._new.rows, self._model.rows.counts
        if history is None:
            return [rows]
        lines = history.lines(rows)
        rows, lines = rows[order := np.argsort(lines, kind="stable")], lines[order]
        sizes = np.ones_like(rows) if counts is None else counts.take(np.where(lines < 0, -1, rows))
        most = max(allowance(memory) // _ENTRY_BYTES, _LEAST_BATCH)
        return list(batches(rows, sizes.astype(np.int64), most))

    def _settle_if_stored(self, history: StoredHistory, runs: list[np.ndarray], rule: str) -> None:
        """If a changed store has every new entry that it could have, its values are the totals."""
        entries = self._new.entries
        open_ = ~self._settled & history.could_have(entries)
        totals = np.full_like(self._values, np.nan)
        for rows in runs:
            at = np.flatnonzero(open_ & np.isin(entries.lines, rows))
            totals[at] = found = values_in(history.entries(rows), entries.take(at))
            least = np.abs(self._values["value"][at]) * (1 - 1e-6)
            too_small = (rule == "sum") & (np.abs(found["value"]) < least)
            if (absent(found) | too_small).any():
                return
        if open_.any():
            self._settle(totals)
            warn(
                "the store is not that of the fit, and already has every pair of the new entries "
                "that was looked for, so its values are used and nothing is added to them. If "
                "they are repeats that it lacks, name the store of the fit with --store (store=)"
            )

    def _refuse_repeats(self, repeats: Triples) -> None:
        if len(repeats.lines):
            row, col, n = repeats.lines[0], repeats.indices[0], self._model.shape[1]
            other = self._model.col_ids[col] if col < n else self._new.unknown_ids[col - n]
            pair = (self._new.row_ids[row], other)[:: -1 if self._axis else 1]
            raise InputError(
                f"the model already has the entry at row {pair[0]!r} and column {pair[1]!r}; "
                "say what becomes of a repeated pair with --duplicates (duplicates=)"
            )

    def _solve(self, rows: np.ndarray, entries: Triples) -> tuple[Solved, np.ndarray]:
        """The solution of these rows, and how many of their entries it rests on."""
        model = self._model
        entries = entries._replace(indices=in_model(model, entries.indices))
        # Under a prior for the columns, even an unknown one tells something about the row's bias.
        if model.posterior is None:
            entries = entries.take(model.cols.known(entries.indices) >= 0)
        offsets = np.append(np.searchsorted(entries.lines, rows), len(entries.lines))
        values, weights = unpacked(entries.values)[0], weights_of(entries.values, model)
        weights = None if weights is None else weights / mean_weight(model)
        own = np.where(rows < model.shape[0], rows, -1)
        return fold_rows(model, offsets, entries.indices, values, weights, own), np.diff(offsets)

    def _record(self, history: StoredHistory | None) -> FoldedEntries:
        """All the folded entries, as the new model keeps them."""
        new, own, n = self._new, self._own, self._model.shape[1]
        entries = latest(self._earlier, self._new_entries(slice(None)))
        values, weights = unpacked(entries.values)[0], weights_of(entries.values, self._model)
        entries = entries._replace(values=packed(values, weights))
        rows, cols, values = entries.take(entries.indices >= n)
        detached = new.rows if history is None else new.rows[history.lines(new.rows) < 0]
        side = FoldedSide(
            solved=np.union1d(own.solved, new.rows),
            detached=np.union1d(own.detached, detached),
            source=None if self._second_axis else new.fingerprint,
        ).with_unknown(Triples(rows, cols - n, values), new.unknown_ids)
        return FoldedEntries.with_sides(entries.take(entries.indices < n), side, self._other)


def _adopt(side: FoldedSide, row_ids: Ids) -> tuple[FoldedSide, Triples]:
    """Take from the folded columns their entries in rows that were unknown, and no longer are."""
    cols, unknown, values = waiting = side.unknown.entries()
    rows = row_ids.lookup(side.unknown_ids)[unknown] if len(unknown) else unknown
    side = replace(side, source=None).with_unknown(waiting.take(rows < 0), side.unknown_ids)
    return side, latest(Triples(rows, cols, values).take(rows >= 0))
