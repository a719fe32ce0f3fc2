"""A matrix kept as its factors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.linalg.qr import multiply_in_place, qr, row_blocks


@dataclass(frozen=True, eq=False)
class Factored:
    """U diag(s) V^H, with U of m x r and V of n x r.

    It is "an SVD" when U and V are orthonormal and s is real, not negative and descending.
    """

    U: np.ndarray
    s: np.ndarray
    V: np.ndarray

    @classmethod
    def zero(cls, shape: tuple[int, int], dtype: Any) -> "Factored":
        return cls.product(np.zeros((shape[0], 0), dtype), np.zeros((shape[1], 0), dtype))

    @classmethod
    def product(cls, left: np.ndarray, right: np.ndarray) -> "Factored":
        """left @ right^H"""
        return cls(left, np.ones(left.shape[1], left.real.dtype), right)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.U), len(self.V)

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def dtype(self) -> np.dtype:
        return self.U.dtype

    @property
    def H(self) -> "Factored":
        return Factored(self.V, self.s.conj(), self.U)

    def dot(self, W: np.ndarray) -> np.ndarray:
        """X @ W"""
        return self.U @ (self.s[:, None] * (self.V.conj().T @ W))

    def rdot(self, Z: np.ndarray) -> np.ndarray:
        """X^H @ Z"""
        return self.H.dot(Z)

    def to_dense(self) -> np.ndarray:
        return (self.U * self.s) @ self.V.conj().T

    def __add__(self, other: "Factored") -> "Factored":
        pairs = ((self.U, other.U), (self.s, other.s), (self.V, other.V))
        return Factored(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def __sub__(self, other: "Factored") -> "Factored":
        return self + Factored(other.U, -other.s, other.V)

    def svd(self) -> "Factored":
        """The same matrix as an SVD, in O((m + n) r^2): section VIII of the ADMiRA paper."""
        if not self.rank:
            return self
        (left, left_r), (right, right_r) = qr(self.U), qr(self.V)
        W, s, Zh = np.linalg.svd((left_r * self.s) @ right_r.conj().T, full_matrices=False)
        return Factored(_rotated(left, W), s, _rotated(right, Zh.conj().T))

    def truncate(self, rank: int) -> "Factored":
        """The first `rank` components: for an SVD, the best approximation of that rank."""
        if rank >= self.rank:
            return self
        return Factored(self.U[:, :rank].copy(), self.s[:rank], self.V[:, :rank].copy())

    def shrink(self, amount: float) -> "Factored":
        """For an SVD: `amount` off every singular value, without those that reach zero."""
        kept = self.truncate(int(np.count_nonzero(self.s > amount)))
        return Factored(kept.U, kept.s - kept.s.dtype.type(amount), kept.V)

    def distance(self, other: "Factored") -> float:
        """The Frobenius norm of the difference of two SVDs, without cancellation."""
        overlap = (self.U.conj().T @ other.U) * other.s
        squared = _squared(self.V * self.s - other.V @ overlap.conj().T)
        for rows in row_blocks(len(self.U)):
            squared += _squared(other.U[rows] * other.s - self.U[rows] @ overlap)
        return squared**0.5


def _rotated(basis: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    if rotation.shape[0] != rotation.shape[1]:
        return basis @ rotation
    multiply_in_place(basis, rotation)
    return basis


def _squared(array: np.ndarray) -> float:
    return float(np.vdot(array, array).real)
