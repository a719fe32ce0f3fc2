"""Priors: the regularisation of each coordinate of a line, and the mean that it pulls towards."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

# A regularisation that holds a coordinate at zero.
FIXED = 1e30


class Moments(NamedTuple):
    """What a half-sweep found, over the lines that have entries."""

    # The squared error at the posterior means, and what the variances add to it in expectation.
    error: float
    spread: float
    # For each coordinate: the average of the posterior means, their squares and the variances.
    mean: np.ndarray
    square: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, totals: np.ndarray) -> "Moments":
        """From the totals of `kernels.regression`."""
        means = totals[3:].reshape(3, -1) / max(totals[0], 1)
        return cls(float(totals[1]), float(totals[2]), *means)


class Prior(Protocol):
    def terms(self, noise: float) -> tuple[Any, Any]:
        """The regularisation and the mean: a number each, or one for each coordinate."""


@dataclass(frozen=True)
class Ridge:
    regularisation: float

    def terms(self, noise: float) -> tuple[float, float]:
        return self.regularisation, 0.0


@dataclass(frozen=True)
class FrequencyRidge(Ridge):
    """With `per_weight` more for each unit of weight among a line's entries."""

    per_weight: float


@dataclass(frozen=True, eq=False)
class IndependentPrior:
    """A Gaussian for each coordinate."""

    mean: np.ndarray
    variance: np.ndarray

    def terms(self, noise: float) -> tuple[np.ndarray, np.ndarray]:
        variance = np.maximum(self.variance.astype(float), 1 / FIXED)
        return np.minimum(noise / variance, FIXED), self.mean


@dataclass(frozen=True, eq=False)
class LearnedPrior(IndependentPrior):
    """Automatic relevance determination (ARD), over the factors and then the bias."""

    # The share of each variance that lies between the lines' posterior means.
    explained: np.ndarray
    # The user's regularisation of the factors, in place of the learned one.
    regularisation: float | None = None
    # An exact fit has no biases, and no means, which would act as biases.
    biased: bool = True

    def terms(self, noise: float) -> tuple[np.ndarray, np.ndarray]:
        regularisation, mean = super().terms(noise)
        if self.regularisation is not None:
            regularisation[:-1] = min(self.regularisation, FIXED)
        if not self.biased:
            regularisation[-1] = FIXED
        return regularisation, mean

    def updated(self, moments: Moments) -> "LearnedPrior":
        """The prior under which the lines' posteriors are likeliest."""
        mean = moments.mean * self.biased
        between = np.maximum(moments.square - mean**2, 0.0)
        variance = np.maximum(between + moments.variance, 1 / FIXED)
        return replace(self, mean=mean, variance=variance, explained=between / variance)
