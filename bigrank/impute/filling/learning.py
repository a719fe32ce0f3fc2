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
from bigrank.impute.filling.calibration import Calibration
from bigrank.impute.filling.hiding import hidden_folds
from bigrank.impute.filling.prediction import Prediction, Predictor, Window, predict_cells
from bigrank.impute.filling.request import Arrangement, Request
from bigrank.impute.filling.samples import some_rows
from bigrank.impute.filling.transforms import Transform, advantage
from bigrank.impute.filling.unordered import Unordered
from bigrank.impute.filling.unordered_fit import Prepared, fit_unordered
from bigrank.ingest.stored import store_entries
from bigrank.model import Status
from bigrank.sampling.columns import Columns
from bigrank.store import COLS, ROWS, Store

# A fit that is only tried stops at this tolerance.
_TRIAL_TOLERANCE = 0.006
# Choices are made on about so many hidden cells, if there are more folds. Those only calibrate.
_ENOUGH = 2000

Summary = dict[str, Any]


class Learned(NamedTuple):
    transform: Transform
    calibration: Calibration
    predictor: Predictor
    summary: Summary


class Trial(NamedTuple):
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
    def attempt(self, transform: Transform, columns: Columns, folds: list[np.ndarray]) -> Trial:
        """Fit without each fold's hidden cells in turn."""

    def sample(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A `Sample`, in which series of one unit are one column."""
        for cols, values in self.batches():
            yield cols * (not self.arrangement.one_unit), values

    def learn(self, columns: Columns, candidates: Sequence[Transform]) -> Learned:
        is_ordered = self.arrangement.steps is not None
        needed = self.request.uncertain or candidates[-1].changes or is_ordered
        if not (folds := self._folds() if needed else []):
            trial = self.attempt(candidates[0], columns, [])
            return Learned(candidates[0], Calibration.none(), *trial.finish())
        first = folds[: 1 + _ENOUGH // int(folds[0].sum())]
        best = plain = None
        for transform in candidates:
            trial = self.attempt(transform, columns, first)
            calibration, errors = self._scored(transform, columns, first, trial.found)
            plain = errors if plain is None else plain
            gain = 0.0 if best is None else advantage(errors, plain, self.request.robust)
            if best is None or gain > best[0]:
                best = gain, transform, calibration, trial
        assert best is not None
        _, transform, calibration, trial = best
        if (rest := folds[len(first) :]) and (self.request.uncertain or transform.changes):
            found = trial.found + self.attempt(transform, columns, rest).found
            calibration = self._scored(transform, columns, folds, found)[0]
        return Learned(transform, calibration, *trial.finish())

    def _scored(
        self,
        transform: Transform,
        columns: Columns,
        folds: list[np.ndarray],
        found: list[Prediction],
    ) -> tuple[Calibration, np.ndarray]:
        """Also the errors of the fills, in their columns' standard deviations."""
        truth = np.concatenate([self.study.rows[hidden] for hidden in folds])
        cols = np.concatenate([np.nonzero(hidden)[1] for hidden in folds])
        cols *= not self.arrangement.one_unit
        # Ordered records have each series' roughness as a feature, and hidden cells in a few runs.
        groups, n = (cols, len(columns.count)) if self.arrangement.steps is None else (0 * cols, 1)
        mean, features = map(np.hstack, list(zip(*found, strict=True))[:2])
        errors = mean - transform.forward(truth, cols)
        calibration = Calibration.of(errors, features, groups, n, self.request.robust)
        fills = transform.moments(mean, calibration.variances(features, cols), cols)[0]
        return calibration, (fills - truth) / columns.units()[1][cols]

    def _folds(self) -> list[np.ndarray]:
        gaps = np.isnan(self.study.rows)
        if self.arrangement.records == ROWS:
            return hidden_folds(gaps, self.request.seed)
        return [hidden.T for hidden in hidden_folds(gaps.T, self.request.seed)]

    def fit_quietly(
        self, view: Prepared, rows: np.ndarray, **changes: Any
    ) -> tuple[Unordered, Summary]:
        request = replace(self.request, tol=self.request.tol or _TRIAL_TOLERANCE, **changes)
        with warnings.catch_warnings(action="ignore", category=BigrankWarning):
            return fit_unordered(self.engine, view, rows, request)


def prepared(store: Store, scale: float, transform: Transform, hidden: Any = ()) -> Prepared:
    given = store, np.dtype(np.float64), 0.0, scale
    return Prepared(*given, transform=transform, hidden=np.asarray(hidden, np.int64))


class UnorderedLearner(Learner):
    @cached_property
    def study(self) -> Window:
        study = some_rows(self.store, self.engine.budget)
        return study._replace(rows=study.rows / self.scale)

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for _, cols, values in store_entries(self.store):
            yield cols, values / np.float64(self.scale)

    def attempt(self, transform: Transform, columns: Columns, folds: list[np.ndarray]) -> Trial:
        found, n = [], self.store.shape[COLS]
        for hidden in folds:
            rows = np.where(hidden, np.nan, transform.forward(self.study.rows))
            (row, col), positions = np.nonzero(hidden), self.study.positions
            assert positions is not None
            view = prepared(self.store, self.scale, transform, positions[row] * n + col)
            model = self.fit_quietly(view, rows)[0]
            found.append(
                predict_cells(model, Window(rows, positions if self.is_whole else None), hidden)
            )

        def finish() -> tuple[Predictor, Summary]:
            rows = transform.forward(self.study.rows) if self.request.robust else np.empty((0, n))
            view = prepared(self.store, self.scale, transform)
            model, summary = fit_unordered(self.engine, view, rows, self.request)
            # A fit of `bayes` has said so itself.
            if summary["method"] == "ppca" and summary["status"] != Status.CONVERGED:
                warn(Status(summary["status"]).sentence)
            return model, summary

        return Trial(found, finish)
