"""New rows from their entries, by the half-sweep of a fit with the model's columns fixed."""

from typing import NamedTuple

import numpy as np

from bigrank.factorize.losses import ColumnNoise
from bigrank.factorize.priors import IndependentPrior
from bigrank.factorize.regression import Factors, Regression, solve_lines
from bigrank.factorize.row_solvers import LeastNorm
from bigrank.kernels.tiles import AHEAD
from bigrank.model import Posterior, Result
from bigrank.sampling.entries import Entries
from bigrank.serve.predicting import gather, informed

# In units of the data's variance. With less, a row with few entries has a singular system.
_LEAST_NOISE = 1e-12


class Folded(NamedTuple):
    """Rows of U @ diag(s), their biases, and for `bayes` their posterior means and variances."""

    factors: np.ndarray
    bias: np.ndarray
    posterior: tuple[np.ndarray, np.ndarray] | None = None


def fold_rows(model: Result, offsets: np.ndarray, cols: np.ndarray, values: np.ndarray) -> Folded:
    """Row i has the `values` from `offsets[i]` to `offsets[i + 1]`, in those positions of `cols`.

    Only a model with a posterior takes entries in column -1, which is any unknown one.
    """
    cols = np.where(cols < 0, model.shape[1], cols)
    values = values.astype(complex if model.is_complex else float)
    entries = Entries(0, offsets, np.pad(cols.astype(np.uint32), (0, AHEAD)), {"value": values})
    if model.posterior is not None:
        return _bayes(model, model.posterior, entries)
    entries = entries.with_values(values - model.mean - model.col_bias[cols])
    if model.settings.get("exact") or model.rows.counts is None:
        return _least_squares(model, entries)
    return _ridge(model, entries)


def _bayes(model: Result, posterior: Posterior, entries: Entries) -> Folded:
    """Regression under the fit's prior, in which a column's posterior variance counts as noise.

    The fit's own row update shrinks by the columns' variances instead. That suits columns that
    then adapt to the row; with fixed columns it shrinks too much, and predicts worse.
    """
    known, n = posterior.rows, model.shape[1]
    prior = IndependentPrior(known.prior_mean, known.prior_variance)
    # The last of these n + 1 columns stands for every unknown one.
    cols = np.append(informed(np.arange(n), model.col_counts), -1)
    features, variance = posterior.cols.at(cols)
    squares = np.append((prior.mean**2 + prior.variance)[:-1], 1)
    loss = ColumnNoise(np.maximum(posterior.noise + variance @ squares, _LEAST_NOISE))
    entries = entries.with_values((entries.values - posterior.offset) / (posterior.scale or 1))
    fixed = Factors(features, np.zeros_like(features), biased=True)
    rows = solve_lines(entries, fixed, Regression(prior, loss=loss))
    # An unknown row is the prior, so a row adds (x - prior) . f to an unknown row's prediction:
    # as a bias for the f of an unknown column, and as factors for the rest of f.
    features[:, -1] = 1
    moved = posterior.scale * (rows.mean - prior.mean)
    factors = moved @ ((features - features[n]).T @ gather(model.V, cols))
    return Folded(factors, moved @ features[n], (rows.mean, rows.variance))


def _least_squares(model: Result, entries: Entries) -> Folded:
    """The exact fit; where too few entries leave a choice, the smallest row of U."""
    sizes = np.maximum(model.s / (model.s.max(initial=0) or 1), 1e-14).astype(float)
    regression = Regression(IndependentPrior(0 * sizes, sizes**2), solver=LeastNorm())
    return Folded(solve_lines(entries, Factors(model.V), regression).mean, np.zeros(entries.lines))


def _ridge(model: Result, entries: Entries) -> Folded:
    """A Gaussian prior like the fitted rows, and noise like the fit's error."""
    assert model.row_counts is not None
    error = model.details.get("holdout_rmse") or model.details.get("train_rmse")
    spread = model.data.get("std") or 1.0
    unit = max(spread if error is None else error, spread * _LEAST_NOISE**0.5)
    root = np.sqrt(model.shape[1])
    features = np.column_stack([model.V * root, np.ones(model.shape[1])])
    fitted = np.flatnonzero(model.row_counts)
    fitted = fitted[:: 1 + len(fitted) // 50_000]
    factors = gather(model.U, fitted) * (model.s / root)
    rows = np.column_stack([factors, model.row_bias[fitted]]) / unit
    squares = np.average(np.abs(features) ** 2, axis=0, weights=model.col_counts)
    prior = IndependentPrior(*_prior(rows, model.row_counts[fitted, None] * squares))
    entries = entries.with_values(entries.values / unit)
    means = solve_lines(entries, Factors(features), Regression(prior)).mean
    return Folded(means[:, :-1] * (unit * root), means[:, -1] * unit)


def _prior(rows: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of true rows, from estimates made with this precision each.

    The estimates were shrunk, so their spread lacks the variance that each one has left.
    """
    mean, spread = rows.mean(axis=0), rows.var(axis=0)
    variance = spread
    for _ in range(20):
        variance = spread + np.mean(variance / (1 + evidence * variance), axis=0)
    return mean, variance
