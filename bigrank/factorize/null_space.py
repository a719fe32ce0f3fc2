"""Whether X can move among the matrices of its rank with no change in A(X).

Those moves are the Z = L V^H + U W^H with A(Z) = 0. Least squares takes from a random Z all that
the measurements see. If they determine X nothing is left, and otherwise such a move is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.factorize.ridge import solve_factor
from bigrank.linalg import Factored, gaussian
from bigrank.linalg.sharded import row_sum, rowwise
from bigrank.store import COLS, ROWS

# It keeps a singular line solvable. The factors are orthonormal, so no Gram matrix exceeds 1.
_RIDGE = 1e-14
# A probe has a squared length of about 1 along each direction. The chance that it has less than
# this along a given one is a thousandth.
_VANISHED = 1e-6


def least_visibility(data: Any, X: Factored, hidden: float, steps: int, seed: int) -> float | None:
    """|A(Z)|^2 / |Z|^2, relative to a typical matrix's, for the Z that is left of a random move.

    It is None if nothing is left. The search ends at a Z under `hidden`, or after `steps` steps,
    each of which costs about one of `als`. X is an SVD, and `data` is in double precision.
    """
    tangent = _Tangent(data, X.U, np.linalg.qr(X.V.astype(data.dtype))[0])
    if (found := tangent.left_visibility(seed)) < hidden:
        return found
    # Conjugate gradients on W, preconditioned by the columns' own normal equations. In the form
    # of Chronopoulos and Gear, both inner products come from the one product of a step.
    W = tangent.across(gaussian(*X.V.shape, data.dtype, seed, 1))
    residual, energy = tangent.sweep(W)
    direction = image = np.zeros_like(W)
    before, length, rounding = np.inf, np.inf, 1e-13 * energy
    for _ in range(steps):
        if (size := tangent.size(W)) < _VANISHED * data.sampling_ratio:
            return None
        squared = tangent.weight(residual)
        # `squared` is a lower bound on the energy, which loses digits as it is carried along.
        if max(squared, energy - rounding) < hidden * size:
            energy = tangent.energy(W)
            if energy < hidden * size:
                return energy / size
        product, curvature = tangent.sweep(residual)
        momentum = squared / before
        if (curvature := curvature - momentum * squared / length) <= 0:
            break
        before, length = squared, squared / curvature
        direction, image = residual + momentum * direction, product + momentum * image
        W, residual = W - length * direction, residual - length * image
        energy -= length * squared
    size = tangent.size(W)
    return None if size < _VANISHED * data.sampling_ratio else tangent.energy(W) / size


@dataclass(frozen=True, eq=False)
class _Tangent:
    """Moves are given by W alone. Least squares gives L, which stays with the rows' shards."""

    data: Any
    U: Any
    V: np.ndarray

    def left_visibility(self, seed: int) -> float:
        """For the moves with W = 0, which `sweep` does not see."""
        line, dtype = self.U.shape[1:], self.data.dtype
        probe = rowwise(_random_like, line, dtype, [self.U], dtype, seed)
        seen = self.data.measuring(Factored.product(probe, self.V))
        fitted = solve_factor(seen, ROWS, self.V, _RIDGE)
        left = rowwise(np.subtract, line, dtype, [probe, fitted])
        length = row_sum(_squared_norm, [left])
        energy = self.data.error(Factored.product(left, self.V), 0.0)
        return energy / length() / self.data.sampling_ratio if length() > _VANISHED else np.inf

    def across(self, W: np.ndarray) -> np.ndarray:
        """Without its part along V, which L cancels."""
        return W - self.V @ (self.V.conj().T @ W)

    def size(self, W: np.ndarray) -> float:
        """|A(Z)|^2 for a typical matrix as large as the move."""
        return _squared_norm(self.across(W)) * self.data.sampling_ratio

    def weight(self, W: np.ndarray) -> float:
        """The squared norm of W under the columns' normal equations."""
        return self.data.error(Factored.product(self.U, W), 0.0) + _RIDGE * _squared_norm(W)

    def energy(self, W: np.ndarray) -> float:
        """|A(Z)|^2"""
        return self._moved(W).squared_norm

    def sweep(self, W: np.ndarray) -> tuple[np.ndarray, float]:
        """The part of W that a sweep of alternating least squares takes away, and `energy(W)`."""
        moved = self._moved(W)
        return solve_factor(moved, COLS, self.U, _RIDGE), moved.squared_norm

    def _moved(self, W: np.ndarray) -> Any:
        """The measurements of Z."""
        right = Factored.product(self.U, W)
        L = solve_factor(self.data.measuring(right), ROWS, self.V, _RIDGE)
        return self.data.measuring(right - Factored.product(L, self.V))


def _random_like(part: np.ndarray, dtype: np.dtype, seed: int) -> np.ndarray:
    return gaussian(len(part), part.shape[1], dtype, seed, 0)


def _squared_norm(part: np.ndarray) -> float:
    return float(np.vdot(part, part).real)
