"""New rows from their entries, with a model's columns fixed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigrank.model import Result
from bigrank.model.posterior import Posterior
from bigrank.serve.predicting import gather, informed, pieces

# Numbers in one batch of rows' features.
_BATCH = 2**19
# In units of the data's variance. With less, a row with few entries has a singular system.
_LEAST_NOISE = 1e-12


@dataclass(frozen=True)
class Entries:
    """Row i has the values values[offsets[i]:offsets[i + 1]], in those positions of `cols`."""

    offsets: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def batches(self, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows of about one length, with the numbers of their entries padded by -1."""
        lengths = np.diff(self.offsets)
        classes = np.ceil(np.log2(lengths + 1))
        for size in np.unique(classes[lengths > 0]):
            rows = np.flatnonzero(classes == size)
            steps = np.arange(lengths[rows].max())
            for piece in pieces(len(rows), max(len(steps), width) * width, _BATCH):
                some = rows[piece, None]
                yield rows[piece], np.where(steps < lengths[some], self.offsets[some] + steps, -1)


class Solved(NamedTuple):
    """Rows of U @ diag(s), their biases, and for `bayes` their posterior means and variances."""

    factors: np.ndarray
    bias: np.ndarray
    posterior: tuple[np.ndarray, np.ndarray] | None = None


def solve_rows(model: Result, entries: Entries) -> Solved:
    """Only a model with a posterior takes entries in column -1, which is any unknown one."""
    if model.posterior is not None:
        return _bayes(model, model.posterior, entries)
    targets = entries.values.astype(np.result_type(entries.values, float))
    targets = targets - model.mean - model.col_bias[entries.cols]
    if model.settings.get("exact") or model.row_counts is None:
        return _least_squares(model, entries, targets)
    return _ridge(model, entries, targets)


def _posterior(
    entries: Entries,
    targets: np.ndarray,
    features: np.ndarray,
    prior_mean: np.ndarray,
    prior_variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's x, and a variance for each coordinate, given t = f . x + noise of variance 1."""
    width, penalty = len(prior_mean), 1 / np.maximum(prior_variance.astype(float), 1e-30)
    means = np.tile(prior_mean.astype(np.result_type(features, targets)), (len(entries), 1))
    variances = np.tile(1 / penalty, (len(entries), 1))
    for rows, numbers in entries.batches(width):
        f = gather(features, np.where(numbers < 0, -1, entries.cols[numbers]))
        adjoint = f.conj().mT
        gram = adjoint @ f + np.diag(penalty)
        right = adjoint @ gather(targets, numbers)[..., None] + (penalty * prior_mean)[:, None]
        means[rows] = np.linalg.solve(gram, right)[..., 0]
        variances[rows] = 1 / np.diagonal(gram, axis1=1, axis2=2).real
    return means, variances


def _bayes(model: Result, posterior: Posterior, entries: Entries) -> Solved:
    """Regression under the fit's prior, in which a column's posterior variance counts as noise.

    The fit's own row update shrinks by the columns' variances instead. That suits columns that
    then adapt to the row; with fixed columns it shrinks too much, and predicts worse.
    """
    prior, n = posterior.rows, model.shape[1]
    # The last of these n + 1 columns stands for every unknown one.
    cols = np.append(informed(np.arange(n), model.col_counts), -1)
    features, col_variance = posterior.cols.at(cols)
    entries = replace(entries, cols=np.where(entries.cols < 0, n, entries.cols))
    targets = (entries.values.astype(float) - posterior.offset) / (posterior.scale or 1)
    targets -= features[entries.cols, -1]
    features[:, -1] = 1
    squares = np.append((prior.prior_mean**2 + prior.prior_variance)[:-1], 1)
    noise = np.sqrt(np.maximum(posterior.noise + col_variance @ squares, _LEAST_NOISE))
    means, variances = _posterior(
        entries,
        targets / noise[entries.cols],
        features / noise[:, None],
        prior.prior_mean,
        prior.prior_variance,
    )
    # An unknown row is the prior, so a row adds (x - prior) . f to an unknown row's prediction:
    # as a bias for the f of an unknown column, and as factors for the rest of f.
    moved = posterior.scale * (means - prior.prior_mean)
    factors = moved @ ((features - features[n]).T @ gather(model.V, cols))
    return Solved(factors, moved @ features[n], (means, variances))


def _least_squares(model: Result, entries: Entries, targets: np.ndarray) -> Solved:
    """The exact fit; where too few entries leave a choice, the smallest row of U."""
    features = model.V.conj() * model.s.astype(float)
    rows_of_u = np.zeros((len(entries), model.rank), np.result_type(features, targets))
    for rows, numbers in entries.batches(model.rank):
        f = gather(features, np.where(numbers < 0, -1, entries.cols[numbers]))
        inverse = np.linalg.pinv(f, rtol=1e-12)
        rows_of_u[rows] = (inverse @ gather(targets, numbers)[..., None])[..., 0]
    return Solved(rows_of_u * model.s, np.zeros(len(entries)))


def _ridge(model: Result, entries: Entries, targets: np.ndarray) -> Solved:
    """A Gaussian prior like the fitted rows, and noise like the fit's error."""
    assert model.row_counts is not None
    error = model.details.get("holdout_rmse") or model.details.get("train_rmse")
    spread = model.data.get("std") or 1.0
    unit = max(spread if error is None else error, spread * _LEAST_NOISE**0.5)
    root = np.sqrt(model.shape[1])
    features = np.column_stack([model.V.conj() * root, np.ones(model.shape[1])])
    fitted = np.flatnonzero(model.row_counts)
    fitted = fitted[:: 1 + len(fitted) // 50_000]
    factors = gather(model.U, fitted) * (model.s / root)
    rows = np.column_stack([factors, model.row_bias[fitted]]) / unit
    strength = np.average(np.abs(features) ** 2, axis=0, weights=model.col_counts)
    prior_mean, prior_variance = _prior(rows, model.row_counts[fitted, None] * strength)
    means, _ = _posterior(entries, targets / unit, features, prior_mean, prior_variance)
    return Solved(means[:, :-1] * (unit * root), means[:, -1] * unit)


def _prior(rows: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of true rows, from estimates made with this precision each.

    The estimates were shrunk, so their spread lacks the variance that each one has left.
    """
    mean, spread = rows.mean(axis=0), rows.var(axis=0)
    variance = spread
    for _ in range(20):
        variance = spread + np.mean(variance / (1 + evidence * variance), axis=0)
    return mean, variance
