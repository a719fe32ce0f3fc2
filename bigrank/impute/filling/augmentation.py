"""Draws for a narrow table, each under its own covariance from the posterior of a full one.

A model of low rank drops weak correlations. That helps a fill, but it would bias an analysis of
the draws. This is data augmentation (Tanner and Wong, 1987), started from that model.
"""

from dataclasses import dataclass

import numpy as np

from bigrank.impute.filling.prediction import NARROW, Noise, Prediction, Window
from bigrank.impute.filling.unordered import Unordered
from bigrank.linalg.gaussian_rows import RowGaussian
from bigrank.store import Store

# A table needs so many entries for each number of the covariance.
_ENTRIES = 6
# The steps of each draw's chain, and the most cells that it runs on.
_STEPS, _CELLS = 20, 2**19


def suits(store: Store) -> bool:
    n = store.shape[1]
    return n <= NARROW and store.entries >= _ENTRIES * n * (n + 1) / 2


@dataclass(frozen=True, eq=False)
class Augmentation:
    """`rows` are some of the table's, standardised, in the columns that vary."""

    model: Unordered
    rows: np.ndarray

    @classmethod
    def of(cls, model: Unordered, rows: np.ndarray) -> "Augmentation | None":
        rows = model.units.standard(model.trusted(rows[:: 1 + (rows.size - 1) // _CELLS]))
        rows = rows[~np.isnan(rows).all(axis=1)]
        return cls(model, rows) if len(rows) > rows.shape[1] + 2 and rows.size else None

    def drawn(self, rng: np.random.Generator) -> "Drawn":
        """Fills and a Gaussian are drawn in turn, under a prior that is worth one row."""
        from scipy.stats import invwishart

        (m, n), factors, units = self.rows.shape, self.model.factors, self.model.units
        loadings, scale = (
            factors.loadings[units.varied],
            (factors.scale / units.spread)[units.varied],
        )
        prior = (loadings @ loadings.T + np.eye(n)) * np.outer(scale, scale)
        gaussian = _gaussian(units.standard(factors.mean[None])[0], prior)
        for _ in range(_STEPS):
            filled = gaussian.condition(self.rows, rng.standard_normal((m, n)))[0] + gaussian.mean
            mean = filled.mean(axis=0)
            scatter = (filled - mean).T @ (filled - mean) + prior
            covariance = np.atleast_2d(invwishart.rvs(m, scatter, random_state=rng))
            gaussian = _gaussian(rng.multivariate_normal(mean, covariance / m), covariance)
        return Drawn(self.model, gaussian)


def _gaussian(mean: np.ndarray, covariance: np.ndarray) -> RowGaussian:
    values, axes = np.linalg.eigh(covariance)
    return RowGaussian(mean, axes[:, ::-1], np.maximum(values[::-1], 1e-11 * values[-1]), len(mean))


@dataclass(frozen=True, eq=False)
class Drawn:
    """A predictor whose `mean` is a draw."""

    model: Unordered
    gaussian: RowGaussian
    halo = 0

    @property
    def height(self) -> int:
        return self.model.height

    def predict(
        self, window: Window, wanted: np.ndarray | None = None, noise: Noise | None = None
    ) -> Prediction:
        assert noise is not None
        units, out = self.model.units, np.zeros(window.rows.shape)
        standard = units.standard(self.model.trusted(window.rows))
        drawn = self.gaussian.condition(standard, noise(standard.shape[1]))[0]
        out[:, units.varied] = drawn + self.gaussian.mean
        return Prediction(out * units.spread + units.centre)
