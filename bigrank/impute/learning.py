"""Tries each transform on hidden cells, and learns the model of the best one."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bigrank.engine import Engine
from bigrank.errors import BigrankWarning, warn
from bigrank.impute.calibration import Calibration
from bigrank.impute.entries import store_rows
from bigrank.impute.hiding import hidden_folds
from bigrank.impute.ordered import Ordered, units_of
from bigrank.impute.ordered_fit import Fold, Moments, first_fill, for_columns, tune
from bigrank.impute.prediction import Prediction, Predictor, Window, predict_cells, windows
from bigrank.impute.request import Arrangement, Request
from bigrank.impute.samples import some_rows, some_series
from bigrank.impute.transforms import Transform, advantage
from bigrank.impute.unordered import Unordered
from bigrank.impute.unordered_fit import Prepared, fit_unordered, method_for
from bigrank.ingest.stored import store_entries
from bigrank.io import scratch_path
from bigrank.model import Status
from bigrank.sampling.columns import Columns
from bigrank.store import COLS, ROWS, Store

# The fit that only starts that of ordered records has at most this rank.
_START_RANK = 24
# A fit that is only tried stops at this tolerance.
_TRIAL_TOLERANCE = 0.006

Summary = dict[str, Any]


class Learned(NamedTuple):
    transform: Transform
    predictor: Predictor
    calibration: Calibration
    summary: Summary


class _Trial(NamedTuple):
    """What was predicted of each fold's hidden cells, and how to get the model of all cells."""

    found: list[Prediction]
    finish: Callable[[], tuple[Predictor, Summary]]


@dataclass(eq=False)
class Learner(ABC):
    """Works on a `store`'s values over `scale`. `is_whole` is false if that is a sample."""

    engine: Engine
    store: Store
    scale: float
    request: Request
    arrangement: Arrangement
    is_whole: bool

    @property
    @abstractmethod
    def study(self) -> Window:
        """The rows in memory, among which cells are hidden."""

    @abstractmethod
    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Columns and values."""

    @abstractmethod
    def _try(self, transform: Transform, columns: Columns, folds: list[np.ndarray]) -> _Trial: ...

    def sample(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A `Sample`, in which series of one unit are one column."""
        for cols, values in self.batches():
            yield cols * (not self.arrangement.one_unit), values

    def learn(self, columns: Columns, candidates: Sequence[Transform]) -> Learned:
        folds = self._folds() if self._needs_trials(candidates) else []
        if not folds:
            predictor, summary = self._try(candidates[0], columns, []).finish()
            return Learned(candidates[0], predictor, Calibration.none(), summary)
        truth = np.concatenate([self.study.rows[hidden] for hidden in folds])
        cols = np.concatenate([np.nonzero(hidden)[1] for hidden in folds])
        own = cols * (not self.arrangement.one_unit)
        # Each series' roughness is a feature of ordered records, whose hidden cells come in runs.
        groups = own * (self.arrangement.steps is None)
        best, plain = None, None
        for transform in candidates:
            trial = self._try(transform, columns, folds)
            mean, features = map(np.hstack, list(zip(*trial.found, strict=True))[:2])
            errors = mean - transform.forward(truth, own)
            calibration = Calibration.of(
                errors,
                features,
                groups,
                len(columns.count) if self.arrangement.steps is None else 1,
            )
            fills = transform.moments(mean, calibration.variances(features, cols), own)[0]
            errors = (fills - truth) / columns.units()[1][own]
            plain = errors if plain is None else plain
            gain = 0.0 if best is None else advantage(errors, plain, self.request.robust)
            if best is None or gain > best[0]:
                best = gain, transform, calibration, trial.finish
        assert best is not None
        predictor, summary = best[3]()
        return Learned(best[1], predictor, best[2], summary)

    def _needs_trials(self, candidates: Sequence[Transform]) -> bool:
        return (
            self.request.uncertain or candidates[-1].changes or self.arrangement.steps is not None
        )

    def _folds(self) -> list[np.ndarray]:
        gaps = np.isnan(self.study.rows)
        if self.arrangement.records == ROWS:
            return hidden_folds(gaps, self.request.seed)
        return [hidden.T for hidden in hidden_folds(gaps.T, self.request.seed)]

    def _fit_quietly(
        self, view: Prepared, rows: np.ndarray, **changes: Any
    ) -> tuple[Unordered, Summary]:
        request = replace(self.request, tol=self.request.tol or _TRIAL_TOLERANCE, **changes)
        with warnings.catch_warnings(action="ignore", category=BigrankWarning):
            return fit_unordered(self.engine, view, rows, request)


def _view(store: Store, scale: float, transform: Transform, hidden: Any = ()) -> Prepared:
    given = store, np.dtype(np.float64), 0.0, scale
    return Prepared(*given, transform=transform, hidden=np.asarray(hidden, np.int64))


class UnorderedLearner(Learner):
    @cached_property
    def study(self) -> Window:
        study = some_rows(self.store)
        return study._replace(rows=study.rows / self.scale)

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for _, cols, values in store_entries(self.store):
            yield cols, values / np.float64(self.scale)

    def _try(self, transform: Transform, columns: Columns, folds: list[np.ndarray]) -> _Trial:
        found, n = [], self.store.shape[COLS]
        for hidden in folds:
            rows = np.where(hidden, np.nan, transform.forward(self.study.rows))
            (row, col), positions = np.nonzero(hidden), self.study.positions
            assert positions is not None
            view = _view(self.store, self.scale, transform, positions[row] * n + col)
            model = self._fit_quietly(view, rows)[0]
            found.append(
                predict_cells(model, Window(rows, positions if self.is_whole else None), hidden)
            )

        def finish() -> tuple[Predictor, Summary]:
            rows = transform.forward(self.study.rows) if self.request.robust else np.empty((0, n))
            view = _view(self.store, self.scale, transform)
            model, summary = fit_unordered(self.engine, view, rows, self.request)
            # A fit of `bayes` has said so itself.
            if summary["method"] == "ppca" and summary["status"] != Status.CONVERGED:
                warn(Status(summary["status"]).sentence)
            return model, summary

        return _Trial(found, finish)


class OrderedLearner(Learner):
    """Learns from records x series in memory. `study` has them as the store does."""

    @cached_property
    def _records(self) -> Window:
        steps = self.arrangement.steps
        assert steps is not None
        if self.arrangement.records == ROWS:
            study = some_rows(self.store, steps)
        else:
            study = some_series(self.store, steps, self.request.seed)
        return Window(study.rows / self.scale, None, study.steps)

    @property
    def study(self) -> Window:
        return self._records if self.arrangement.records == ROWS else Window(self._records.rows.T)

    def _turned(self, cells: np.ndarray) -> np.ndarray:
        """From the store's way round to that of the records, or back."""
        return cells if self.arrangement.records == ROWS else np.ascontiguousarray(cells.T)

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for rows in np.array_split(self._records.rows, 1 + self._records.rows.size // 2**19):
            yield np.nonzero(~np.isnan(rows))[1], rows[~np.isnan(rows)]

    def _try(self, transform: Transform, columns: Columns, folds: list[np.ndarray]) -> _Trial:
        rows, steps = transform.forward(self._records.rows), self._records.steps
        assert steps is not None
        centre, spread = units_of(rows, *transform.units(*columns.units()))
        standard, request = (rows - centre) / spread, self.request
        tried = []
        for hidden in map(self._turned, folds) if folds else [np.zeros(rows.shape, bool)]:
            unordered, outliers, summary = self._start(standard, hidden)
            standard[outliers] = np.nan
            tried.append((hidden, unordered))
        gaps = np.isnan(standard)
        starts = [
            Fold(hidden & ~gaps, first_fill(standard, steps, hidden & ~gaps, unordered))
            for hidden, unordered in tried
        ]
        shrinkage, starts = tune(standard, steps, starts, request)

        def predictor(filled: np.ndarray, gaps: np.ndarray) -> tuple[Predictor, Summary]:
            model: Ordered = Moments.of(filled, steps, request).model(shrinkage)
            model = replace(model, centre=centre, spread=spread, robust=request.robust)
            done = {**summary, "rank": model.basis.shape[1]}
            if self.arrangement.records == ROWS:
                return model, done
            return for_columns(model, filled, gaps, steps, request), done

        found = []
        for hidden, start in zip(folds, starts, strict=False):
            table = self.study._replace(rows=np.where(hidden, np.nan, self._turned(rows)))
            found.append(
                predict_cells(predictor(start.filled, gaps | start.hidden)[0], table, hidden)
            )
        restored = np.where(gaps, starts[0].filled, standard).astype(starts[0].filled.dtype)
        return _Trial(found, lambda: predictor(restored, gaps))

    def _start(
        self, standard: np.ndarray, hidden: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Summary]:
        """The fills of a fit that knows no order, and the outliers that a robust one finds."""
        rows, request = np.where(hidden, np.nan, standard), self.request
        plain = Transform(np.zeros(1, np.int8), np.zeros(1), np.zeros(1))
        with scratch_path(True) as path:
            store = store_rows(
                np.array_split(rows, 1 + rows.size // 2**19), path, "the table", request.memory
            )
            rank = min(request.rank or _START_RANK, _START_RANK, *rows.shape)
            is_narrow = (request.method or method_for(store)) == "ppca" and request.rank is None
            model, summary = self._fit_quietly(
                _view(store, 1.0, plain), rows, rank=None if is_narrow else rank
            )
        table = Window(rows, np.arange(len(rows)))
        fills = [model.predict(table.part(at)).mean for at, _ in windows(model, len(rows))]
        outliers = model.outliers(standard) if request.robust else np.zeros(rows.shape, bool)
        return np.vstack(fills, dtype=np.float32 if rows.size > 2**20 else float), outliers, summary
