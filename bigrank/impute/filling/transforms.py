"""Logarithms and square roots of columns: which to try, and the way there and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.impute.filling.samples import Sample
from bigrank.sampling.columns import Columns

NONE, LOG, SQRT = 0, 1, 2
_NAMES = {"log": LOG, "sqrt": SQRT}
# A column is skewed from this coefficient on, beyond two standard errors; or from twice that if its
# values span so many multiples. This share of the columns must be so, or chance would do it.
_SKEWED, _SPAN, _SHARE = 0.5, 100, 0.03


@dataclass(frozen=True, eq=False)
class Transform:
    """For each column its kind and its observed range; or one of each, for all columns."""

    kinds: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def none(cls) -> "Transform":
        return cls(np.zeros(1, np.int8), np.zeros(1), np.zeros(1))

    @property
    def changes(self) -> bool:
        return bool(self.kinds.any())

    def _at(self, cols: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
        cols = np.arange(shape[-1]) if cols is None else cols
        parts = self.kinds, self.low, self.high
        return [np.broadcast_to(part.take(cols, mode="clip"), shape) for part in parts]

    def forward(self, values: np.ndarray, cols: np.ndarray | None = None) -> np.ndarray:
        """Of values in these columns, or of whole rows. New rows may have any sign."""
        if not self.changes:
            return values
        (kinds, low, _), out = self._at(cols, values.shape), values.astype(float)
        np.log(np.where(values <= 0, low / 2, values), out=out, where=kinds == LOG)
        np.sqrt(np.maximum(values, 0), out=out, where=kinds == SQRT)
        return out

    def units(self, centre: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """About what becomes of each column's centre and spread."""
        centre = np.where(self.kinds > 0, np.maximum(centre, self.low), centre)
        moved = self.forward(centre)
        return moved, np.where(self.kinds > 0, self.forward(centre + spread) - moved, spread)

    def moments(
        self, mean: np.ndarray, variance: np.ndarray | float, cols: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of values whose transforms are Gaussian.

        A wide Gaussian's tail would put these beyond any value, so neither passes the greatest.
        """
        kinds, _, high = self._at(cols, mean.shape)
        variance = np.broadcast_to(variance, mean.shape)
        out, std = mean.astype(float), np.sqrt(variance, dtype=float)
        if (at := kinds == LOG).any():
            median, wide = (
                np.exp(np.minimum(mean[at], np.log(high[at]) + 10)),
                np.minimum(variance[at], 50),
            )
            most = np.maximum(median, high[at])
            out[at] = np.minimum(median * np.exp(wide / 2), most)
            std[at] = np.minimum(out[at] * np.sqrt(np.expm1(wide)), most)
        if (at := kinds == SQRT).any():
            root, wide = np.maximum(mean[at], 0), variance[at]
            out[at], std[at] = root**2 + wide, np.sqrt(wide * (4 * root**2 + 2 * wide))
        return out, std

    def named(self, series: int) -> dict[str, list[int]]:
        """The positions of the series of each kind."""
        kinds = np.broadcast_to(self.kinds, series)
        found = {name: np.flatnonzero(kinds == kind).tolist() for name, kind in _NAMES.items()}
        return {name: positions for name, positions in found.items() if positions}


def candidates(asked: str, columns: Columns, sample: Sample) -> list[Transform]:
    """The transforms to choose from, the plainest first."""
    low, high = columns.low, columns.high
    plain, varied = Transform(np.zeros(len(low), np.int8), low, high), high > low
    logs = replace(plain, kinds=(varied & (low > 0)) * np.int8(LOG))
    roots = replace(plain, kinds=(varied & (low >= 0)) * np.int8(SQRT))
    if asked in _NAMES:
        if not (chosen := logs if asked == "log" else roots).changes:
            least = "above 0" if asked == "log" else "at least 0"
            raise InputError(f"transform={asked!r} needs a column whose values are all {least}")
        return [chosen]
    if asked == "none" or not roots.changes:
        return [plain]
    counts, skew = _skewness(plain, columns, sample)
    beyond_chance = skew > _SKEWED + 2 * np.sqrt(6 / counts)
    spanning = (skew > 2 * _SKEWED) & (low > 0) & (high > _SPAN * low)
    skewed = (roots.kinds > 0) & (beyond_chance | spanning)
    if skewed.sum() < _SHARE * len(low):
        return [plain]
    of_logs, of_roots = (abs(_skewness(each, columns, sample)[1]) for each in (logs, roots))
    kinds = (np.where((low > 0) & (of_logs <= of_roots), LOG, SQRT) * skewed).astype(np.int8)
    found = [plain, replace(plain, kinds=kinds)]
    # Products of columns are sums only if every one of them has its logarithm taken.
    if logs.kinds[skewed].any() and (logs.kinds > 0)[kinds != LOG].any():
        found.append(replace(plain, kinds=np.where(logs.kinds, logs.kinds, kinds)))
    return found


def _skewness(
    transform: Transform, columns: Columns, sample: Sample
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's number of values in the sample, and their skewness once transformed."""
    n, centre = len(columns.mean), transform.forward(columns.mean)
    sums = np.zeros((4, n))
    for cols, values in sample():
        deviations = transform.forward(values, cols) - centre[cols]
        squares = np.square(deviations)
        sums += [np.bincount(cols, w, n) for w in (None, deviations, squares, squares * deviations)]
    counts = np.maximum(sums[0], 1)
    first, second, third = sums[1:] / counts
    variance = np.maximum(second - first**2, 1e-200)
    return counts, (third - 3 * first * variance - first**3) / variance**1.5


def advantage(errors: np.ndarray, plain: np.ndarray, robust: bool) -> float:
    """How much better these errors are than the `plain` ones, beyond chance, in logarithms.

    It adds the gain in the typical error, which small values feel, to that in the squared error.
    """
    floor = 1e-3 * max(float(np.median(abs(np.array([errors, plain])), axis=1).min()), 1e-100)
    gains = np.log(abs(plain) + floor) - np.log(abs(errors) + floor)
    squares = 0 if robust else np.log((plain @ plain + floor**2) / (errors @ errors + floor**2))
    return float(gains.mean() + squares - gains.std() / np.sqrt(len(gains)) - 0.01)
