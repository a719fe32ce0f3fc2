"""New rows from their entries, by the half-sweep of a fit with the model's columns fixed."""

from typing import Protocol

import numpy as np

from bigrank.factorize.priors import IndependentPrior
from bigrank.factorize.regression import Factors, Regression, solve_lines
from bigrank.factorize.row_solvers import LeastNorm
from bigrank.kernels.tiles import AHEAD
from bigrank.model import Lines, Result
from bigrank.model.placing import Solved
from bigrank.sampling.entries import Entries
from bigrank.serve.predicting import gather, pieces
from bigrank.serve.prepared import prepared_for
from bigrank.serve.solving_bayes import LEAST_NOISE, BayesRows
from bigrank.serve.solving_implicit import ImplicitRows


class _Solver(Protocol):
    def __call__(self, entries: Entries, cols: np.ndarray, rows: np.ndarray | None) -> Solved:
        """The entries' indices count within `cols`, which are positions in the model or -1."""


def fold_rows(
    model: Result,
    offsets: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray | None = None,
    rows: np.ndarray | None = None,
) -> Solved:
    """Row i has the `values` from `offsets[i]` to `offsets[i + 1]`, in those positions of `cols`.

    Only a model with a posterior takes entries in column -1, which is any unknown one. After the
    first call for a model, a few entries cost nothing that grows with its size. `weights` are in
    units of the fit's mean weight. Rows that are to join the model give their positions in it, or
    -1, as `rows`.
    """
    solve = prepared_for(model).once(_solver_of)
    indices, n = np.zeros(len(cols) + AHEAD, np.uint32), model.shape[1]
    if 0 < len(cols) <= n:
        indices[: len(cols)], cols = np.arange(len(cols)), cols.astype(np.int64, copy=False)
    else:
        indices[: len(cols)], cols = cols + 1, np.arange(-1, n)
    fields = {"value": values.astype(complex if model.is_complex else float)}
    fields |= {} if weights is None else {"weight": weights.astype(float)}
    return solve(Entries(0, offsets, indices, fields), cols, rows)


def _solver_of(model: Result) -> _Solver:
    if model.implicit:
        solve = ImplicitRows(model)
        return lambda entries, cols, rows: Solved(solve(entries, cols), np.zeros(entries.lines))
    if model.posterior is not None:
        return BayesRows(model)
    if model.settings.get("exact") or model.rows.counts is None:
        return _LeastSquares(model)
    return _Ridge(model)


def _residuals(model: Result, entries: Entries, cols: np.ndarray) -> np.ndarray:
    return entries.values - model.mean - gather(model.cols.bias, cols)[entries.picks()]


class _LeastSquares:
    """The exact fit; where too few entries leave a choice, the smallest row of U."""

    def __init__(self, model: Result) -> None:
        sizes = np.maximum(model.s / (model.s.max(initial=0) or 1), 1e-14).astype(float)
        self._regression = Regression(IndependentPrior(0 * sizes, sizes**2), solver=LeastNorm())
        self._model = model

    def __call__(self, entries: Entries, cols: np.ndarray, rows: np.ndarray | None) -> Solved:
        entries = entries.with_values(_residuals(self._model, entries, cols))
        fixed = Factors(self._model.cols.factors.take(cols))
        return Solved(solve_lines(entries, fixed, self._regression).mean, np.zeros(entries.lines))


class _Ridge:
    """A Gaussian prior like the fitted rows, and noise like the fit's error."""

    def __init__(self, model: Result) -> None:
        n, counts = model.shape[1], model.rows.counts
        assert counts is not None
        error = model.details.get("holdout_rmse") or model.details.get("train_rmse")
        spread = model.data.get("std") or 1.0
        self._unit = max(spread if error is None else error, spread * LEAST_NOISE**0.5)
        self._model, self._root = model, np.sqrt(n)
        fitted = _sample(counts, 50_000)
        factors = gather(model.rows.factors, fitted) * (model.s / self._root)
        rows = np.column_stack([factors, model.rows.bias.take(fitted)]) / self._unit
        squares, total = np.zeros(model.rank + 1), 0.0
        for piece in pieces(n, model.rank + 1, 2**20):
            cols, given = np.arange(*piece.indices(n)), model.cols.counts
            weights = np.ones(len(cols)) if given is None else gather(given, cols)
            squares += weights @ np.abs(self._features(cols)) ** 2
            total += weights.sum()
        evidence = counts.take(fitted)[:, None] * (squares / total)
        self._regression = Regression(IndependentPrior(*_prior(rows, evidence)))

    def _features(self, cols: np.ndarray) -> np.ndarray:
        factors = gather(self._model.cols.factors, cols)
        return np.column_stack([factors * self._root, np.ones(len(cols))])

    def __call__(self, entries: Entries, cols: np.ndarray, rows: np.ndarray | None) -> Solved:
        entries = entries.with_values(_residuals(self._model, entries, cols) / self._unit)
        means = solve_lines(entries, Factors(self._features(cols)), self._regression).mean
        return Solved(means[:, :-1] * (self._unit * self._root), means[:, -1] * self._unit)


def _sample(counts: Lines, most: int) -> np.ndarray:
    """Evenly spaced lines of those that have entries."""
    step = 1 + sum(map(np.count_nonzero, counts.spans())) // most
    parts, first, before = [], 0, 0
    for span in counts.spans():
        fitted = np.flatnonzero(span)
        parts.append(first + fitted[-before % step :: step])
        first, before = first + len(span), before + len(fitted)
    return np.concatenate(parts)


def _prior(rows: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of true rows, from estimates made with this precision each.

    The estimates were shrunk, so their spread lacks the variance that each one has left.
    """
    mean, spread = rows.mean(axis=0), rows.var(axis=0)
    variance = spread
    for _ in range(20):
        variance = spread + np.mean(variance / (1 + evidence * variance), axis=0)
    return mean, variance
