"""The range, mean and spread of a store's values, gathered as its shards are written."""

import math
from typing import Any

import numpy as np

_PIECE = 2**19


class Summary:
    """Works shard by shard, so the result does not depend on how the values arrived."""

    def __init__(self) -> None:
        self._parts: list[tuple[float, float, float, float, complex, float]] = []

    def add(self, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        for start in range(0, len(values), _PIECE):
            part = slice(start, start + _PIECE)
            self._observe(values[part], None if weights is None else weights[part])

    def record(self) -> list[Any]:
        """What it has seen, for a store's attributes. JSON holds a complex mean as a pair."""
        return self._parts

    @classmethod
    def of(cls, record: list[Any]) -> "Summary":
        """The inverse of `record`, after a store has held it."""
        summary = cls()
        for count, heaviest, low, high, mean, spread in record:
            mean = complex(*mean) if isinstance(mean, list) else mean
            summary._parts.append((count, heaviest, low, high, mean, spread))
        return summary

    def _observe(self, chunk: np.ndarray, weights: np.ndarray | None) -> None:
        # The piece weighs `count` times its heaviest entry, a product that might overflow.
        heaviest = 1.0 if weights is None else float(weights.max())
        shares = None if weights is None else weights / np.float64(heaviest)
        count = len(chunk) if shares is None else float(shares.sum())
        wide = chunk.astype(np.result_type(chunk, np.float64))
        sizes = np.abs(wide) if wide.dtype.kind == "c" else wide
        low, high = float(sizes.min()), float(sizes.max())
        unit, origin = _unit(low, high), wide[0 if shares is None else shares.argmax()]
        wide /= unit
        wide -= origin / unit  # Constant data then has exactly its value as mean, and no spread.
        shift = np.average(wide, weights=shares)
        wide -= shift
        if shares is not None:
            wide *= np.sqrt(shares)
        parts = wide.view(np.float64)
        spread = math.sqrt(np.square(parts, out=parts).sum() / count)
        mean = (origin / unit + shift) * unit
        self._parts.append((count, heaviest, low, high, mean, spread * unit))

    def result(self) -> dict[str, Any]:
        counts, heaviest, lows, highs, means, spreads = map(
            np.array, zip(*self._parts, strict=True)
        )
        counts = counts * (heaviest / heaviest.max())
        low, high = float(lows.min()), float(highs.max())
        unit, weights = _unit(low, high), counts / counts.sum()
        means, spreads = means / unit, spreads / unit
        mean = means[0] + (weights * (means - means[0])).sum()
        variance = (weights * (spreads**2 + np.abs(means - mean) ** 2)).sum()
        std = math.sqrt(variance) * unit
        return {"min": low, "max": high, "mean": (mean * unit).item(), "std": std}


def _unit(low: float, high: float) -> float:
    """A power of two near the largest value. Dividing by it is exact, and keeps squares finite."""
    return math.ldexp(1.0, max(math.frexp(max(abs(low), abs(high)))[1] - 1, -1000))
