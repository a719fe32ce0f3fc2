"""Scoring a model's lists on held-out interactions, at a fraction of the cost of fitting it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.kernels.ranking import Columns, best_columns
from bigrank.linalg.sharded import Tall
from bigrank.linalg.tall import by_rows, row_blocks
from bigrank.model.feedback import VALIDATION_TOP
from bigrank.sampling.entries import Entries
from bigrank.sampling.operator import Sampling
from bigrank.store import COLS, ROWS

# Only the columns with most entries are ranked, for so many rows as make this many scores, or this
# many for each line that a sweep solves.
_MOST_CANDIDATES, _SCORES, _SCORES_A_LINE = 2**15, 2**27, 2**10
# More rows add little once there are so many, and they have so many held-out entries.
_ENOUGH_ROWS, _ENOUGH_HELD = 2000, 40_000


@dataclass(frozen=True, eq=False)
class Probe:
    """Some of the user's rows and candidate columns, and the entries among them.

    An entry is numbered by its cell of the matrix of those rows and candidates.
    """

    transposed: bool
    rows: np.ndarray
    candidates: np.ndarray
    counts: np.ndarray
    seen: np.ndarray
    held: np.ndarray

    @classmethod
    def of(cls, kept: Sampling, held: Sampling, seed: int) -> "Probe":
        transposed = kept.view.transposed
        own, other = ROWS ^ transposed, COLS ^ transposed
        counts = np.asarray(kept.counts(other))
        candidates = np.sort(np.argsort(-counts, kind="stable")[:_MOST_CANDIDATES])
        wanted = np.asarray(held.counts(own))
        rows = np.flatnonzero(np.minimum(np.asarray(kept.counts(own)), wanted))
        scores = max(_SCORES, _SCORES_A_LINE * sum(kept.shape))
        rows = np.random.default_rng(seed).permutation(rows)[: scores // len(candidates)]
        rows = np.sort(rows[: max(_ENOUGH_ROWS, wanted[rows].cumsum().searchsorted(_ENOUGH_HELD))])
        seen, hidden = (
            np.sort(np.concatenate(data.rows.collect(data.rows.map(_cells, data.entries, *given))))
            for data, given in (
                (kept, (rows, candidates, transposed, False)),
                (held, (rows, candidates, transposed, True)),
            )
        )
        return cls(transposed, rows, candidates, counts[candidates], seen, hidden)

    def popular_ndcg(self) -> float:
        return self._ndcg(np.ones((len(self.rows), 1)), self.counts[:, None])

    def ndcg(self, long: Any, short: np.ndarray) -> float:
        """Of the model whose factors these are, the way round that it was fitted."""
        own, other = (short, long) if self.transposed else (long, short)
        return self._ndcg(_taken(own, self.rows), _taken(other, self.candidates))

    def _ndcg(self, left: np.ndarray, right: np.ndarray) -> float:
        n, top = len(right), min(VALIDATION_TOP, len(right))
        columns = Columns.of(right.astype(float), np.zeros(n, bool))
        starts = np.arange(len(left) + 1) * n
        offsets, seen = self.seen.searchsorted(starts), self.seen % n

        def lists(some: slice) -> np.ndarray:
            given = left[some].astype(float), columns, np.zeros(some.stop - some.start)
            return best_columns(*given, offsets[some.start : some.stop + 1], seen, top)[1]

        scores = np.broadcast_to(0, (len(left), n))
        found = np.concatenate(by_rows(lists, scores, row_blocks(len(left), 256)))
        hits = np.isin(found + starts[:-1, None], self.held) & (found >= 0)
        discounts, wanted = 1 / np.log2(np.arange(top) + 2), np.diff(self.held.searchsorted(starts))
        ideal = discounts.cumsum()[np.minimum(wanted, top) - 1]
        return float(np.mean((hits @ discounts / ideal)[wanted > 0]))


def _cells(
    entries: Entries, rows: np.ndarray, candidates: np.ndarray, transposed: bool, positive: bool
) -> np.ndarray:
    pair = entries.first + entries.owners().astype(np.int64), entries.picks()
    i, j = pair[::-1] if transposed else pair
    inside = np.isin(i, rows) & np.isin(j, candidates) & ((entries.values > 0) | (not positive))
    return rows.searchsorted(i[inside]) * len(candidates) + candidates.searchsorted(j[inside])


def _taken(factor: Any, lines: np.ndarray) -> np.ndarray:
    if not isinstance(factor, Tall):
        return factor[lines]
    shards = factor.partition
    parts = shards.map(_own_lines, factor, lines, shards.edges, shards.number)
    return np.concatenate(shards.collect(parts))


def _own_lines(part: np.ndarray, lines: np.ndarray, edges: np.ndarray, number: int) -> np.ndarray:
    start, stop = lines.searchsorted(edges[number : number + 2])
    return part[lines[start:stop] - edges[number]]
