"""The range, mean and spread of a store's values, gathered as its chunks are written."""

import math
from typing import Any

import numpy as np

from bigrank.io.arrays import ArrayWriter
from bigrank.io.places import Place


class SummarisingWriter(ArrayWriter):
    """Summarises chunk by chunk, so the result does not depend on how the values arrived."""

    def __init__(self, folder: Place, dtype: np.dtype, chunk: int) -> None:
        super().__init__(folder, dtype, chunk)
        self._parts: list[tuple[int, float, float, complex, float]] = []

    def _observe(self, chunk: np.ndarray) -> None:
        wide = chunk.astype(np.result_type(self.dtype, np.float64))
        sizes = np.abs(wide) if wide.dtype.kind == "c" else wide
        low, high = float(sizes.min()), float(sizes.max())
        unit, origin = _unit(low, high), wide[0]
        wide /= unit
        wide -= origin / unit  # Constant data then has exactly its value as mean, and no spread.
        shift = wide.mean()
        wide -= shift
        parts = wide.view(np.float64)
        spread = math.sqrt(np.square(parts, out=parts).sum() / len(wide))
        self._parts.append((len(wide), low, high, (origin / unit + shift) * unit, spread * unit))

    def summary(self) -> dict[str, Any]:
        counts, lows, highs, means, spreads = map(np.array, zip(*self._parts, strict=True))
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
