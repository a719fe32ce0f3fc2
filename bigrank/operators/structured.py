"""Random operators whose structure spares them a p x mn matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from bigrank.linalg import Factored
from bigrank.operators.ensembles import Gaussian, Random


class RankOne(Gaussian):
    """Factored measurements u_i^H X v_i / sqrt(count), with standard Gaussian u_i and v_i.

    A measurement takes m + n numbers, not m n, and costs O((m + n) r) on a factored X.
    """

    @property
    def _width(self) -> int:
        return sum(self.shape)

    def _pairs(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Each block's conjugate u_i and its v_i, as rows. Both come over sqrt(count)."""
        for rows, block in self._blocks():
            yield rows, block[:, : self.shape[0]], block[:, self.shape[0] :]

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        out = np.empty((self.count, columns.shape[1]), self.dtype)
        for rows, u, v in self._pairs():
            for k, column in enumerate(columns.T):
                out[rows, k] = np.einsum("ij,ij->i", u @ column.reshape(self.shape), v)
        return out * self.count**0.5

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [self._spread(y).total(Factored.to_dense).ravel() for y in columns.T]
        )

    def _measure(self, X: Factored) -> np.ndarray:
        return self._atoms(X.U, X.V) @ X.s

    def _spread(self, y: np.ndarray) -> "_Outer":
        return _Outer(self, y * self.count**0.5)

    def _atoms(self, U: np.ndarray, V: np.ndarray) -> np.ndarray:
        return np.vstack([(u @ U) * (v @ V.conj()) for _, u, v in self._pairs()]) * self.count**0.5

    def _design(self, axis: int, other: np.ndarray) -> np.ndarray:
        sides = ((v, u) if axis else (u, v) for _, u, v in self._pairs())
        parts = [own[:, :, None] * (far @ other)[:, None] for own, far in sides]
        return np.vstack(parts).reshape(self.count, -1) * self.count**0.5

    def _matrix(self) -> np.ndarray:
        return self._design(0, np.eye(self.shape[1]))


@dataclass(frozen=True)
class _Outer:
    """The sum of y_i u_i v_i^H, block by block."""

    operator: RankOne
    y: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def total(self, function: Any) -> Any:
        pairs = self.operator._pairs()
        return sum(function(Factored(u.conj().T, self.y[rows], v.T)) for rows, u, v in pairs)

    def dot(self, W: np.ndarray) -> np.ndarray:
        return self.total(lambda part: part.dot(W))

    def rdot(self, Z: np.ndarray) -> np.ndarray:
        return self.total(lambda part: part.rdot(Z))


class Fourier(Random):
    """`count` random coefficients of the 2-D discrete Fourier transform, over sqrt(count).

    With `dtype=float` they are those of the Hartley transform: the real part less the imaginary.
    """

    def __init__(
        self, shape: tuple[int, int], count: int, *, seed: int = 0, dtype: Any = complex
    ) -> None:
        super().__init__(shape, count, seed=seed, dtype=dtype)
        self._check_orthogonal()
        self._kept = np.sort(self._generator(0).choice(self._size, self.count, replace=False))

    @property
    def frequencies(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of `numpy.fft.fft2(X)` that are measured, in order."""
        return np.unravel_index(self._kept, self.shape)

    @cached_property
    def norm(self) -> float:
        return float(np.sqrt(self._size / self.count))

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return self._transform(columns)[self._kept]

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        # Both transforms are symmetric matrices, so the adjoint is the conjugate.
        spectra = np.zeros((self._size, columns.shape[1]), self.dtype)
        spectra[self._kept] = columns.conj()
        return self._transform(spectra).conj()

    def _transform(self, columns: np.ndarray) -> np.ndarray:
        spectra = fft.fft2(columns.reshape(*self.shape, -1), axes=(0, 1)) / np.sqrt(self.count)
        spectra = spectra if self.dtype.kind == "c" else spectra.real - spectra.imag
        return spectra.reshape(self._size, -1)
