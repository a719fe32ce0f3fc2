"""Recall, NDCG and coverage of a model's lists, and of the most popular columns.

docs/evaluating.md has the definitions. Recall and NDCG are sums over the hits, so each part of the
lists is scored as it comes and then dropped.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.io.chunk_cache import CHUNKS
from bigrank.model import Lines, Result
from bigrank.model.lists import offsets_of, spread
from bigrank.serve.pairs import Lists, owners_of, packed
from bigrank.serve.predicting import GROUPS, activity, pieces
from bigrank.serve.prepared import prepared_for
from bigrank.serve.ranking import Queries, search
from bigrank.serve.recommending import columns_for, fitted_rows
from bigrank.serve.seen import Seen, match_columns
from bigrank.store import ROWS, Ids, Store

# The test rows, or the columns' counts, that are taken at a time.
_PART = 2**17
# What a test row takes while it is in a part, and the rows that a part may always have.
_ROW_BYTES, _LEAST_PART = 500, 2**14


@dataclass(frozen=True)
class Scores:
    """Of one way to make lists: the sums of NDCG and recall for each group of rows."""

    ndcg: np.ndarray
    recall: np.ndarray
    coverage: float


@dataclass(frozen=True)
class Ranking:
    """`rows` counts the test's rows by their `activity`. Without counts nothing is popular."""

    top: int
    rows: np.ndarray
    model: Scores
    popular: Scores | None
    seen_pairs: int

    def summary(self) -> dict[str, Any]:
        rows = int(self.rows.sum())
        result: dict[str, Any] = {"top": self.top, "rows": rows, "seen_pairs": self.seen_pairs}
        for prefix, scores in (("", self.model), ("popular_", self.popular)):
            result[f"{prefix}recall"] = scores and float(scores.recall.sum() / rows)
            result[f"{prefix}ndcg"] = scores and float(scores.ndcg.sum() / rows)
            result[f"{prefix}coverage"] = scores and scores.coverage
        return result


def verdict(model: Result, summary: dict[str, Any]) -> str | None:
    """Says so if the model loses to the baseline."""
    lost = [
        name
        for name, key in (("NDCG", "ndcg"), ("recall", "recall"))
        if summary[key] < (summary[f"popular_{key}"] or 0)
    ]
    if not lost:
        return None
    text = f"The model's lists lose to the most popular columns in {' and '.join(lost)}."
    if model.implicit:
        return text
    return f"{text} They are ordered by predicted rating. If you need lists, fit with --implicit."


@dataclass(frozen=True)
class _Part:
    """Some of the test's rows: their ids, their positions in the model, and their test entries.

    `pairs` ascend, packed from a row's number in the part and a column's position in the model.
    The last is above any pair.
    """

    labels: pa.Array
    positions: np.ndarray
    groups: np.ndarray
    counts: np.ndarray
    pairs: np.ndarray

    def has(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        asked = packed(rows, cols)
        return self.pairs[self.pairs.searchsorted(asked)] == asked


def _parts(model: Result, test: Store, room: int) -> Iterator[_Part]:
    size = min(max(room // _ROW_BYTES, _LEAST_PART), _PART)
    places = model.col_ids.lookup(test.col_ids)
    for number, first in enumerate(test.shards[ROWS].lines[:-1].tolist()):
        offsets, indices = test.pattern(ROWS, number)
        filled = np.flatnonzero(np.diff(offsets))
        for piece in pieces(len(filled), 1, size):
            lines = filled[piece]
            labels = test.row_ids.take(first + lines)
            positions = model.row_ids.lookup(labels)
            counts = (offsets[lines + 1] - offsets[lines]).astype(np.int64)
            cols = places[indices[offsets[lines[0]] : offsets[lines[-1] + 1]]]
            pairs = packed(np.arange(len(lines)).repeat(counts), cols)[cols >= 0]
            pairs = np.append(pairs, np.iinfo(np.int64).max)
            pairs.sort()
            yield _Part(labels, positions, activity(model, positions), counts, pairs)


class _Scorer:
    """Adds up lists of at most `top` of these columns."""

    def __init__(self, top: int, cols: Ids) -> None:
        self._top = min(top, np.iinfo(np.int64).max)
        self._ndcg, self._recall = np.zeros((2, GROUPS))
        self._listed, self._occupied = np.zeros(len(cols), bool), cols.occupied

    def add(self, part: _Part, rows: np.ndarray, cols: np.ndarray) -> None:
        """Whole lists, each best first, in the order of their rows."""
        self._listed[cols] = True
        hits = np.flatnonzero(part.has(rows, cols))
        rows, places = rows[hits], hits - rows.searchsorted(rows[hits])
        groups, counts = part.groups[rows], part.counts[rows]
        best = np.minimum(counts, self._top)
        ideal = _gain(np.arange(best.max(initial=0))).cumsum()[best - 1]
        self._ndcg += np.bincount(groups, _gain(places) / ideal, GROUPS)
        self._recall += np.bincount(groups, 1 / counts, GROUPS)

    def scores(self) -> Scores:
        return Scores(self._ndcg, self._recall, int(self._listed.sum()) / self._occupied)


def _gain(places: np.ndarray) -> np.ndarray:
    return 1 / np.log2(places + 2)


def measure_lists(
    model: Result,
    test: Store,
    top: int,
    entries: Store | None,
    memory: str | int | None,
    client: Any,
) -> Ranking:
    """Score the lists of the rows that have `test` entries. They leave out the `entries`."""
    prepared, ids = prepared_for(model), model.col_ids
    room = prepared.room(memory)
    popular = None if model.cols.counts is None else _Popular(model.cols.counts, ids, top)
    ours, baseline = _Scorer(top, ids), _Scorer(top, ids)
    rows, seen_pairs = np.zeros(GROUPS, np.int64), 0

    def queries(part: _Part) -> Queries:
        keep = partial(prepared.kept, room=room)
        seen = Seen(model, part.positions, entries, part.labels, col_positions, keep)
        known = model.rows.known(part.positions)
        rows[:] += np.bincount(part.groups, minlength=GROUPS)

        def read(wave: slice) -> tuple[np.ndarray, np.ndarray]:
            """The search asks once for each wave's seen columns, which the baseline needs too."""
            nonlocal seen_pairs
            offsets, cols = seen(wave)
            owners = owners_of(offsets)
            again = part.has(wave.start + owners, cols)
            seen_pairs += len(np.unique(packed(owners[again], cols[again])))
            if popular is not None:
                listed, best = popular.lists(np.diff(offsets), owners, cols)
                baseline.add(part, wave.start + listed, best)
            return offsets, cols

        return Queries(
            left=lambda wave: fitted_rows(prepared, known[wave]),
            skipped=Lists(seen.counts, read),
            finish=lambda best: ours.add(part, best.queries, best.columns),
        )

    with CHUNKS.limited(room):
        col_positions = None if entries is None else match_columns(model, entries)
        columns = columns_for(prepared, None, room)
        for _ in search(map(queries, _parts(model, test, room)), columns, top, memory, client):
            pass
    return Ranking(top, rows, ours.scores(), baseline.scores() if popular else None, seen_pairs)


class _Popular:
    """Lists of the columns with the most training entries. Of equal counts the first wins."""

    def __init__(self, counts: Lines, ids: Ids, top: int) -> None:
        self._counts, self._ids, self._top = counts, ids, min(top, ids.occupied)
        self._order = self._places = np.empty(0, np.int64)

    def lists(
        self, counts: np.ndarray, owners: np.ndarray, seen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(row, column) for rows with so many seen columns, which are the pairs (owners, seen)."""
        lengths = np.minimum(counts + self._top, self._ids.occupied)
        if lengths.max() > len(self._order):
            self._sort(4 * int(lengths.max()))
        starts, places = offsets_of(lengths), self._places[seen]
        among, unseen = places < lengths[owners], np.ones(starts[-1], bool)
        unseen[starts[owners[among]] + places[among].astype(np.int64)] = False
        left = np.flatnonzero(unseen)
        firsts = np.searchsorted(left, starts)
        taken = np.minimum(np.diff(firsts), self._top)
        rows = np.repeat(np.arange(len(counts)), taken)
        return rows, self._order[left[spread(firsts[:-1], taken)] - starts[rows]]

    def _sort(self, length: int) -> None:
        """Put so many columns in order. All the others get the place after the last."""
        width, order = len(self._counts), np.empty(0, np.int64)
        for span in self._ids.occupied_spans(_PART):
            cols = np.append(order, span)
            falling = np.argsort(-self._counts.take(cols).astype(np.int64), kind="stable")
            order = cols[falling[:length]]
        self._order, self._places = (
            order,
            np.full(width, len(order), np.min_scalar_type(len(order))),
        )
        self._places[order] = np.arange(len(order))
