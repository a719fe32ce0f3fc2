"""New rows from their entries, with a model's columns fixed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bigrank.model.predicting import gather, informed, pieces

if TYPE_CHECKING:
    from bigrank.model.model import Model
    from bigrank.model.posterior import Posterior

# Numbers in one batch of rows' features.
_BATCH = 2**19
# The weakest and the strongest penalty, against features of order one.
_PENALTIES = (1e-12, 1e30)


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
    beliefs: tuple[np.ndarray, np.ndarray] | None = None


def solve_rows(model: Model, entries: Entries) -> Solved:
    if model.posterior is not None:
        return _bayes(model, model.posterior, entries)
    targets = entries.values.astype(np.result_type(entries.values, float))
    targets = targets - model.mean - model.col_bias[entries.cols]
    if model.settings.get("exact") or model.row_counts is None:
        return _least_squares(model, entries, targets)
    return _ridge(model, entries, targets)


def _posterior_means(
    entries: Entries,
    targets: np.ndarray,
    features: np.ndarray,
    variances: np.ndarray | None,
    prior_mean: np.ndarray,
    penalty: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each row solve H x = sum(t f) + penalty * prior_mean, and return x and diag(H).

    H = sum(f f') + diag(sum(variances) + penalty), over the columns of the row's entries.
    """
    width = len(penalty)
    means = np.tile(prior_mean.astype(np.result_type(features, targets)), (len(entries), 1))
    diagonals = np.tile(penalty, (len(entries), 1))
    for rows, numbers in entries.batches(width):
        cols = np.where(numbers < 0, -1, entries.cols[numbers])
        f = gather(features, cols)
        adjoint = f.conj().mT
        extra = penalty if variances is None else penalty + gather(variances, cols).sum(axis=1)
        gram = adjoint @ f + extra[..., None] * np.eye(width)
        right = adjoint @ gather(targets, numbers)[..., None] + (penalty * prior_mean)[:, None]
        means[rows] = np.linalg.solve(gram, right)[..., 0]
        diagonals[rows] = np.diagonal(gram, axis1=1, axis2=2).real
    return means, diagonals


def _penalty(noise: float, prior_variance: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        ratio = np.where(prior_variance > 0, noise / prior_variance.astype(float), np.inf)
    return ratio.clip(*_PENALTIES)


def _bayes(model: Model, posterior: Posterior, entries: Entries) -> Solved:
    """The row update of the fit itself, under the prior and the noise that it learned."""
    prior, cols = posterior.rows, posterior.cols
    features, variances = cols.mean.astype(float), cols.variance.astype(float)
    features[:, -1], variances[:, -1] = 1, 0
    targets = (entries.values.astype(float) - posterior.offset) / (posterior.scale or 1)
    targets -= cols.mean[entries.cols, -1]
    penalty = _penalty(posterior.noise, prior.prior_variance)
    means, diagonals = _posterior_means(
        entries, targets, features, variances, prior.prior_mean, penalty
    )
    # An unknown row is the prior, so a row adds (x - prior) . f to an unknown row's prediction:
    # as a bias for the f of an unknown column, and as factors for the rest of f.
    moved = posterior.scale * (means - prior.prior_mean)
    unknown = np.append(cols.prior_mean[:-1], 1)
    basis = gather(model.V, informed(np.arange(model.shape[1]), model.col_counts))
    factors = moved @ ((features - unknown).T @ basis)
    return Solved(factors, moved @ unknown, (means, posterior.noise / diagonals))


def _least_squares(model: Model, entries: Entries, targets: np.ndarray) -> Solved:
    """The exact fit; where too few entries leave a choice, the smallest row of U."""
    features = model.V.conj() * model.s.astype(float)
    rows_of_u = np.zeros((len(entries), model.rank), np.result_type(features, targets))
    for rows, numbers in entries.batches(model.rank):
        f = gather(features, np.where(numbers < 0, -1, entries.cols[numbers]))
        inverse = np.linalg.pinv(f, rtol=1e-12)
        rows_of_u[rows] = (inverse @ gather(targets, numbers)[..., None])[..., 0]
    return Solved(rows_of_u * model.s, np.zeros(len(entries)))


def _ridge(model: Model, entries: Entries, targets: np.ndarray) -> Solved:
    """A Gaussian prior like the fitted rows, and noise like the fit's error."""
    assert model.row_counts is not None
    error = model.details.get("holdout_rmse") or model.details.get("train_rmse")
    unit = float(error or model.data.get("std") or 1)
    root = np.sqrt(model.shape[1])
    features = np.column_stack([model.V.conj() * root, np.ones(model.shape[1])])
    fitted = np.flatnonzero(model.row_counts)
    fitted = fitted[:: 1 + len(fitted) // 50_000]
    factors = gather(model.U, fitted) * (model.s / root)
    rows = np.column_stack([factors, model.row_bias[fitted]]) / unit
    strength = np.average(np.abs(features) ** 2, axis=0, weights=model.col_counts)
    prior_mean, prior_variance = _prior(rows, model.row_counts[fitted, None] * strength)
    penalty = _penalty(1, prior_variance)
    means, _ = _posterior_means(entries, targets / unit, features, None, prior_mean, penalty)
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
