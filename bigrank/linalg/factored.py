"""A matrix kept as its factors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.linalg.qr import qr
from bigrank.linalg.sharded import Tall, row_sum
from bigrank.linalg.tall import by_rows, inner, joined, multiply


@dataclass(frozen=True, eq=False)
class Factored:
    """U diag(s) V^H, with U of m x r and V of n x r.

    A factor of the long side may be a `Tall`.
    It is "an SVD" when U and V are orthonormal and s is real, not negative and descending.
    """

    U: Any
    s: np.ndarray
    V: Any

    @classmethod
    def zero(cls, shape: tuple[int, int], dtype: Any) -> "Factored":
        return cls.product(np.zeros((shape[0], 0), dtype), np.zeros((shape[1], 0), dtype))

    @classmethod
    def product(cls, left: Any, right: Any) -> "Factored":
        """left @ right^H"""
        return cls(left, np.ones(left.shape[1], np.finfo(left.dtype).dtype), right)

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

    def dot(self, W: Any) -> Any:
        """X @ W"""
        return multiply(self.U, self.s[:, None] * inner(self.V, W))

    def rdot(self, Z: Any) -> Any:
        """X^H @ Z"""
        return self.H.dot(Z)

    def to_dense(self) -> np.ndarray:
        return (np.asarray(self.U) * self.s) @ np.asarray(self.V).conj().T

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
        return Factored(_leading(self.U, rank), self.s[:rank], _leading(self.V, rank))

    def shrink(self, amount: float) -> "Factored":
        """For an SVD: `amount` off every singular value, without those that reach zero."""
        kept = self.truncate(int(np.count_nonzero(self.s > amount)))
        return Factored(kept.U, kept.s - kept.s.dtype.type(amount), kept.V)

    def distance(self, other: "Factored") -> float:
        """The Frobenius norm of the difference of two SVDs, without cancellation."""
        return self.later_distance(other)()

    def later_distance(self, other: "Factored") -> Callable[[], float]:
        """The same, from a pass that it shares with whatever is asked for first."""
        overlap = inner(self.V, other.V) * other.s
        within = row_sum(_squared_gap, [self.U, other.U], self.s, overlap.conj().T)
        return lambda: (within() + _squared_gap(other.V, self.V, other.s, overlap)) ** 0.5


def _leading(factor: Any, rank: int) -> Any:
    return factor[:, :rank] if isinstance(factor, Tall) else joined(factor[:, :rank])


def _rotated(basis: Any, rotation: np.ndarray) -> Any:
    return multiply(basis, rotation, basis if rotation.shape[0] == rotation.shape[1] else None)


def _squared_gap(left: np.ndarray, right: np.ndarray, s: np.ndarray, small: np.ndarray) -> float:
    """|left diag(s) - right @ small|^2"""

    def part(rows: slice) -> float:
        gap = left[rows] * s - right[rows] @ small
        return float(np.vdot(gap, gap).real)

    return sum(by_rows(part, left))
