"""What a table's columns hold, and the units in which they are alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.sampling.entries import Entries
from bigrank.sampling.operator import Sampling


@dataclass(frozen=True, eq=False)
class Columns:
    """For each column: its entries, their range, and how many lie at either end of it."""

    count: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    low: np.ndarray
    high: np.ndarray
    at_low: np.ndarray
    at_high: np.ndarray

    @property
    def varied(self) -> np.ndarray:
        return (self.high > self.low) & (self.variance > 0)

    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """A centre and a spread for each column.

        Each is drawn towards that of the other columns as far as chance explains their
        differences: hardly at all for age beside income, and far for a film with two ratings.
        """
        varied, seen = self.varied, self.count > 0
        logs = np.log(self.variance, out=np.zeros(len(seen)), where=varied)
        # Twice the variance that Gaussian values would give the logarithm, for heavier tails.
        variance = np.exp(_pooled(logs, 4 / np.maximum(self.count - 1, 1), varied))
        return _pooled(self.mean, variance / np.maximum(self.count, 1), seen), np.sqrt(variance)


def _pooled(estimates: np.ndarray, errors: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Empirical Bayes, for estimates with these variances."""
    if not known.any():
        return estimates
    centre = estimates[known].mean()
    between = max(estimates[known].var() - errors[known].mean(), 0.0)
    return np.where(known, estimates + (centre - estimates) * errors / (between + errors), centre)


def describe_columns(data: Sampling) -> Columns:
    """Two passes over real entries, so that no variance is a difference of large sums."""
    n = data.shape[1]
    first = data.rows.sum(_first_pass, data.entries, n).result()
    count, mean = first.count, first.total / np.maximum(first.count, 1)
    second = data.rows.sum(_second_pass, data.entries, mean, first.low, first.high).result()
    variance = second[0] / np.maximum(count - 1, 1)
    return Columns(count, mean, variance, first.low, first.high, *second[1:])


@dataclass(frozen=True, eq=False)
class _Ranges:
    count: np.ndarray
    total: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __add__(self, other: "_Ranges") -> "_Ranges":
        ends = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return _Ranges(self.count + other.count, self.total + other.total, *ends)


def _first_pass(entries: Entries, n: int) -> _Ranges:
    cols, values = entries.picks(), entries.values
    low, high = np.full(n, np.inf), np.full(n, -np.inf)
    np.minimum.at(low, cols, values)
    np.maximum.at(high, cols, values)
    count = np.bincount(cols, minlength=n).astype(float)
    return _Ranges(count, np.bincount(cols, values, n), low, high)


def _second_pass(entries: Entries, mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> Any:
    cols, values = entries.picks().astype(np.intp), entries.values
    terms = np.square(values - mean[cols]), values == low[cols], values == high[cols]
    return np.array([np.bincount(cols, term, len(mean)) for term in terms], float)
