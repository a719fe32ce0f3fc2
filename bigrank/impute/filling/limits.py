"""What a column's fills must keep to: its sign, the ends of its scale, and whole numbers."""

from dataclasses import dataclass

import numpy as np

from bigrank.impute.filling.samples import Sample
from bigrank.sampling.columns import Columns
from bigrank.store import Store

# A column needs this many values to show its own bounds, and this many of them on a bound.
_ENOUGH, _PILED = 20, 3


@dataclass(frozen=True, eq=False)
class Limits:
    """For each column, or one of each for all. A column with no values has NaN for bounds."""

    low: np.ndarray
    high: np.ndarray
    whole: np.ndarray

    @classmethod
    def of(cls, columns: Columns, scale: float, whole: np.ndarray, logs: np.ndarray) -> "Limits":
        """`columns` describes the values over `scale`. `logs` stay above 0 anyway."""
        low = _floor(columns.low, columns.at_low, columns.count)
        low = (
            np.where(logs & (low < columns.low), np.finfo(np.float32).eps * columns.low, low)
            * scale
        )
        high = -_floor(-columns.high, columns.at_high, columns.count) * scale
        return cls(np.where(whole, np.ceil(low), low), np.where(whole, np.floor(high), high), whole)

    def apply(self, fills: np.ndarray) -> np.ndarray:
        """To whole rows, in place."""
        np.clip(fills, self.low, self.high, out=fills)
        if self.whole.any():
            np.rint(fills, out=fills, where=self.whole)
            fills += 0.0  # No fill is -0.
        return fills


def whole_columns(columns: Columns, scale: float, sample: Sample) -> np.ndarray:
    """Those that have only whole numbers."""
    whole = columns.count > 0
    for cols, values in sample():
        whole[cols[values * scale % 1 != 0]] = False
    return whole


def as_one_column(store: Store, scale: float, sample: Sample) -> Columns:
    """All of a store's values over `scale`. Those at either end are counted in the sample."""
    low, high, piled = store.min / scale, store.max / scale, np.zeros(2)
    for _, values in sample():
        piled += np.count_nonzero(values == low), np.count_nonzero(values == high)
    facts = store.entries, store.mean / scale, (store.std / scale) ** 2, low, high, *piled
    return Columns(*np.array(facts, float)[:, None])


def _floor(least: np.ndarray, piled: np.ndarray, count: np.ndarray) -> np.ndarray:
    """A column's least value if values pile up there, or else half of it if none is negative.

    A plain minimum would not do, since the hidden cell may be the smallest. A column with few
    values takes the floor of the whole table.
    """

    def floor(least: np.ndarray, piled: np.ndarray, count: np.ndarray) -> np.ndarray:
        own = np.where(piled >= _PILED, least, np.where(least >= 0, least / 2, -np.inf))
        return np.where(count >= _ENOUGH, own, -np.inf)

    whole = floor(least.min(), piled[least == least.min()].sum(), count.sum())
    return np.where(count >= _ENOUGH, floor(least, piled, count), np.where(count, whole, np.nan))
