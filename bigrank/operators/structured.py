"""Random operators whose structure spares them a p x mn matrix."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from bigrank.linalg import Factored
from bigrank.linalg.qr import row_blocks
from bigrank.operators.ensembles import Random
from bigrank.operators.linear import BLOCK


class RankOne(Random):
    """Factored measurements u_i^H X v_i / sqrt(count), with standard Gaussian u_i and v_i.

    It holds count x (m + n) numbers, and a low-rank X is never formed.
    """

    @cached_property
    def _vectors(self) -> tuple[np.ndarray, np.ndarray]:
        """The u_i and the v_i, as rows."""
        parts = self.dtype.itemsize // 8
        u, v = (
            self._generator(side).standard_normal((self.count, parts * length)).view(self.dtype)
            for side, length in enumerate(self.shape)
        )
        u /= parts * np.sqrt(self.count)
        return u, v

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        u, v = self._vectors
        images = (u.conj() @ column.reshape(self.shape) for column in columns.T)
        return np.column_stack([np.einsum("ij,ij->i", image, v) for image in images])

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        return np.column_stack([self._spread(y).to_dense().ravel() for y in columns.T])

    def _measure(self, X: Factored) -> np.ndarray:
        return self._atoms(X.U, X.V) @ X.s

    def _spread(self, y: np.ndarray) -> Factored:
        u, v = self._vectors
        return Factored(u.T, y, v.T)

    def _remeasure(self, y: np.ndarray) -> np.ndarray:
        (u, v), total = self._vectors, np.zeros(self.count, np.result_type(y, self.dtype))
        for rows in row_blocks(self.shape[0], max(1, BLOCK // self.count)):
            image = v @ ((u[:, rows].T * y) @ v.conj()).T
            total += np.einsum("ij,ij->i", image, u[:, rows].conj())
        return total

    def _atoms(self, U: np.ndarray, V: np.ndarray) -> np.ndarray:
        u, v = self._vectors
        return (u @ U.conj()).conj() * (v @ V.conj())

    def _design(self, axis: int, other: np.ndarray) -> np.ndarray:
        sides = self._vectors[0].conj(), self._vectors[1]
        return (sides[axis][:, :, None] * (sides[1 - axis] @ other)[:, None]).reshape(
            self.count, -1
        )

    def _matrix(self) -> np.ndarray:
        return self._design(0, np.eye(self.shape[1]))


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
