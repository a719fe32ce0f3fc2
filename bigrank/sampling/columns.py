"""What a table's columns hold, and the units in which they are alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import Entries
from bigrank.store import COLS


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


def _pooled(estimates: np.ndarray, doubts: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Empirical Bayes, for estimates with these variances."""
    if not known.any():
        return estimates
    centre = estimates[known].mean()
    between = max(estimates[known].var() - doubts[known].mean(), 0.0)
    return np.where(known, estimates + (centre - estimates) * doubts / (between + doubts), centre)


def describe_columns(data: Sampling) -> Columns:
    """Two passes over real entries, so that no variance is a difference of large sums."""
    n = data.shape[1]
    sums, ends, second = np.zeros((2, n)), np.full((2, n), np.inf), np.zeros((3, n))
    for lines, (part, least) in data.run(COLS, _first_pass, None):
        sums[:, lines] += part
        ends[:, lines] = np.minimum(ends[:, lines], least)
    count, low, high = sums[0], ends[0], -ends[1]
    mean = sums[1] / np.maximum(count, 1)
    for lines, part in data.run(COLS, _second_pass, np.column_stack([mean, low, high])):
        second[:, lines] += part
    return Columns(count, mean, second[0] / np.maximum(count - 1, 1), low, high, *second[1:])


def _reduced(entries: Entries, how: np.ufunc, empty: float, *terms: np.ndarray) -> np.ndarray:
    filled = np.diff(entries.offsets) > 0
    out = np.full((len(terms), len(filled)), empty)
    for result, term in zip(out, terms, strict=True):
        result[filled] = how.reduceat(term, entries.offsets[:-1][filled], dtype=float)
    return out


def _first_pass(entries: Entries, _: None) -> Any:
    (sums,), (low,), (high,) = (
        _reduced(entries, how, empty, entries.values)
        for how, empty in ((np.add, 0.0), (np.minimum, np.inf), (np.maximum, -np.inf))
    )
    return np.array([np.diff(entries.offsets), sums]), np.array([low, -high])


def _second_pass(entries: Entries, own: np.ndarray) -> np.ndarray:
    values, lengths = entries.values, np.diff(entries.offsets)
    at_ends = [values == np.repeat(end, lengths) for end in own.T[1:]]
    squares = np.repeat(own[:, 0], lengths)
    np.square(np.subtract(values, squares, out=squares), out=squares)
    return _reduced(entries, np.add, 0.0, squares, *at_ends)
