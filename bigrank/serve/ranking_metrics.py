"""Recall, NDCG and coverage of a model's lists, and of the most popular columns.

docs/evaluating.md has the definitions. Recall and NDCG are sums over the hits, so each part of the
lists is scored as it comes and then dropped.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.model import Lines, Result
from bigrank.model.lists import offsets_of, spread
from bigrank.serve.predicting import GROUPS, activity, pieces
from bigrank.serve.recommending import recommendations
from bigrank.serve.seen import Seen, match_columns
from bigrank.store import ROWS, Store

# Lines of lists, or seen entries, that are scored at a time.
_PART = 2**18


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


class _Pairs:
    """The test's pairs. Rows are positions in its store, and columns positions in the model."""

    def __init__(self, model: Result, store: Store) -> None:
        self.store, self.width = store, model.shape[1]
        self.counts = store.counts(ROWS)
        self.rows = np.flatnonzero(self.counts)
        self.labels = store.row_ids.take(self.rows)
        self.positions = model.row_ids.lookup(self.labels)
        self.groups = np.zeros(len(self.counts), np.int8)
        self.groups[self.rows] = activity(model, self.positions)
        self._cols = model.col_ids.lookup(store.col_ids)
        self._number, self._keys = -1, np.empty(0, np.int64)

    def have(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Which of these are test pairs. Rows ascend, from one call to the next as well."""
        found, edges = np.zeros(len(rows), bool), self.store.shards[ROWS].lines
        cuts = np.searchsorted(rows, edges)
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            part, keys = slice(cuts[number], cuts[number + 1]), self._shard(number)
            asked = (rows[part] - edges[number]) * self.width + cols[part]
            found[part] = keys[np.searchsorted(keys, asked)] == asked
        return found

    def _shard(self, number: int) -> np.ndarray:
        """An ascending key for each pair with a known column, and one above them all."""
        if number != self._number:
            offsets, indices = self.store.pattern(ROWS, number)
            cols, starts = self._cols[indices], self.width * np.arange(len(offsets))
            keys = np.repeat(starts[:-1], np.diff(offsets))
            keys += cols
            self._number, self._keys = number, np.append(keys[cols >= 0], starts[-1])
            self._keys.sort()
        return self._keys


class _Scorer:
    """Adds up lists of at most `top` columns."""

    def __init__(self, pairs: _Pairs, top: int) -> None:
        self._pairs = pairs
        # No list is longer than the model is wide, but an ideal one has unknown columns too.
        longest = min(top, max(pairs.width, int(pairs.counts.max())))
        self._gains = 1 / np.log2(np.arange(longest) + 2)
        self._ideal = np.append(0, self._gains.cumsum())
        self._ndcg, self._recall = np.zeros((2, GROUPS))
        self._listed = np.zeros(pairs.width, bool)

    def add(self, rows: np.ndarray, cols: np.ndarray) -> None:
        """Whole lists, each best first, in the order of their rows."""
        self._listed[cols] = True
        hits = np.flatnonzero(self._pairs.have(rows, cols))
        rows, places = rows[hits], hits - np.searchsorted(rows, rows[hits])
        groups, counts = self._pairs.groups[rows], self._pairs.counts[rows]
        ideal = self._ideal[np.minimum(counts, len(self._gains))]
        self._ndcg += np.bincount(groups, self._gains[places] / ideal, GROUPS)
        self._recall += np.bincount(groups, 1 / counts, GROUPS)

    def scores(self) -> Scores:
        return Scores(self._ndcg, self._recall, float(self._listed.mean()))


def measure_lists(
    model: Result,
    test: Store,
    top: int,
    entries: Store | None,
    memory: str | int | None,
    client: Any,
) -> Ranking:
    """Score the lists of the rows that have `test` entries. They leave out the `entries`."""
    pairs = _Pairs(model, test)
    ours = _Scorer(pairs, top)
    options: dict[str, Any] = {"include_seen": False, "min_count": None, "reading": {}}
    tables = recommendations(
        model, pairs.labels, top, store=entries, memory=memory, client=client, **options
    )
    for table in _joined(tables):
        ours.add(test.row_ids.lookup(table["row"]), model.col_ids.lookup(table["col"]))

    col_positions = None if entries is None else match_columns(model, entries)
    seen = Seen(model, pairs.positions, entries, pairs.labels, col_positions)
    length = min(top, pairs.width)
    popular = None
    if model.cols.counts is not None:
        popular = _Popular(model.cols.counts, length, int(seen.counts.max()))
    baseline, seen_pairs = _Scorer(pairs, top), 0
    for part in _parts(seen.counts + length):
        rows, (offsets, cols) = pairs.rows[part], seen(part)
        owners = np.repeat(np.arange(len(rows)), np.diff(offsets))
        again = pairs.have(rows[owners], cols)
        seen_pairs += len(np.unique(owners[again] * pairs.width + cols[again]))
        if popular is not None:
            owners, cols = popular.lists(np.diff(offsets), owners, cols)
            baseline.add(rows[owners], cols)
    rows = np.bincount(pairs.groups[pairs.rows], minlength=GROUPS)
    return Ranking(top, rows, ours.scores(), baseline.scores() if popular else None, seen_pairs)


def _joined(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Fewer and longer tables, since each look-up of text ids hashes all the known ones."""
    waiting, count = [], 0
    for table in tables:
        waiting += [table] if len(table) else []
        count += len(table)
        if count >= _PART:
            yield pa.concat_tables(waiting)
            waiting, count = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def _parts(costs: np.ndarray) -> Iterator[slice]:
    starts = np.flatnonzero(np.diff(offsets_of(costs)[:-1] // (4 * _PART), prepend=-1)).tolist()
    return map(slice, starts, [*starts[1:], len(costs)])


class _Popular:
    """Lists of the columns with the most training entries. Of equal counts the first wins."""

    def __init__(self, counts: Lines, top: int, most_seen: int) -> None:
        self._top, self._order = top, np.empty(0, np.int64)
        for piece in pieces(len(counts), 1, _PART):
            cols = np.append(self._order, np.arange(*piece.indices(len(counts))))
            order = np.argsort(-counts.take(cols).astype(np.int64), kind="stable")
            self._order = cols[order[: top + most_seen]]
        # Every column that no list can reach has the place after the last.
        size = len(self._order)
        self._places = np.full(len(counts), size, np.min_scalar_type(size))
        self._places[self._order] = np.arange(size)

    def lists(
        self, counts: np.ndarray, owners: np.ndarray, seen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(row, column) for rows with so many seen columns, which are the pairs (owners, seen)."""
        lengths, places = np.minimum(counts + self._top, len(self._order)), self._places[seen]
        starts, among = offsets_of(lengths), places < lengths[owners]
        unseen = np.ones(starts[-1], bool)
        unseen[starts[owners[among]] + places[among].astype(np.int64)] = False
        left = np.flatnonzero(unseen)
        firsts = np.searchsorted(left, starts)
        taken = np.minimum(np.diff(firsts), self._top)
        rows = np.repeat(np.arange(len(counts)), taken)
        return rows, self._order[left[spread(firsts[:-1], taken)] - starts[rows]]
