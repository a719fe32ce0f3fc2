"""The gaps of ordered records, as the least of a quadratic form that is nearly one of series."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from bigrank.impute.filling.prediction import NARROW
from bigrank.kernels import chains

# Conjugate gradients stop when the squared error is this share of the posterior variance.
_TOLERANCE, _MOST_STEPS = 1e-4, 200
# A cell is an outlier if all others miss it by so many of its series' standard deviations.
_OUTLYING, _ROUNDS = 5.0, 4
# A gap's surroundings are so many records.
_NEARBY = 13

Pick = Callable[[np.ndarray], np.ndarray]


class Chain:
    """Records x series under a Gaussian prior, whose precision is `bands` less a low-rank part.

    `bands` is that of each series' own process. Solving by it alone is the preconditioner.
    """

    least_roughness = 0.0

    def __init__(self, gaps: np.ndarray, bands: np.ndarray) -> None:
        self.gaps, self.bands, self.dtype = gaps, np.ascontiguousarray(bands), bands.dtype
        self._factors = np.zeros((len(gaps), 3, gaps.shape[1]), self.dtype)
        chains.factor(self._factors, self.bands, gaps)

    def shared(self, cells: np.ndarray) -> np.ndarray:
        """The low-rank part of the precision, times these cells, as a new array."""
        return self._blank()

    def across(self, cells: np.ndarray) -> None:
        """Precondition within each record, in place."""

    def pull(self, cells: np.ndarray) -> np.ndarray:
        """The precision times these cells."""
        out = self.shared(cells)
        chains.add_product(out, self.bands, cells)
        return out

    def _precondition(self, cells: np.ndarray) -> np.ndarray:
        chains.solve_lower(cells, self._factors)
        self.across(cells)
        chains.solve_upper(cells, self._factors)
        return cells

    def interpolated(self, cells: np.ndarray) -> np.ndarray:
        """With each series' gaps filled from that series alone."""
        known, pull = np.where(self.gaps, 0, cells).astype(self.dtype), self._blank()
        chains.add_product(pull, self.bands, known)
        chains.solve_lower(pull, self._factors)
        chains.solve_upper(pull, self._factors)
        return np.subtract(known, pull, out=known)

    def solve(self, filled: np.ndarray, most: int = _MOST_STEPS) -> np.ndarray:
        """Move the fills to their expected values, in place, in at `most` so many steps."""
        residual = self.pull(filled)
        residual *= self.gaps
        direction = self._precondition(residual.copy())
        size, enough = _dot(residual, direction), _TOLERANCE * np.count_nonzero(self.gaps)
        for step in range(most):
            if size <= enough * (step > 0):
                break
            change = self.pull(direction)
            change *= self.gaps
            length = size / _dot(direction, change)
            residual -= np.multiply(change, length, out=change)
            filled -= np.multiply(direction, length, out=change)
            change[:] = residual
            size, before = _dot(residual, self._precondition(change)), size
            direction *= size / before
            direction += change
        return filled

    def surprises(self, filled: np.ndarray) -> np.ndarray:
        """By how much all other cells miss each observed one, in about its standard deviations."""
        return abs(self.pull(filled)) * ~self.gaps / np.sqrt(self.bands[:, :1])

    def outliers(self, filled: np.ndarray) -> np.ndarray:
        """Of those that stand out, the worst in their record and among their neighbours."""
        surprises = self.surprises(filled)
        seen = np.count_nonzero(~self.gaps, axis=0)
        at = len(filled) - 1 - np.outer([0.25, 0.1], seen).astype(int)
        # The second is for a series that mostly stands still, as sunshine does at night.
        units = np.max(np.take_along_axis(np.sort(surprises, axis=0), at, 0) / [[1.15], [5]], 0)
        surprises /= np.maximum(units, max(float(np.median(units)) / 4, 1e-30))
        worst = surprises.max(axis=1, keepdims=True) * (1 if len(seen) <= NARROW else 0.3)
        least = np.maximum(maximum_filter1d(surprises, 5, axis=0), np.maximum(worst, _OUTLYING))
        return surprises >= least

    def features(
        self, filled: np.ndarray, across: np.ndarray, scales: np.ndarray, pick: Pick
    ) -> np.ndarray:
        """For the cells that `pick` takes: their variance, its parts, and their series' roughness.

        `across` is what the unknown factors multiply a variance by, and `scales` are the series'.
        """

        def logs(part: np.ndarray) -> np.ndarray:
            return np.log(pick(np.broadcast_to(part, self.gaps.shape)))

        seen = (~self.gaps).astype(self.dtype)
        squares = np.square(self.surprises(filled)) + self.least_roughness * seen
        typical = max(float(squares.sum()), 1e-30) / max(float(seen.sum()), 1)
        rough = (squares.sum(axis=0) + typical) / (seen.sum(axis=0) + 1)
        squares, seen = (uniform_filter1d(each, _NEARBY, axis=0) for each in (squares, seen))
        nearby = logs((np.maximum(squares, 0) / rough + 1 / _NEARBY) / (seen + 1 / _NEARBY))
        del squares, seen
        along, across = logs(np.maximum(self.variances(), 1e-30)), logs(across)
        stretch = along + np.log(np.median(self.bands[:, 0]))
        parts = stretch, np.maximum(stretch - 2, 0), across, logs(rough), nearby
        return np.array([along + across + 2 * logs(scales), *parts])

    def correlated(self, deviates: np.ndarray) -> np.ndarray:
        """Standard normal numbers that are independent along each series, as its errors are not."""
        deviates = np.ascontiguousarray(deviates, self.dtype)
        chains.solve_upper(deviates, self._factors)
        return deviates / np.sqrt(np.maximum(self.variances(), 1e-30))

    def variances(self) -> np.ndarray:
        """Of each gap, given its own series alone."""
        out = self._blank()
        chains.invert_diagonal(out, self._factors)
        return out

    def _blank(self) -> np.ndarray:
        return np.zeros(self.gaps.shape, self.dtype)


Kind = TypeVar("Kind", bound=Chain)


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.einsum("tj,tj->t", a, b).sum(dtype=float))


def solved(
    chain_of: Callable[[np.ndarray], Kind], cells: np.ndarray, robust: bool
) -> tuple[Kind, np.ndarray]:
    """The chain of the gaps, and of any outliers if it is `robust`; and the filled cells."""
    gaps = np.isnan(cells)
    for left in range(_ROUNDS * robust, -1, -1):
        chain = chain_of(gaps)
        filled = chain.solve(chain.interpolated(cells))
        if not left or not (outliers := chain.outliers(filled)).any():
            break
        gaps = gaps | outliers
    return chain, filled
