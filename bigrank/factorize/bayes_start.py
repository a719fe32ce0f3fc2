"""The first state of a `bayes` fit, from nothing or from an earlier model, and new components."""

from dataclasses import replace
from typing import Any

import numpy as np

from bigrank.factorize.bayes_rank import TRIAL_SWEEPS
from bigrank.factorize.bayes_state import ACTIVE, BayesState, LinePosterior, RowRecipe, extended
from bigrank.factorize.bayes_sweep import Sweeps
from bigrank.factorize.priors import LearnedPrior
from bigrank.linalg import Factored, gaussian, right_vectors
from bigrank.linalg.sharded import row_sum, rowwise
from bigrank.sampling.columns import describe_columns
from bigrank.sampling.pattern import Pattern
from bigrank.solver.base import OVERSAMPLING, Solution
from bigrank.solver.posterior import VariationalSide
from bigrank.store import ROWS

# A fit of noisy data starts with at most this many components.
FIRST_RANK = 20
# Below this mean relevance, a warm start loosens the priors less.
_WELL_KNOWN = 0.2


def first_state(solver: Sweeps) -> BayesState:
    rank = solver.most(FIRST_RANK)
    rank = rank if solver.settings.exact else min(rank, FIRST_RANK)
    return (_around_the_means if solver.parts.nonnegative else seeded)(solver, _blank(solver), rank)


def warm_state(solver: Sweeps, earlier: Solution) -> BayesState:
    known, parts, data = earlier.posterior, solver.parts, solver.data
    if parts.nonnegative and (known is None or parts.units or not known.nonnegative):
        return first_state(solver)
    if known is None or not known.noise or parts.units or known.nonnegative != parts.nonnegative:
        X = earlier.X.truncate(solver.most(earlier.X.rank))
        V = X.V * np.sqrt(X.s * (X.shape[1] / X.shape[0]) ** 0.5)
        if parts.units:
            V = V / parts.units.spread[:, None]
            V = np.linalg.qr(V).Q * (0.3 * len(V) ** 0.5)
        state = extended(_blank(solver), np.arange(0), V, 0.1)
        return seeded(solver, state, solver.most(X.rank or FIRST_RANK))
    level = known.cols.level[:, None] if parts.has_levels and known.cols.level is not None else None
    given = known.cols.mean, known.cols.variance, level
    state = replace(
        _blank(solver),
        cols=LinePosterior(*(part if part is None else part.astype(data.dtype) for part in given)),
        row_prior=_prior_of(known.rows),
        col_prior=_prior_of(known.cols),
        error=known.noise * data.count,
        noise=known.noise,
        age=TRIAL_SWEEPS,
        seeded_noise=known.noise,
        # A search has had its say on more components, and looser priors flatter those it kept.
        grows=parts.exact or known.cols.mean.shape[1] <= FIRST_RANK,
    )
    products = solver.design.later_products(data, state, known.rows.mean)()
    state = _loosened(solver.design.fitted(state, state, products))
    recipe = RowRecipe(state.cols, None, state.row_prior, state.noise, state.pattern)
    state = replace(state, rows=recipe)
    most = solver.most(solver.settings.rank_limit)
    return state if len(state.relevance) <= most else replace(state, wanted=most)


def _loosened(state: BayesState) -> BayesState:
    """With up to twice the prior variance for a weak component, so that more entries can raise it.

    Sweeps shrink it much faster than they let it grow, so a chain of warm starts would lose it.
    Where all are weak, looser priors mostly raise the noise, which takes many sweeps to fall again.
    """
    relevance = state.relevance
    share = min(1, relevance.sum() / max(len(relevance), 1) / _WELL_KNOWN)
    widths = np.append(1 + share * (1 - relevance), 1)
    rows, cols = (replace(prior, variance=prior.variance * widths) for prior in state.priors)
    return replace(state, row_prior=rows, col_prior=cols)


def seeded(solver: Sweeps, state: BayesState, rank: int) -> BayesState:
    """The most relevant active components, and new ones up to `rank` from the residual."""
    kept = np.argsort(-state.relevance, kind="stable")[:rank]
    kept = kept[state.relevance[kept] > ACTIVE]
    noise, V = 1.0 if state.rows is None else state.noise, solver.zero().V
    if (count := rank - len(kept)) > 0:
        X = solver.zero() if state.rows is None else _whole(solver.rows(state).mean, state.cols)
        V = _directions(solver, state, X, count) * noise**0.25
    V = np.maximum(V, 0) if solver.parts.nonnegative else V
    return replace(extended(state, kept, V, 0.1 * noise**0.5), seeded_noise=noise)


def _directions(solver: Sweeps, state: BayesState, X: Factored, count: int) -> np.ndarray:
    """The leading right vectors of the residual, at the size of new components."""
    data = solver.data if state.cols.mean.dtype == solver.data.dtype else solver.data_for(state)
    sketch = gaussian(data.shape[1], count + OVERSAMPLING, data.dtype, solver.settings.seed)
    s, V = right_vectors(data.residual(X), sketch)
    return V[:, :count] * (0.3 * len(V) ** 0.5 * s[:count] / (s[0] or 1))


def _around_the_means(solver: Sweeps, state: BayesState, rank: int) -> BayesState:
    """Non-negative components, which share the columns' means and differ as the residual does."""
    data, means = solver.data, np.maximum(describe_columns(solver.data).units()[0], 0)
    ones = rowwise(_ones, (1,), data.dtype, [data.counts(ROWS)], data.dtype)
    V = _directions(solver, state, Factored.product(ones, means[:, None].astype(data.dtype)), rank)
    size = max(float(means.mean()) / rank, 1e-6) ** 0.5
    state = extended(state, np.arange(0), np.maximum(V + means[:, None] / rank / size, 0), 0.1)
    prior = replace(state.row_prior, mean=np.append(np.full(V.shape[1], size), 0))
    return replace(state, row_prior=prior, col_prior=prior)


def _ones(counts: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ones((len(counts), 1), dtype)


def _blank(solver: Sweeps) -> BayesState:
    data, prior = solver.data, LearnedPrior(np.zeros(1), np.full(1, 0.2), np.ones(1))
    return BayesState(
        rows=None,
        cols=LinePosterior(*np.zeros((2, data.shape[1], 1), data.dtype)),
        row_prior=prior,
        col_prior=prior,
        noise=0.5,
        error=float(data.count),
        pattern=Pattern.of(data, solver.settings.seed) if solver.parts.has_pattern else None,
        pattern_on_trial=solver.parts.has_pattern,
        standardised=solver.parts.units is not None,
    )


def _prior_of(side: VariationalSide) -> LearnedPrior:
    average = row_sum(_column_sums, [side.variance])() / len(side.variance)
    explained = np.maximum(1 - average / side.prior_variance, 0)
    return LearnedPrior(side.prior_mean, side.prior_variance, explained)


def _column_sums(array: np.ndarray) -> np.ndarray:
    return array.sum(axis=0, dtype=float)


def _whole(rows: Any, cols: LinePosterior) -> Factored:
    """(u, a, 1) . (v, 1, b)"""
    width = rows.shape[1]
    left = rowwise(np.insert, (width + 1,), rows.dtype, [rows], width, 1, 1)
    return Factored.product(left, np.insert(cols.mean, -1, 1, 1))
