"""Predicts each row from its own cells, by a `ppca` or a `bayes` model of the columns."""

from dataclasses import dataclass

import numpy as np

from bigrank.factorize.ppca import Units
from bigrank.impute.filling.entries import entries_of
from bigrank.impute.filling.factor_model import FactorModel
from bigrank.impute.filling.prediction import Noise, Prediction, Window
from bigrank.linalg.gaussian_rows import RowGaussian
from bigrank.serve import Model
from bigrank.serve.solving import fold_rows

# A row's own level of noise starts from a prior that is worth so many cells.
_DEGREES = 4


@dataclass(frozen=True, eq=False)
class Unordered:
    """`fitted` is of the columns in these `units`. It gives the means, and `factors` the rest."""

    fitted: RowGaussian | Model
    units: Units
    factors: FactorModel
    # How many values each column was fitted on.
    counts: np.ndarray
    robust: bool = False
    halo = 0

    @classmethod
    def of(cls, fitted: RowGaussian | Model, units: Units, counts: np.ndarray) -> "Unordered":
        mean, noise, loadings = (
            _of_bayes(fitted) if isinstance(fitted, Model) else _of_ppca(fitted, units)
        )
        whitened = loadings / np.sqrt(noise)[:, None]
        factors = FactorModel(
            units.centre + mean * units.spread, units.spread * np.sqrt(noise), whitened
        )
        return cls(fitted, units, factors, counts)

    @property
    def height(self) -> int:
        return self.factors.height

    def outliers(self, rows: np.ndarray, unit: float = 1.0) -> np.ndarray:
        return self.factors.outliers(self.factors.whitened(rows), unit)

    def trusted(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self.outliers(rows), np.nan, rows) if self.robust else rows

    def predict(
        self, window: Window, wanted: np.ndarray | None = None, noise: Noise | None = None
    ) -> Prediction:
        # The robust loss of `bayes` sees to its means.
        rows, is_bayes = window.rows, isinstance(self.fitted, Model)
        trusted = rows if is_bayes and wanted is None else self.trusted(rows)
        mean = self._means(rows if is_bayes else trusted, window.positions)
        mean *= self.units.spread
        mean += self.units.centre
        if wanted is None:
            return Prediction(mean)
        return Prediction(mean, *self._uncertainty(trusted, wanted, noise))

    def _means(self, rows: np.ndarray, positions: np.ndarray | None) -> np.ndarray:
        model, standard = self.fitted, self.units.standard(rows)
        if isinstance(model, RowGaussian):
            out = np.zeros(rows.shape)
            if standard.size:
                out[:, self.units.varied] = model.condition(standard)[0] + model.mean
            return out
        if positions is None:
            entries = entries_of(~np.isnan(rows) & (self.counts > 0), standard)
            cols = entries.picks().astype(np.intp)
            factors, bias, _ = fold_rows(model, entries.offsets, cols, entries.values)
        else:
            factors, bias = (
                model.rows.factors.take(positions) * model.s,
                model.rows.bias.take(positions),
            )
        return (factors @ model.V.T + (bias[:, None] + model.mean) + model.col_bias).astype(float)

    def _uncertainty(
        self, rows: np.ndarray, wanted: np.ndarray, noise: Noise | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        factors, some = self.factors, np.flatnonzero(wanted.any(axis=1))
        rows, wanted = factors.whitened(rows[some]), wanted[some]
        (row, col), seen = np.nonzero(wanted), ~np.isnan(rows) & self.units.varied
        roots, rows = factors.roots(seen), np.where(seen, rows, 0)
        scores, variances = factors.scores(roots, rows), 1 + factors.variances(roots)[wanted]
        misfit = np.square(seen * (rows - scores @ factors.loadings.T)).sum(axis=1)
        sizes = np.square(scores).sum(axis=1)
        levels = (_DEGREES + misfit + sizes) / (_DEGREES + seen.sum(axis=1))
        features = np.log([variances * factors.scale[col] ** 2, variances, levels[row]])
        if noise is None:
            return features, None
        n, rank = factors.loadings.shape
        deviates = factors.errors(roots, noise(n + rank)[some])[wanted] / np.sqrt(variances)
        # The columns' own errors, which all rows of a draw share: as in a Bayesian regression of
        # each column on the scores. Those are uncertain too, so a row counts as half a case.
        shared, cases = noise(rank + 2, n), np.maximum(self.counts / 2, 2)[col]
        deviates *= np.exp(shared[col, 1] / np.sqrt(2 * cases) - 1 / (2 * cases))
        deviates += (shared[:, 0] + scores @ shared[:, 2:].T)[wanted] / np.sqrt(cases)
        return features, deviates / np.sqrt(1 + (1 + sizes[row]) / cases)


def _of_ppca(gaussian: RowGaussian, units: Units) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean, the variance of its noise, and its loadings."""
    n, rank, varied = len(units.varied), gaussian.rank, units.varied
    mean, noise, loadings = np.zeros(n), np.full(n, 1e-30), np.zeros((n, rank))
    if varied.any():
        mean[varied], noise[varied] = gaussian.mean, gaussian.noise
        sizes = np.sqrt(np.maximum(gaussian.variances[:rank] - gaussian.noise, 0))
        loadings[varied] = gaussian.axes[:, :rank] * sizes
    return mean, noise, loadings


def _of_bayes(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A row's bias is one more factor, and a column's posterior variance counts as noise."""
    cols = np.arange(model.shape[1])
    if (posterior := model.posterior) is None:
        return np.full(len(cols), model.mean), np.full(len(cols), 1e-30), np.zeros((len(cols), 0))
    prior, (loadings, variances) = posterior.rows, posterior.cols.at(cols)
    bias, loadings[:, -1] = loadings[:, -1].copy(), 1
    noise = posterior.noise / posterior.cols.levels(cols) + variances @ prior.prior_squares
    noise = np.maximum(noise, 1e-9)
    mean = posterior.offset + posterior.scale * (bias + loadings @ prior.prior_mean)
    loadings *= np.sqrt(prior.prior_variance)
    active = np.square(loadings).T @ (1 / noise) > 1e-3
    return mean, noise * posterior.scale**2, loadings[:, active] * posterior.scale
