"""The state of a `bayes` fit, and adding and removing its components."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.linalg import Factored
from bigrank.model import SidePosterior
from bigrank.sampling.view import table
from bigrank.solver.base import State


@dataclass(frozen=True, eq=False)
class Side:
    """A table of (factors, bias, variances of both) for each line, and their Gaussian prior."""

    table: np.ndarray
    prior_mean: np.ndarray
    prior_variance: np.ndarray
    # The share of each prior variance that lies between the lines' means.
    explained: np.ndarray

    @classmethod
    def of(cls, beliefs: SidePosterior, dtype: np.dtype) -> "Side":
        spread = np.maximum(1 - beliefs.variance.mean(axis=0) / beliefs.prior_variance, 0)
        packed = table(dtype, beliefs.mean, beliefs.variance)
        return cls(packed, beliefs.prior_mean, beliefs.prior_variance, spread)

    def beliefs(self) -> SidePosterior:
        d = len(self.prior_mean)
        mean, variance = self.table[:, :d], self.table[:, d : 2 * d]
        return SidePosterior(mean, variance, self.prior_mean, self.prior_variance)

    def moved(self, drift: np.ndarray | None) -> "Side":
        if drift is None:
            return self
        packed = table(self.table.dtype, self.table)
        packed[:, : drift.shape[1]] += drift
        return replace(self, table=packed)

    def rebuilt(self, kept: np.ndarray, new: np.ndarray, prior_variance: float) -> "Side":
        """The components `kept`, then the columns of `new`, then the bias."""
        old, picked = self.beliefs(), [*kept, -1]

        def spliced(array: np.ndarray, middle: Any) -> np.ndarray:
            return np.insert(array[..., picked], [len(kept)] * new.shape[1], middle, axis=-1)

        packed = table(self.table.dtype, spliced(old.mean, new), spliced(old.variance, 0))
        priors = spliced(old.prior_mean, 0), spliced(old.prior_variance, prior_variance)
        return Side(packed, *priors, spliced(self.explained, 1))


@dataclass(frozen=True, kw_only=True, eq=False)
class BayesState(State):
    # Before the first sweep, the rows have a prior and no table.
    rows: Side
    cols: Side
    noise: float
    # The sweeps since components were last added, and the noise variance then.
    age: int = 0
    seeded_noise: float = 1.0
    # The rank to which the next step first adds components.
    wanted: int | None = None
    # What the next sweep adds to the columns' factors before it solves the rows.
    drift: np.ndarray | None = None

    @property
    def strength(self) -> np.ndarray:
        return np.sqrt(self.rows.explained * self.cols.explained)[:-1]


def extended(state: BayesState, kept: np.ndarray, V: np.ndarray, variance: float) -> BayesState:
    rows = replace(state.rows, table=state.rows.table[:0]).rebuilt(kept, V[:0], variance)
    cols = state.cols.rebuilt(kept, V, variance)
    return replace(state, rows=rows, cols=cols, age=0, wanted=None, drift=None)


def silenced(state: BayesState, components: np.ndarray) -> BayesState:
    """The columns' means of these components at zero, where the next sweep leaves them."""
    cols, which = state.cols, np.flatnonzero(components)
    packed, mean = table(cols.table.dtype, cols.table), cols.prior_mean.copy()
    packed[:, which] = mean[which] = 0
    row_mean = state.rows.prior_mean.copy()
    row_mean[which] = 0
    return replace(
        state,
        cols=replace(cols, table=packed, prior_mean=mean),
        rows=replace(state.rows, prior_mean=row_mean),
        drift=None,
    )


def whole(state: BayesState) -> Factored:
    """(u, a, 1) . (v, 1, b)"""
    left, right = state.rows.beliefs().mean, state.cols.beliefs().mean
    return Factored.product(np.insert(left, left.shape[1], 1, 1), np.insert(right, -1, 1, 1))


def centred(
    own: SidePosterior, other: SidePosterior, alive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    dtype = own.mean.dtype
    weights = np.append(other.prior_mean[:-1], 1)
    bias = own.mean @ weights.astype(dtype) - dtype.type(own.prior_mean @ weights)
    factors = own.mean[:, :-1].compress(alive, axis=1)
    factors -= own.prior_mean[:-1][alive].astype(dtype)
    return factors, bias
