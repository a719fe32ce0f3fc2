"""What every operator is: a linear map from m x n matrices to p numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from bigrank.errors import InputError, whole
from bigrank.linalg import Factored, Implicit, gaussian
from bigrank.linalg.tall import row_blocks

# The most numbers in one block of an operator, or in any temporary that grows with it.
# Random operators are seeded by block, so a change here changes what every seed gives.
BLOCK = 2**20


class Operator:
    """A linear map from matrices of `shape` (m, n) to `count` numbers: `b = A(X)`.

    A subclass supplies `_forward` and `_backward`. The other private methods serve `Measured`,
    and a subclass replaces those that its structure makes cheaper.
    """

    def __init__(self, shape: tuple[int, int], count: int, dtype: Any) -> None:
        self.shape, self.count, self.dtype = checked_shape(shape), whole("count", count, 1), dtype
        self._size = self.shape[0] * self.shape[1]

    def __repr__(self) -> str:
        (m, n), kind = self.shape, "complex" if self.dtype.kind == "c" else "real"
        return f"<{type(self).__name__}: {self.count:,} {kind} measurements of {m:,} x {n:,}>"

    def __call__(self, X: Any, right: Any = None) -> np.ndarray:
        """Measure the matrix X, or with `right`, the product X @ right^H of two factors."""
        if right is None:
            return self._apply(numbers("the matrix", X, self.shape).reshape(-1, 1))[:, 0]
        left = numbers("the left factor", X, (self.shape[0], None))
        right = numbers("the right factor", right, (self.shape[1], left.shape[1]))
        return self._measure(Factored.product(left, right))

    def adjoint(self, y: Any) -> np.ndarray:
        """The m x n matrix A*(y), for which <A(X), y> = <X, A*(y)>."""
        return self._adjoint(numbers("y", y, (self.count,))[:, None]).reshape(self.shape)

    @cached_property
    def norm(self) -> float:
        """The largest value of |A(X)| / |X|, by Lanczos iteration, to about six digits."""
        side = min(self.count, self._size)

        def gram(vectors: np.ndarray) -> np.ndarray:
            vectors = vectors.reshape(side, -1)
            if side < self.count:
                return self._adjoint(self._apply(vectors)) / self._gain
            return self._apply(self._adjoint(vectors)) / self._gain

        if not self._gain:
            return 0.0
        if side <= 20:
            top = np.linalg.eigvalsh(gram(np.eye(side, dtype=self.dtype)))[-1]
        else:
            start = gaussian(side, 1, self.dtype, 0)[:, 0]
            square = LinearOperator((side, side), gram, dtype=self.dtype)
            top = eigsh(square, 1, v0=start, tol=1e-4, return_eigenvectors=False)[0]
        return float(np.sqrt(top * self._gain))

    def isometry_constant(self, rank: int, *, samples: int = 100, seed: int = 0) -> float:
        """A LOWER bound on the least d with 1 - d <= |A(X)| / |X| <= 1 + d for all X of `rank`.

        It is the worst distortion among `samples` random matrices of each rank up to `rank`. The
        worst of all matrices is usually far larger, so a small value guarantees nothing.
        """
        rank = min(whole("rank", rank, 1), *self.shape)
        seed, worst = whole("seed", seed, 0), 0.0
        for sample in range(whole("samples", samples, 1)):
            # Drawn by component, so that a larger rank tries these matrices again.
            factors = gaussian(rank, sum(self.shape), self.dtype, seed, sample, 1).T
            U, V = np.split(factors, [self.shape[0]])
            measured = np.linalg.norm(np.cumsum(self._atoms(U, V), axis=1), axis=0)
            overlaps = ((U.conj().T @ U) * (V.T @ V.conj())).real
            sizes = np.sqrt(overlaps.cumsum(0).cumsum(1).diagonal())
            worst = max(worst, float(abs(measured / sizes - 1).max()))
        return worst

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        """M @ columns, where M is the p x mn matrix that acts on `X.ravel()`."""
        raise NotImplementedError

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        """M^H @ columns"""
        raise NotImplementedError

    def _apply(self, columns: np.ndarray) -> np.ndarray:
        return self._by_parts(self._forward, columns)

    def _adjoint(self, columns: np.ndarray) -> np.ndarray:
        return self._by_parts(self._backward, columns)

    def _by_parts(self, product: Callable[..., np.ndarray], columns: np.ndarray) -> np.ndarray:
        """A real operator sees only real numbers: it is never cast, and cannot drop a part."""
        if self.dtype.kind == "c" or columns.dtype.kind != "c":
            return product(columns.astype(self.dtype, copy=False))
        pairs = product(np.ascontiguousarray(columns).view(float))
        return np.ascontiguousarray(pairs).view(complex)

    @property
    def _gain(self) -> float:
        """The mean of |A(X)|^2 / |X|^2 over all directions X."""
        return 1.0

    def _measure(self, X: Factored) -> np.ndarray:
        return self._apply(X.to_dense().reshape(-1, 1))[:, 0]

    def _spread(self, y: np.ndarray) -> Implicit:
        """A*(y)"""
        return _Dense(self._adjoint(y[:, None]).reshape(self.shape))

    def _atoms(self, U: np.ndarray, V: np.ndarray) -> np.ndarray:
        """The p x r array whose column k is A(u_k v_k^H)."""
        groups = row_blocks(U.shape[1], max(1, 8 * BLOCK // self._size))
        outer = ((U[:, None, k] * V[:, k].conj()).reshape(self._size, -1) for k in groups)
        return np.hstack([np.zeros((self.count, 0)), *map(self._apply, outer)])

    def _design(self, axis: int, other: np.ndarray) -> np.ndarray | None:
        """The matrix that takes `F.ravel()` to A(F @ other.T), or for axis 1 to A(other @ F.T).

        None where forming it would cost more than solving without it.
        """
        return None

    def _matrix(self) -> Any:
        """M itself, dense or sparse."""
        groups = row_blocks(self.count, max(1, BLOCK // max(self._size, self.count)))
        units = (np.eye(self.count, g.stop - g.start, -g.start) for g in groups)
        return np.vstack([self._adjoint(unit).conj().T for unit in units])


@dataclass(frozen=True)
class _Dense:
    array: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.array), self.array.shape[1]

    def dot(self, W: np.ndarray) -> np.ndarray:
        return self.array @ W

    def rdot(self, Z: np.ndarray) -> np.ndarray:
        return self.array.conj().T @ Z


def design_of(rows: np.ndarray, shape: tuple[int, int], axis: int, other: np.ndarray) -> np.ndarray:
    """`Operator._design` for some dense rows of M."""
    matrices = rows.reshape(-1, *shape)
    return ((matrices.transpose(0, 2, 1) if axis else matrices) @ other).reshape(len(rows), -1)


def checked_shape(shape: Any) -> tuple[int, int]:
    if not isinstance(shape, tuple | list | np.ndarray) or np.shape(shape) != (2,):
        raise InputError(f"shape must be the matrix's (rows, columns), not {shape!r}")
    return whole("the number of rows", shape[0], 1), whole("the number of columns", shape[1], 1)


def double(dtype: Any) -> np.dtype:
    """Double precision, real or complex as `dtype` is."""
    try:
        kind = np.dtype(dtype).kind
    except TypeError:
        kind = "?"
    if kind not in "biufc":
        raise InputError(f"values must be real or complex numbers, not {dtype}")
    return np.dtype(complex if kind == "c" else float)


def numbers(name: str, given: Any, shape: tuple[int | None, ...]) -> np.ndarray:
    """`given` as finite numbers in double precision. None in `shape` allows any length."""
    if np.ma.is_masked(given):
        raise InputError(f"{name} has masked values; for missing entries use bigrank.fit")
    try:
        array = np.asarray(given.toarray() if sparse.issparse(given) else given)
        array = array.astype(double(array.dtype), copy=False)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(size not in (None, found) for size, found in sizes):
        wanted = str(shape).replace("None", "any")
        raise InputError(f"{name} must have shape {wanted}, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has values that are NaN or infinite")
    return array
