"""Values far from all the rest, such as -9999 or 1e30 where a file means "missing".

A sample of the entries sets fences, and the store is searched only if its range crosses them.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bigrank.store.reader import Block

SAMPLE = 2**17
# Fewer values than this say nothing of their own range.
_FEWEST = 5
# An outlier lies beyond a gap: it is this many times as far out as the value before it, and more
# where the rest take few values, as do the weights 1, 2 and 10. The upper bound serves any tail.
_LEAST_GAP, _FEW_LEVELS, _SURE_GAP = 4, 30, 1000
# The chance that a Pareto tail like that of the rest leaves such a gap.
_CHANCE = 1e-4
# More different values than this number and this share are a part of the data in other units.
_MOST_KINDS, _MOST_SHARE = 5, 0.005
# The customary markers, such as 99, -9999 and 999.9, need only be twice as far out as the rest.
_NINES = re.compile(r"-?99+\.(0|9+)")
# A shard reports this many different outliers.
_REPORTED = 20


class Fences(NamedTuple):
    """A value is an outlier if it is below `low`, above `high`, or the `marker`, which may be NaN.

    Each is one number, or one for each column.
    """

    low: np.ndarray
    high: np.ndarray
    marker: np.ndarray

    def exclude(self, values: np.ndarray, cols: np.ndarray) -> np.ndarray:
        low, high, marker = (part[cols] if part.ndim else part for part in self)
        return (values < low) | (values > high) | (values == marker)


class Outlier(NamedTuple):
    """A value, how many entries have it, and the place of the first."""

    value: float
    times: int
    row: int
    col: int


def draw(shard: Block, share: float) -> tuple[np.ndarray, np.ndarray]:
    """The values and the columns of a share of a shard's entries."""
    count = len(shard.values)
    size = min(count, int(np.ceil(share * count)))
    picks = np.random.default_rng(shard.first).choice(count, size, replace=False, shuffle=False)
    return _real(shard.values[picks]), shard.indices[picks]


def fences_of(values: np.ndarray, population: int) -> Fences:
    """From a sample of that many entries."""
    return Fences(*map(np.asarray, _fences(values, population) or (-np.inf, np.inf, np.nan)))


def column_fences(values: np.ndarray, cols: np.ndarray, population: int, columns: int) -> Fences:
    """For a table, whose columns have their own units. One with few values goes by them all."""
    fences = np.tile(fences_of(values, population), (columns, 1))
    counts = np.bincount(cols, minlength=columns)
    values, ends = values[np.argsort(cols)], np.cumsum(counts)
    for col in np.flatnonzero(counts >= _FEWEST):
        # Against all the entries, since every column is one more chance of a false alarm.
        if own := _fences(values[ends[col] - counts[col] : ends[col]], population):
            fences[col] = own
    return Fences(*fences.T)


def find_outliers(shard: Block, fences: Fences) -> tuple[int, list[Outlier]]:
    """How many a shard has, and the most frequent."""
    values = _real(shard.values)
    at = np.flatnonzero(fences.exclude(values, shard.indices))
    kinds, first, times = np.unique(values[at], return_index=True, return_counts=True)
    chosen = np.lexsort((-abs(kinds), -times))[:_REPORTED]
    places = at[first[chosen]]
    rows = shard.first + shard.offsets.searchsorted(places, "right") - 1
    parts = kinds[chosen], times[chosen], rows, shard.indices[places]
    return len(at), [Outlier(*found) for found in zip(*(p.tolist() for p in parts), strict=True)]


def merged(outliers: Iterable[Outlier]) -> list[Outlier]:
    """One for each value, from the most frequent."""
    found: dict[float, Outlier] = {}
    for outlier in outliers:
        first = found.get(outlier.value, outlier._replace(times=0))
        found[outlier.value] = first._replace(times=first.times + outlier.times)
    return sorted(found.values(), key=lambda outlier: (-outlier.times, -abs(outlier.value)))


def _real(values: np.ndarray) -> np.ndarray:
    """A complex value is judged by its larger part."""
    if values.dtype.kind == "c":
        values = np.where(abs(values.real) >= abs(values.imag), values.real, values.imag)
    return values.astype(np.float64, copy=False)


def _fences(values: np.ndarray, population: int) -> tuple[float, float, float] | None:
    """None if there are too few values, or too few different ones, to judge by."""
    levels, counts = np.unique(values, return_counts=True)
    if len(values) < _FEWEST or len(levels) < 2:
        return None
    # A marker may be in most of the cells, so no value has more than a hundredth of the votes.
    votes = np.minimum(counts, max(1, len(values) // 100))
    centre = _median(levels, votes)
    with np.errstate(over="ignore", invalid="ignore"):
        offsets, others = levels - centre, levels != centre
        spread = _median(abs(offsets[others]), votes[others])
        rarity = population / len(values) / _CHANCE
        # Distances from just across the centre, so that all are positive.
        up, down = np.maximum(offsets, 0) + spread, np.maximum(-offsets, 0) + spread
        low = centre + spread - _reach(down[::-1], counts[::-1], rarity)
        high = centre - spread + _reach(up, counts, rarity)
        return low, high, _marker(levels, counts, up, down)


def _median(values: np.ndarray, votes: np.ndarray) -> float:
    order = np.argsort(values)
    return values[order[np.cumsum(votes[order]).searchsorted(votes.sum() / 2)]]


def _reach(distances: np.ndarray, counts: np.ndarray, rarity: float) -> float:
    """How far the data may reach on one side, given each level's distance in ascending order."""
    levels, below = len(distances), np.cumsum(counts)
    # Each gap is tried from the inside, and last the one beyond the whole sample.
    gaps = np.flatnonzero(distances[1:] > _LEAST_GAP * distances[:-1])
    few = levels - 1 - gaps <= _MOST_KINDS + _MOST_SHARE * below[-1]
    for last in gaps[few & (gaps > 0) & (below[gaps] >= _FEWEST - 1)]:
        repeats = (below[-1] - below[last]) / (levels - 1 - last)
        reach = _beyond(distances[: last + 1], counts[: last + 1], rarity, repeats)
        if reach < distances[last + 1]:
            return reach
    return _beyond(distances, counts, rarity, 1)


def _beyond(distances: np.ndarray, counts: np.ndarray, rarity: float, repeats: float) -> float:
    """The distance past which so many repeats of a value do not belong to this tail.

    In a Pareto tail, the logarithm of the ratio between the i-th largest value and the next is
    exponential with mean g / i. Hill's estimator gives g from the k largest values.
    """
    k = int(counts.sum() ** 0.5) + 1
    tail = np.log(np.repeat(distances[-k - 1 :], np.minimum(counts[-k - 1 :], k + 1))[-k - 1 :])
    # One more is added to the sum, or a few tied values would prove the tail to be light.
    heaviness = (np.sum(tail - tail[0]) + 1) / k
    gap = np.exp(heaviness * k * (rarity ** (1 / k) - 1) / repeats)
    return distances[-1] * np.clip(gap, _LEAST_GAP + _FEW_LEVELS / len(distances), _SURE_GAP)


def _marker(levels: np.ndarray, counts: np.ndarray, up: np.ndarray, down: np.ndarray) -> float:
    """A customary marker that is ten times as frequent as all else that is half as far out.

    A lone one must be eight times as far out as the rest.
    """
    sizes = abs(levels)
    near = np.flatnonzero((sizes >= 99) & (np.log10(np.maximum(sizes, 1)) % 1 > 0.995))
    for at in near[np.argsort(-counts[near], kind="stable")]:
        if _NINES.fullmatch(str(levels[at])):
            side = up if up[at] > down[at] else down
            rivals = counts[side > side[at] / (2 if counts[at] > 1 else 8)].sum() - counts[at]
            if counts[at] > 10 * rivals:
                return levels[at]
    return np.nan
