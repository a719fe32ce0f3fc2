"""Autoregressive processes of order two, as priors along an ordered dimension."""

from typing import NamedTuple

import numpy as np

# Records that are nearer than this share of the usual step would be forced to be equal.
_LEAST_STEP = 0.1


def autocovariances(series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Of each column, about zero, at the lags 0, 1 and 2.

    They are taken from differences, which keep their digits where neighbours are nearly equal.
    """
    squares = np.einsum("tj,tj->j", series, series, dtype=float) / len(series)
    found, joined = [squares], np.isfinite(steps[1:])
    for lag, pairs in ((1, joined), (2, joined[1:] & joined[:-1])):
        changes = (series[lag:] - series[:-lag])[pairs]
        apart = np.einsum("tj,tj->j", changes, changes, dtype=float) / max(len(changes), 1)
        found.append((squares - apart / 2) * pairs.any())
    return np.array(found)


class Processes(NamedTuple):
    """Each is white noise through two filters x[t] = root * x[t - 1] + input[t].

    Over a step of another length, a root is raised to that power.
    """

    slow: np.ndarray
    fast: np.ndarray
    innovation: np.ndarray

    @classmethod
    def of(cls, covariances: np.ndarray) -> "Processes":
        """By the Yule-Walker equations, or filter by filter where their roots are complex."""
        c0, c1, c2 = covariances
        first = np.clip(c1 / c0, 0, 1 - 1e-6)
        partial = np.clip((c2 / c0 - first**2) / (1 - first**2), -0.95, 0.6)
        total = first * (1 - partial)
        square = total**2 + 4 * partial
        apart = np.sqrt(np.maximum(square, 0))
        slow = np.where(square >= 0, (total + apart) / 2, first)
        fast = np.where(square >= 0, (total - apart) / 2, -first * partial)
        a, b = slow + fast, -slow * fast
        left = c0 * (1 + a * a + b * b) - 2 * c1 * a * (1 - b) - 2 * b * c2
        return cls(slow, fast, np.maximum(left, c0 * (1 - first**2) * (1 - partial**2)))

    def bands(self, steps: np.ndarray) -> np.ndarray:
        """Their precision matrices, as `kernels.chains` has them: records x 3 x processes."""
        steps = np.append(np.inf, np.maximum(steps[1:], _LEAST_STEP))[:, None]
        slow = self.slow**steps
        fast = np.sign(self.fast) * abs(self.fast) ** steps * np.isfinite(np.roll(steps, 1))
        usual = (1 - self.slow**2) * (1 - self.fast**2) / self.innovation
        first, second = 1 / np.sqrt(1 - slow**2), np.sqrt(usual / (1 - fast**2))
        # What turns x[t], x[t - 1] and x[t - 2] into a standard normal number.
        own = second * first
        near = -second * (slow * first + fast * np.roll(first, 1, axis=0))
        far = second * fast * np.roll(slow * first, 1, axis=0)
        bands = np.stack([own * own, own * near, own * far], axis=1)
        bands[:-1, 0] += near[1:] ** 2
        bands[:-2, 0] += far[2:] ** 2
        bands[:-1, 1] += near[1:] * far[1:]
        return bands

    @property
    def usual(self) -> np.ndarray:
        """The diagonal of those matrices, where steps are regular."""
        return self.bands(np.ones(5))[2, 0]


def product(bands: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Each column times its own matrix."""
    out = bands[:, 0] * series
    for lag in (1, 2):
        out[lag:] += bands[lag:, lag] * series[:-lag]
        out[:-lag] += bands[lag:, lag] * series[lag:]
    return out
