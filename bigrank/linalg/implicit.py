"""Matrices known only through products, and their randomized SVD."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bigrank.linalg.factored import Factored
from bigrank.linalg.qr import blocked_qr
from bigrank.linalg.sharded import rowwise
from bigrank.linalg.tall import by_rows, inner, later_inner, multiply


class Implicit(Protocol):
    """An m x n matrix Y that can multiply a few columns. The results are new arrays."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def dot(self, W: np.ndarray) -> Any:
        """Y @ W"""

    def rdot(self, Z: Any) -> np.ndarray:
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

    def dot(self, W: np.ndarray) -> Any:
        return self.dot_given(W, self.sparse.dot(W))

    def dot_given(self, W: np.ndarray, product: Any) -> Any:
        """`dot(W)`, where `product` is `sparse.dot(W)`."""
        X = self.factored
        small = X.s[:, None] * inner(X.V, W)
        return rowwise(_added, W.shape[1:], product.dtype, [product, X.U], self.weight, small)

    def rdot(self, Z: Any) -> np.ndarray:
        X = self.factored
        overlap = later_inner(X.U, Z)
        return _added(self.sparse.rdot(Z), X.V, self.weight, X.s.conj()[:, None] * overlap())


def _added(product: np.ndarray, factor: np.ndarray, weight: float, small: np.ndarray) -> np.ndarray:
    """weight * product + factor @ small"""
    out = np.empty(product.shape, product.dtype)

    def add(rows: slice) -> None:
        np.multiply(product[rows], weight, out=out[rows])
        out[rows] += factor[rows] @ small

    by_rows(add, out)
    return out


def normal_product(Y: Implicit, W: np.ndarray) -> np.ndarray:
    """Y^H Y W, by Y's own `normal` if it has a cheaper way than two products."""
    return Y.normal(W) if hasattr(Y, "normal") else Y.rdot(Y.dot(W))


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
        sketch, _ = blocked_qr(normal_product(Y, sketch))
    return projected_svd(Y, Y.dot(sketch))


def projected_svd(Y: Implicit, sample: Any) -> Factored:
    """An SVD of Y within the range of `sample`."""
    left, _ = blocked_qr(sample)
    right, R = blocked_qr(Y.rdot(left))
    Z, s, Wh = np.linalg.svd(R)
    return Factored(multiply(left, Wh.conj().T, left), s, multiply(right, Z, right))


def right_vectors(Y: Implicit, sketch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rough singular values and right vectors, from four products and no QR of the left side.

    Squaring Y loses the values under the root of the precision, so this serves only as a start.
    """
    basis, _ = blocked_qr(normal_product(Y, sketch[:, : min(Y.shape)]))
    basis, R = blocked_qr(normal_product(Y, basis))
    Z, squares, _ = np.linalg.svd(R)
    multiply(basis, Z, basis)
    return np.sqrt(squares), basis
