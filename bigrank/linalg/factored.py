"""A matrix kept as its factors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.linalg.qr import qr
from bigrank.linalg.tall import by_rows, inner, joined, multiply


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
        return multiply(self.U, self.s[:, None] * inner(self.V, W))

    def rdot(self, Z: np.ndarray) -> np.ndarray:
        """X^H @ Z"""
        return self.H.dot(Z)

    def to_dense(self) -> np.ndarray:
        return (self.U * self.s) @ self.V.conj().T

    def __add__(self, other: "Factored") -> "Factored":
        s = np.concatenate([self.s, other.s])
        return Factored(joined(self.U, other.U), s, joined(self.V, other.V))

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
        return Factored(joined(self.U[:, :rank]), self.s[:rank], joined(self.V[:, :rank]))

    def shrink(self, amount: float) -> "Factored":
        """For an SVD: `amount` off every singular value, without those that reach zero."""
        kept = self.truncate(int(np.count_nonzero(self.s > amount)))
        return Factored(kept.U, kept.s - kept.s.dtype.type(amount), kept.V)

    def distance(self, other: "Factored") -> float:
        """The Frobenius norm of the difference of two SVDs, without cancellation."""
        overlap = inner(self.U, other.U) * other.s
        within = _squared_gap(self.V, self.s, other.V, overlap.conj().T)
        return (within + _squared_gap(other.U, other.s, self.U, overlap)) ** 0.5


def _rotated(basis: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    return multiply(basis, rotation, basis if rotation.shape[0] == rotation.shape[1] else None)


def _squared_gap(left: np.ndarray, s: np.ndarray, right: np.ndarray, small: np.ndarray) -> float:
    """|left diag(s) - right @ small|^2"""

    def part(rows: slice) -> float:
        gap = left[rows] * s - right[rows] @ small
        return float(np.vdot(gap, gap).real)

    return sum(by_rows(part, left))
