"""Learns ordered records from a sample in memory, starting from a fit that knows no order."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bigrank.impute.filling.entries import store_rows
from bigrank.impute.filling.learning import Learner, Summary, Trial, prepared
from bigrank.impute.filling.moments import Choice, Moments, for_columns
from bigrank.impute.filling.ordered import precision_for, units_of
from bigrank.impute.filling.prediction import Predictor, Window, predict_cells, windows
from bigrank.impute.filling.samples import has_room, some_rows, some_series
from bigrank.impute.filling.transforms import Transform
from bigrank.impute.filling.tuning import after_rounds, first_fill, search
from bigrank.impute.filling.unordered import Unordered
from bigrank.impute.filling.unordered_fit import fences, method_for
from bigrank.io import scratch_path
from bigrank.sampling.columns import Columns
from bigrank.store import COLS, ROWS

# A start by `bayes` has at most this rank.
_START_RANK = 48
# Neighbours are alike if in a typical series each value has this correlation with the next, over
# at least so many pairs.
_ALIKE, _PAIRS = 0.5, 10
# The order is kept unless it raises the squared error by this factor.
_TIE = 1.03
# With more cells than this, what was chosen for the first transform serves the others too.
_SMALL = 2**16
_BATCH = 2**19


@dataclass(eq=False)
class OrderedLearner(Learner):
    # For each transform that was tried, whether the order did at least about as well as none.
    order_suits: dict[Transform, bool] = field(default_factory=dict)
    _choices: list[Choice] = field(default_factory=list)

    @cached_property
    def _records(self) -> Window:
        """Records x series, whichever way round the store is."""
        steps = self.arrangement.steps
        assert steps is not None
        if self.arrangement.records == ROWS:
            study = some_rows(self.store, self.engine.budget, steps)
        else:
            study = some_series(self.store, self.engine.budget, steps, self.request.seed)
        return Window(np.divide(study.rows, self.scale, out=study.rows), None, study.steps)

    @property
    def study(self) -> Window:
        return self._records if self.arrangement.records == ROWS else Window(self._records.rows.T)

    def _turned(self, cells: np.ndarray) -> np.ndarray:
        """From the store's way round to that of the records, or back."""
        return cells if self.arrangement.records == ROWS else np.ascontiguousarray(cells.T)

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for rows in _batches(self._records.rows):
            yield np.nonzero(~np.isnan(rows))[1], rows[~np.isnan(rows)]

    def is_promising(self) -> bool:
        """Whether a sample has room, and its neighbours are alike in rank."""
        if not has_room(self.store.shape[COLS], self.engine.budget):
            return False
        rows, found = self._records.rows, []
        for series in rows.T[:: 1 + rows.shape[1] // 256]:
            values = series[~np.isnan(series)]
            if len(values) > _PAIRS and values.min() < values.max():
                ranks = np.sort(values).searchsorted(values)
                found.append(1 - np.mean(np.diff(ranks) ** 2) / 2 / ranks.var())
        return bool(found) and float(np.median(found)) >= _ALIKE

    def attempt(self, transform: Transform, columns: Columns, folds: list[np.ndarray]) -> Trial:
        rows = transform.forward(self._records.rows)
        steps, request = self._records.steps, self.request
        assert steps is not None
        usual = transform.units(*columns.units())
        centre, spread = units_of(_within_fences(rows) if request.robust else rows, *usual)
        standard = ((rows - centre) / spread).astype(precision_for(len(centre)))
        starts, screen = [], None
        for hidden in map(self._turned, folds or [np.zeros(self.study.rows.shape, bool)]):
            start, unordered, summary = self._start(standard, hidden)
            if request.robust:
                standard[start.outliers(standard)], screen = np.nan, start.factors
            starts.append((hidden, unordered))
        gaps = np.isnan(standard)
        fills = [first_fill(standard, steps, hidden & ~gaps, other) for hidden, other in starts]
        plain = sum(np.nansum(np.square(other - standard)[hidden]) for hidden, other in starts)
        del starts, unordered
        if not self._choices or rows.size <= _SMALL:
            self._choices = search(standard, steps, fills, request)
        *earlier, choice = self._choices
        fills = [after_rounds(fold, gaps, steps, earlier, request) for fold in fills]

        def predictor(filled: np.ndarray, gaps: np.ndarray) -> tuple[Predictor, Summary]:
            model = Moments.of(filled, gaps, steps, request).model(choice)
            done = {**summary, "rank": model.rank}
            if self.arrangement.records == ROWS:
                return model.in_units(centre, spread, screen), done
            typical = float(np.median(centre)), float(np.median(spread))
            return for_columns(model, filled, gaps, steps, request, typical), done

        found, error = [], 0.0
        for hidden, fold in zip(folds, fills, strict=False):
            model = predictor(fold.filled, gaps | fold.hidden)[0]
            table = self.study._replace(rows=np.where(hidden, np.nan, self._turned(rows)))
            found.append(predict_cells(model, table, hidden))
            truth = self._turned(np.where(gaps, np.nan, rows))[hidden]
            units = self._turned(np.broadcast_to(spread, rows.shape))[hidden]
            error += np.nansum(np.square((found[-1].mean - truth) / units))
        self.order_suits.setdefault(transform, bool(error < _TIE * plain))
        restored = np.where(gaps, fills[0].filled, standard)
        return Trial(found, lambda: predictor(restored, gaps))

    def _start(
        self, standard: np.ndarray, hidden: np.ndarray
    ) -> tuple[Unordered, np.ndarray, Summary]:
        """The model without the hidden cells, its fills and its summary."""
        rows, request = np.where(hidden, np.nan, standard), self.request
        with scratch_path(True) as path:
            store = store_rows(_batches(rows), path, "the table", request.memory)
            is_bayes = (request.method or method_for(store)) == "bayes"
            most = _START_RANK if is_bayes else rows.shape[1]
            rank = min(request.rank or most, most, *rows.shape)
            view = prepared(store, 1.0, Transform.none())
            model, summary = self.fit_quietly(view, rows, rank=rank)
        self.engine.new_phase(afresh=True)
        table, fills = Window(rows, np.arange(len(rows))), np.empty_like(standard)
        for at, _ in windows(model, len(rows)):
            fills[at] = model.predict(table.part(at)).mean
        return model, fills, summary


def _batches(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, min(1 + rows.size // _BATCH, len(rows)))


def _within_fences(rows: np.ndarray) -> np.ndarray:
    low, high = fences(rows)
    return np.where((rows < low) | (rows > high), np.nan, rows)
