"""From a model's own variances to those of its errors on hidden cells."""

import math
from dataclasses import dataclass

import numpy as np

# Intervals of this many standard deviations hold this share of the hidden cells.
_WIDTH, _COVERED = 1.6449, 0.9
# Cells in blocks are far from independent, so they count as at most so many. The prior of no
# change is worth so many of those, and that of a column's own factor so many cells.
_MOST_CELLS, _PRIOR, _COLUMN_PRIOR = 2000, 40, 30
# A squared error counts as at most so many variances.
_CAP = 16
# An outlier's is so many times the median: five standard deviations.
_OUTLYING = 55


@dataclass(frozen=True, eq=False)
class Calibration:
    """The logarithm of a variance is the first feature, plus a regression on the others.

    Those are held within the range that hidden cells had. `columns` adds each column's own term,
    or if it has one number, that of all.
    """

    slopes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(
        cls, errors: np.ndarray, features: np.ndarray, cols: np.ndarray, n: int, robust: bool
    ) -> "Calibration":
        """For errors in these of `n` columns. If `robust`, those of outliers do not count."""
        squares = np.square(errors / np.exp(features[0] / 2))
        if robust:
            kept = squares <= _OUTLYING * np.median(squares)
            squares, features, cols = squares[kept], features[:, kept], cols[kept]
        low, high = np.quantile(features[1:], [0.001, 0.999], axis=1)[..., None]
        given = np.clip(features[1:], low, high)
        slopes = _slopes(squares, given)
        squares /= np.exp(slopes @ given)
        capped = np.minimum(squares / _unit(squares), _CAP)
        sums = np.bincount(cols, capped / (capped.mean() or 1), n)
        columns = (sums + _COLUMN_PRIOR) / (np.bincount(cols, minlength=n) + _COLUMN_PRIOR)
        return cls(slopes, low, high, np.log(columns * _unit(squares / columns[cols])))

    @classmethod
    def none(cls) -> "Calibration":
        """The model's own variances, where there are too few cells to hide any."""
        return cls(np.zeros(0), np.zeros((0, 1)), np.zeros((0, 1)), np.zeros(1))

    def variances(self, features: np.ndarray, cols: np.ndarray) -> np.ndarray:
        given = np.clip(features[1 : 1 + len(self.slopes)], self.low, self.high)
        return np.exp(features[0] + self.slopes @ given + self.columns.take(cols, mode="clip"))


def _unit(squares: np.ndarray) -> float:
    """The variance whose intervals would cover a new error as often as they should."""
    place = math.ceil((len(squares) + 1) * _COVERED) - 1
    if place >= len(squares):
        return max(float(squares.max()) / _WIDTH**2, 1.0)
    return max(float(np.partition(squares, place)[place]) / _WIDTH**2, 1e-30)


def _slopes(squares: np.ndarray, features: np.ndarray) -> np.ndarray:
    """A gamma regression with a logarithmic link, by Fisher scoring."""
    centred = features - features.mean(axis=1, keepdims=True)
    penalty = _PRIOR / min(len(squares), _MOST_CELLS) * (centred.var(axis=1) + 0.05)
    information, slopes = centred @ centred.T / len(squares) + np.diag(penalty), 0 * penalty
    for _ in range(30):
        ratios = squares / np.exp(slopes @ centred)
        ratios = np.minimum(ratios / _unit(ratios), _CAP)
        score = centred @ ratios / (ratios.sum() or 1) - penalty * slopes
        slopes += 0.5 * np.linalg.solve(information, score)
    return slopes
