"""Predicts ordered records: each factor, and each series' residual, is a process along them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bigrank.impute.filling.chain import Chain, solved
from bigrank.impute.filling.factor_model import FactorModel
from bigrank.impute.filling.prediction import (
    CELLS,
    COVARIANCES,
    NARROW,
    Noise,
    Prediction,
    Window,
    windows,
)
from bigrank.impute.filling.process import Processes, product

# A window has at least so many records, and a quarter as many again on either side.
_LEAST_HEIGHT = 64
# Of conjugate gradients, from fills that are good already.
_REFILL_STEPS = 40


def precision_for(series: int) -> np.dtype:
    """Among few series double precision costs little, and some may follow from others exactly."""
    return np.dtype(np.float64 if series <= NARROW else np.float32)


@dataclass(frozen=True, eq=False)
class Ordered:
    """For records that are a store's rows.

    A record less `centre` and over `spread` is y. The columns of `basis` are orthonormal, and each
    coordinate of y @ basis @ mixing is one of the `factors`. What the basis leaves is `residual`.
    """

    centre: np.ndarray
    spread: np.ndarray
    basis: np.ndarray
    mixing: np.ndarray
    factors: Processes
    residual: Processes
    # For a robust loss: a model of y that finds the outliers within a record.
    screen: FactorModel | None = None

    def in_units(
        self, centre: np.ndarray, spread: np.ndarray, screen: FactorModel | None
    ) -> "Ordered":
        """For the values that, in these units, gave this model and the `screen`."""
        screen = screen and replace(screen, mean=screen.mean - self.centre)
        return replace(self, centre=centre + spread * self.centre, spread=spread, screen=screen)

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def halo(self) -> int:
        n, rank = self.basis.shape
        return max(_LEAST_HEIGHT, min(CELLS // n, COVARIANCES // (rank + 1) ** 2 // 2)) // 4

    @property
    def height(self) -> int:
        return 4 * self.halo

    @cached_property
    def within_record(self) -> FactorModel:
        """A record given its neighbours, in units of the residual given its own."""
        precision = self.mixing * self.factors.usual @ self.mixing.T / self.residual.usual
        values, axes = np.linalg.eigh(precision)
        kept = values < 0.9
        loadings = self.basis @ (axes[:, kept] * np.sqrt(1 / np.maximum(values[kept], 1e-12) - 1))
        return FactorModel(np.zeros(1), np.ones(1), loadings)

    def predict(
        self, window: Window, wanted: np.ndarray | None = None, noise: Noise | None = None
    ) -> Prediction:
        assert window.steps is not None
        standard = (window.rows - self.centre) / self.spread
        if self.screen is not None:
            standard[self.screen.outliers(self.screen.whitened(standard))] = np.nan
        chain, filled = solved(partial(_Records, self, window.steps), standard, bool(self.screen))
        mean = filled * self.spread + self.centre
        if wanted is None:
            return Prediction(mean)
        model = self.within_record
        across = 1 + model.variances(chain.roots)
        features = chain.features(filled, across, self.spread, lambda cells: cells[wanted])
        if noise is None:
            return Prediction(mean, features)
        errors = model.errors(chain.roots, noise(sum(model.loadings.shape))) / np.sqrt(across)
        return Prediction(mean, features, chain.correlated(errors)[wanted])

    def refilled(self, filled: np.ndarray, gaps: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Any number of standardised records, with better fills than they have."""
        out = np.empty_like(filled)
        for outer, inner in windows(self, len(filled)):
            chain = _Records(self, steps[outer], gaps[outer])
            out[outer][inner] = (
                chain.solve(filled[outer] - self.centre, _REFILL_STEPS)[inner] + self.centre
            )
        return np.where(gaps, out, filled)

    def unknown(self, gaps: np.ndarray) -> np.ndarray:
        """For each record, the mean variance that its factors add to a gap, in `within_record`."""
        model, parts = self.within_record, []
        for top in range(0, len(gaps), self.height):
            some = gaps[top : top + self.height]
            variances = model.variances(model.roots(~some, self.basis.dtype))
            parts.append((variances * some).sum(axis=1) / np.maximum(some.sum(axis=1), 1))
        return np.concatenate(parts)


class _Records(Chain):
    def __init__(self, model: Ordered, steps: np.ndarray, gaps: np.ndarray) -> None:
        dtype = model.basis.dtype
        super().__init__(gaps, model.residual.bands(steps)[..., 0].astype(dtype))
        self._model, self._factor_bands = model, model.factors.bands(steps)
        self._loadings = model.within_record.loadings.T.astype(dtype)
        self.roots = model.within_record.roots(~gaps, dtype)

    def shared(self, cells: np.ndarray) -> np.ndarray:
        basis, mixing = self._model.basis, self._model.mixing
        scores = (cells @ basis).astype(float)
        own = product(self._factor_bands, scores @ mixing) @ mixing.T
        return (own - product(self.bands[..., None], scores)).astype(self.dtype) @ basis.T

    def across(self, cells: np.ndarray) -> None:
        cells += self._model.within_record.scores(self.roots, cells) @ self._loadings


@dataclass(frozen=True, eq=False)
class OrderedColumns:
    """For records that are a store's columns: each row is a series, regressed on the factors.

    `scores` has the factors of each record, scaled so that a series' loadings are standard normal,
    and `unknown` is that of `Ordered`. `typical` is the centre and the spread of a usual series.
    """

    scores: np.ndarray
    unknown: np.ndarray
    residual: Processes
    steps: np.ndarray
    typical: tuple[float, float]
    robust: bool = False
    halo = 0

    @property
    def height(self) -> int:
        return max(1, CELLS // len(self.scores))

    @cached_property
    def bands(self) -> np.ndarray:
        return self.residual.bands(self.steps)

    @cached_property
    def explained(self) -> np.ndarray:
        """H, where a series has the precision `bands` - H @ H.T. Its level is one more factor."""
        scores = np.column_stack([self.scores, np.ones(len(self.scores))]).astype(float)
        pulls = product(self.bands, scores)
        root = np.linalg.cholesky(scores.T @ pulls + np.eye(scores.shape[1]))
        return np.ascontiguousarray(np.linalg.solve(root, pulls.T).T, self.scores.dtype)

    def predict(
        self, window: Window, wanted: np.ndarray | None = None, noise: Noise | None = None
    ) -> Prediction:
        series = np.ascontiguousarray(window.rows.T)
        centre, spread = units_of(series, *self.typical)
        chain, filled = solved(partial(_Series, self), (series - centre) / spread, self.robust)
        mean = np.ascontiguousarray((filled * spread + centre).T)
        if wanted is None:
            return Prediction(mean)
        across = 1 + self.unknown[:, None]
        features = chain.features(filled, across, spread, lambda cells: cells.T[wanted])
        if noise is None:
            return Prediction(mean, features)
        # Series that move alike share the errors of their records' factors.
        alike = (filled.T @ self.explained)[:, :-1] + 1e-30
        alike /= np.linalg.norm(alike.astype(float), axis=1, keepdims=True)
        shared = noise(alike.shape[1], len(series)) @ alike.T
        errors = (noise(len(series)).T + shared * np.sqrt(across - 1)) / np.sqrt(across)
        return Prediction(mean, features, chain.correlated(errors).T[wanted])


class _Series(Chain):
    # The factors fit a series that they were learned from too well to say how rough it is.
    least_roughness = 0.3

    def __init__(self, model: OrderedColumns, gaps: np.ndarray) -> None:
        super().__init__(gaps, model.bands[..., 0].astype(model.scores.dtype))
        self._explained = model.explained

    def shared(self, cells: np.ndarray) -> np.ndarray:
        return self._explained @ -(self._explained.T @ cells)


def units_of(
    series: np.ndarray, centre: np.ndarray | float, spread: np.ndarray | float, fewest: int = 3
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation, or those given if it has too few values."""
    seen = ~np.isnan(series)
    counts = seen.sum(axis=0)
    means = np.where(seen, series, 0).sum(axis=0) / np.maximum(counts, 1)
    deviations = np.where(seen, series - means, 0)
    own = np.sqrt(np.einsum("tj,tj->j", deviations, deviations) / np.maximum(counts - 1, 1))
    varied = (counts >= fewest) & (own > 1e-12 * abs(means))
    return np.where(counts > fewest // 4, means, centre), np.where(varied, own, spread)
