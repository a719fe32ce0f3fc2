"""A model's errors beside the baseline's, from one pass over some entries."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap

import numpy as np

from bigrank.ingest.stored import store_entries
from bigrank.io.scratch import ScratchFile
from bigrank.serve import Model
from bigrank.serve.evaluating import Matched
from bigrank.serve.predicting import GROUPS, activity, pieces, values_at
from bigrank.serve.ranking_metrics import Ranking
from bigrank.store import Store

# The histogram shows a random sample of this many residuals; the other figures use all.
_SAMPLE = 200_000


@dataclass(frozen=True)
class Errors:
    """Sums for each group of rows. Line 0 is the model, and line 1, if any, the baseline."""

    counts: np.ndarray
    squares: np.ndarray
    absolute: np.ndarray
    residuals: np.ndarray
    unknown_rows: int
    unknown_cols: int

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @property
    def rmse(self) -> np.ndarray:
        return np.sqrt(self.squares.sum(axis=1) / self.count)

    @property
    def mae(self) -> np.ndarray:
        return self.absolute.sum(axis=1) / self.count

    def by_group(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """For the groups that occur: their names, their entries, and each line's RMSE."""
        groups = np.flatnonzero(self.counts)
        counts = self.counts[groups]
        return _names(groups), counts, np.sqrt(self.squares[:, groups] / counts)


def ndcg_by_group(ranking: Ranking) -> tuple[list[str], np.ndarray, np.ndarray]:
    """For the groups that occur: their names, their rows, and the model's and the popular NDCG."""
    groups = np.flatnonzero(ranking.rows)
    sums = np.array([scores.ndcg[groups] for scores in (ranking.model, ranking.popular) if scores])
    return _names(groups), ranking.rows[groups], sums / ranking.rows[groups]


def _names(groups: np.ndarray) -> list[str]:
    return [str(g) if g < 2 else f"{2 ** (g - 1):,}\u2013{2**g - 1:,}" for g in groups.tolist()]


def fitted_entries(model: Model, store: Store) -> Iterator[Matched]:
    """The entries in the store of the fit, whose positions are the model's own."""
    for rows, cols, values in store_entries(store):
        for piece in pieces(len(rows), 1):
            at = rows[piece], cols[piece].astype(np.int64)
            yield model.rows.known(at[0]), model.cols.known(at[1]), values[piece]


def put_aside(entries: Iterable[Matched], file: ScratchFile) -> Iterator[Matched]:
    """Take all the entries now, and give them again later."""
    parts = []
    for batch in entries:
        kind = [(f"part {number}", part.dtype) for number, part in enumerate(batch)]
        for piece in pieces(len(batch[0]), 1):
            records = np.rec.fromarrays([part[piece] for part in batch], kind)
            parts.append((file.write(records), len(records), kind))

    def read(position: int, count: int, kind: list[tuple[str, np.dtype]]) -> Matched:
        file.read_into(records := np.empty(count, kind), position)
        rows, cols, values = (records[name] for name, _ in kind)
        return rows, cols, values

    return starmap(read, parts)


def measure(model: Model, baseline: Model | None, entries: Iterable[Matched]) -> Errors:
    models = [model] if baseline is None else [model, baseline]
    places = [(_places(model, other, 0), _places(model, other, 1)) for other in models]
    counts = np.zeros(GROUPS, np.int64)
    squares, absolute = np.zeros((2, len(models), GROUPS))
    sample, random = np.empty((len(models) + 1, 0)), np.random.default_rng(0)
    unknown = np.zeros(2, np.int64)
    for rows, cols, values in entries:
        unknown += np.count_nonzero(rows < 0), np.count_nonzero(cols < 0)
        residuals = np.array(
            [
                values - values_at(other, row_places(rows), col_places(cols))
                for other, (row_places, col_places) in zip(models, places, strict=True)
            ]
        )
        groups = activity(model, rows)
        counts += np.bincount(groups, minlength=GROUPS)
        for line, errors in enumerate(np.abs(residuals)):
            squares[line] += np.bincount(groups, errors**2, GROUPS)
            absolute[line] += np.bincount(groups, errors, GROUPS)
        sample = _sampled(sample, np.vstack([random.random(len(rows)), residuals.real]))
    return Errors(counts, squares, absolute, sample[1:], *unknown.tolist())


def _places(model: Model, other: Model, axis: int) -> Callable[[np.ndarray], np.ndarray]:
    """Gives where `other` has the model's lines at some positions. Position -1 maps to -1."""
    ours, theirs = ((each.row_ids, each.col_ids)[axis] for each in (model, other))
    known = (other.rows, other.cols)[axis].known
    if other is model:
        return lambda at: at
    if other.data["fingerprint"] == model.data.get("fingerprint"):
        # The same lines, but for the rows that were folded in.
        return lambda at: known(np.where(at < len(theirs), at, -1))
    return lambda at: known(theirs.locate(ours, at))


def _sampled(sample: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Of both, the columns with the smallest random keys, which are in line 0."""
    if sample.shape[1] == _SAMPLE:
        more = more[:, more[0] < sample[0].max()]
    both = np.hstack([sample, more])
    if both.shape[1] <= _SAMPLE:
        return both
    return both[:, np.argpartition(both[0], _SAMPLE)[:_SAMPLE]]
