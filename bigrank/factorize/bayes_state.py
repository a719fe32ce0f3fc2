"""The state of a `bayes` fit, and adding and pruning its components."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.factorize.priors import LearnedPrior
from bigrank.factorize.regression import Factors
from bigrank.linalg.tall import by_rows
from bigrank.sampling.pattern import Pattern
from bigrank.solver.base import State

# Below this noise variance, the data is fitted to rounding.
LEAST_NOISE = 1e-14
# Levels of a component's relevance.
ACTIVE, STRONG = 1e-3, 0.25


@dataclass(frozen=True, eq=False)
class LinePosterior:
    """The posterior of each line's factors and then of its bias, as the arrays of `Factors`."""

    mean: Any
    variance: Any
    level: Any = None

    def factors(self, drift: np.ndarray | None = None) -> Factors:
        """With `drift` added to the means of the factors."""
        if drift is None:
            return Factors(self.mean, self.variance, True, self.level)
        mean = np.empty(self.mean.shape, self.mean.dtype)

        def move(rows: slice) -> None:
            mean[rows] = self.mean[rows]
            mean[rows, :-1] += drift[rows]

        by_rows(move, mean)
        return Factors(mean, self.variance, True, self.level)


@dataclass(frozen=True, eq=False)
class RowRecipe:
    """All that the rows' posterior follows from. It is as small as the columns."""

    cols: LinePosterior
    drift: np.ndarray | None
    prior: LearnedPrior
    noise: float
    pattern: Pattern | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class BayesState(State):
    # None before the first sweep. Only a version 1 checkpoint has the posterior itself.
    rows: RowRecipe | LinePosterior | None
    cols: LinePosterior
    row_prior: LearnedPrior
    col_prior: LearnedPrior
    noise: float
    # The sweeps since components were last added, and the noise variance then.
    age: int = 0
    seeded_noise: float = 1.0
    # The rank to which the next step first adds components.
    wanted: int | None = None
    # Whether it adds components while all are well supported.
    grows: bool = True
    # What the next sweep adds to the columns' factors before it solves the rows.
    drift: np.ndarray | None = None
    # None once it has explained nothing. Until its trial, it is in no prior.
    pattern: Pattern | None = None
    pattern_on_trial: bool = False
    # Whether this is a fit of standardised columns.
    standardised: bool = False
    # In the user's units, where `error` is of reweighted entries.
    rmse: float | None = None

    @property
    def tries_pattern(self) -> bool:
        """Not in the first sweep, in which a line's factors still depend on its count."""
        return self.pattern_on_trial and self.age > 0

    @property
    def priors(self) -> tuple[LearnedPrior, LearnedPrior]:
        return self.row_prior, self.col_prior

    @property
    def relevance(self) -> np.ndarray:
        """For each component, the share of its prior variance that the data explains."""
        return np.sqrt(self.row_prior.explained * self.col_prior.explained)[:-1]


def extended(state: BayesState, kept: np.ndarray, V: np.ndarray, variance: float) -> BayesState:
    """With the components `kept`, then new ones whose columns are V, then the bias."""

    def spliced(array: Any, middle: Any) -> Any:
        if array is None:
            return None
        return np.insert(array[..., [*kept, -1]], [len(kept)] * V.shape[1], middle, axis=-1)

    row_prior, col_prior = (
        replace(
            prior,
            mean=spliced(prior.mean, 0),
            variance=spliced(prior.variance, variance),
            explained=spliced(prior.explained, 1),
            coefficients=spliced(prior.coefficients, 0),
            described=spliced(prior.described, 0),
        )
        for prior in state.priors
    )
    variances = state.cols.variance[:, : state.cols.mean.shape[1]]
    cols = LinePosterior(spliced(state.cols.mean, V), spliced(variances, 0), state.cols.level)
    state = replace(state, rows=None, cols=cols, row_prior=row_prior, col_prior=col_prior)
    return replace(state, age=0, wanted=None, drift=None)


def pruned(state: BayesState, components: np.ndarray) -> BayesState:
    """The columns' means of these components at zero, where the next sweep leaves them."""

    def zeroed(means: Any) -> Any:
        return None if means is None else np.where(np.append(components, False), 0, means)

    rows, cols = (
        replace(prior, mean=zeroed(prior.mean), coefficients=zeroed(prior.coefficients))
        for prior in state.priors
    )
    lines = replace(state.cols, mean=zeroed(state.cols.mean))
    return replace(state, cols=lines, row_prior=rows, col_prior=cols, drift=None)


def side_of_version_1(
    table: np.ndarray, prior_mean: np.ndarray, prior_variance: np.ndarray, explained: np.ndarray
) -> tuple[LinePosterior, LearnedPrior]:
    """A version 1 checkpoint has each side as one padded table of means and variances."""
    d = len(prior_mean)
    lines = LinePosterior(table[:, :d], table[:, d : 2 * d])
    return lines, LearnedPrior(prior_mean, prior_variance, explained)


def state_of_version_1(rows: Any, cols: Any, **rest: Any) -> BayesState:
    fitted = rows[0] if len(rows[0].mean) else None
    return BayesState(rows=fitted, cols=cols[0], row_prior=rows[1], col_prior=cols[1], **rest)
