"""Matrices known only through products, and their randomized SVD."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bigrank.linalg.factored import Factored
from bigrank.linalg.qr import blocked_qr
from bigrank.linalg.tall import by_rows, inner, joined, multiply


class Implicit(Protocol):
    """An m x n matrix Y that can multiply a few columns. The results are new arrays."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def dot(self, W: np.ndarray) -> np.ndarray:
        """Y @ W"""

    def rdot(self, Z: np.ndarray) -> np.ndarray:
        """Y^H @ Z"""


@dataclass(frozen=True)
class Sum:
    """factored + weight * sparse"""

    factored: Factored
    weight: float
    sparse: Implicit

    @property
    def shape(self) -> tuple[int, int]:
        return self.factored.shape

    def dot(self, W: np.ndarray) -> np.ndarray:
        return self._add(self.sparse.dot(W), self.factored, W)

    def dot_given(self, W: np.ndarray, product: np.ndarray) -> np.ndarray:
        """`dot(W)`, where `product` is `sparse.dot(W)`."""
        return self._add(joined(product), self.factored, W)

    def rdot(self, Z: np.ndarray) -> np.ndarray:
        return self._add(self.sparse.rdot(Z), self.factored.H, Z)

    def _add(self, out: np.ndarray, X: Factored, W: np.ndarray) -> np.ndarray:
        small = X.s[:, None] * inner(X.V, W)

        def add(rows: slice) -> None:
            out[rows] *= self.weight
            out[rows] += X.U[rows] @ small

        by_rows(add, out)
        return out


def gaussian(rows: int, columns: int, dtype: Any, *seed: int) -> np.ndarray:
    """Standard normal numbers that depend on `seed` alone."""
    real = np.finfo(dtype).dtype
    parts = np.dtype(dtype).itemsize // real.itemsize
    return np.random.default_rng(seed).standard_normal((rows, columns * parts), real).view(dtype)


def randomized_svd(Y: Implicit, sketch: np.ndarray, power_steps: int) -> Factored:
    """An SVD of Y within the range of (Y Y^H)^power_steps Y sketch.

    It takes 2 + 2 * power_steps products, and has one component for each column of `sketch`
    (n x l), up to min(m, n). Ask for a few more than are needed, and truncate.
    """
    sketch = sketch[:, : min(Y.shape)]
    for _ in range(power_steps):
        sketch, _ = blocked_qr(Y.rdot(Y.dot(sketch)))
    return projected_svd(Y, Y.dot(sketch))


def projected_svd(Y: Implicit, sample: np.ndarray) -> Factored:
    """An SVD of Y within the range of `sample`, which it overwrites."""
    left, _ = blocked_qr(sample)
    right, R = blocked_qr(Y.rdot(left))
    Z, s, Wh = np.linalg.svd(R)
    multiply(left, Wh.conj().T, left)
    multiply(right, Z, right)
    return Factored(left, s, right)


def right_vectors(Y: Implicit, sketch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rough singular values and right vectors, from four products and no QR of the left side.

    Squaring Y loses the values under the root of the precision, so this serves only as a start.
    """
    basis, _ = blocked_qr(Y.rdot(Y.dot(sketch[:, : min(Y.shape)])))
    basis, R = blocked_qr(Y.rdot(Y.dot(basis)))
    Z, squares, _ = np.linalg.svd(R)
    multiply(basis, Z, basis)
    return np.sqrt(squares), basis
