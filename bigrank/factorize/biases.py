"""Row and column biases, with their penalties learned."""

import numpy as np

from bigrank.linalg import Factored
from bigrank.sampling.operator import Sampling
from bigrank.solver.base import Solution
from bigrank.store import COLS, ROWS

_MOST_SWEEPS = 30
_TOLERANCE = 1e-5


def fit_biases(data: Sampling, X: Factored) -> tuple[np.ndarray, np.ndarray]:
    """The variational fit of `bayes` at rank 0 to b - A(X), real or complex: two passes a sweep."""
    counts = [data.counts(axis) for axis in (ROWS, COLS)]
    biases = [np.zeros(lines, data.dtype) for lines in data.shape]
    error = data.error(X)
    noise, priors, spread = max(error / data.count / 2, 1e-12), [0.2, 0.2], [0.0, 0.0]
    for _ in range(_MOST_SWEEPS):
        before = error
        for axis in (ROWS, COLS):
            fitted = Solution(X, 0.0, (biases[0], biases[1]))
            residual, n = data.residual(fitted.whole()), counts[axis]
            ones = np.ones((data.shape[1 - axis], 1), data.dtype)
            sums = (residual.rdot(ones).conj() if axis == COLS else residual.dot(ones))[:, 0]
            precision = n + noise / priors[axis]
            change = (sums + n * biases[axis]) / precision - biases[axis]
            error += float(np.sum(n * abs(change) ** 2 - 2 * (change.conj() * sums).real))
            biases[axis] = (biases[axis] + change).astype(data.dtype)
            priors[axis] = float(np.mean((abs(biases[axis]) ** 2 + noise / precision)[n > 0]))
            spread[axis] = float(np.sum(n * noise / precision))
        noise = max((error + sum(spread)) / data.count, 1e-12)
        if abs(before - error) <= _TOLERANCE * before:
            break
    return biases[0], biases[1]
