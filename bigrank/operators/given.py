"""The user's own operator: an array, a sparse matrix or a SciPy `LinearOperator`."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from bigrank.errors import InputError
from bigrank.linalg import gaussian
from bigrank.operators.linear import Operator, checked_shape, design_of, double, numbers

# Random matrices that estimate the size of an operator known only through products.
_PROBES = 16


def as_operator(A: Any, shape: tuple[int, int] | None = None) -> Operator:
    """An `Operator` for a p x mn array, sparse matrix or `LinearOperator` on `X.ravel()`."""
    if isinstance(A, Operator):
        if shape is not None and checked_shape(shape) != A.shape:
            raise InputError(f"the operator measures matrices of shape {A.shape}, not {shape}")
        return A
    if shape is None:
        raise InputError("give shape=(rows, columns), that of the matrix which A measures")
    if isinstance(A, LinearOperator) or hasattr(A, "matvec"):
        return Products(A, shape)
    if sparse.issparse(A) and A.ndim == 2:
        matrix = sparse.csr_array(A, dtype=double(A.dtype), copy=True)
        matrix.sum_duplicates()
        numbers("A", matrix.data, (None,))
        return Matrix(matrix, shape)
    return Matrix(numbers("A", A, (None, None)), shape)


class _Given(Operator):
    def __init__(self, A: Any, shape: tuple[int, int]) -> None:
        super().__init__(shape, A.shape[0], double(A.dtype))
        if A.shape[1] != self._size:
            raise InputError(
                f"A must have one column for each of the {self._size:,} entries of a "
                f"{self.shape[0]:,} x {self.shape[1]:,} matrix, and it has {A.shape[1]:,}"
            )
        self._given = A


class Matrix(_Given):
    """A dense array, or a sparse one in compressed rows."""

    @cached_property
    def _gain(self) -> float:
        values = self._given.data if sparse.issparse(self._given) else self._given
        return float(np.linalg.norm(values)) ** 2 / self._size

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return self._given @ columns

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        return (self._given.T @ columns.conj()).conj()

    def _design(self, axis: int, other: np.ndarray) -> np.ndarray:
        if not sparse.issparse(self._given):
            return design_of(self._given, self.shape, axis, other)
        entries, lines = self._given.tocoo(), self.shape[axis]
        cells = np.divmod(entries.col, self.shape[1])
        stacked = entries.row.astype(np.int64) * lines + cells[axis], cells[1 - axis]
        by_line = sparse.coo_array((entries.data, stacked), (self.count * lines, len(other)))
        return (by_line @ other).reshape(self.count, -1)

    def _matrix(self) -> Any:
        return self._given


class Products(_Given):
    """Anything with `matvec` and `rmatvec`."""

    def __init__(self, A: Any, shape: tuple[int, int]) -> None:
        super().__init__(A, shape)
        x, y = np.split(gaussian(self._size + self.count, 1, self.dtype, 0), [self._size])
        try:
            image, back = self._forward(x), self._backward(y)
        except (NotImplementedError, AttributeError) as error:
            raise InputError("A needs an `rmatvec`, the product with its adjoint") from error
        # A wrong adjoint would give a wrong answer with no other sign. Single precision passes.
        allowed = 1e-3 * float(np.linalg.norm(image))
        if abs(np.vdot(y, image) - np.vdot(back, x)) > allowed:
            raise InputError("A's `rmatvec` is not the adjoint (conjugate transpose) of `matvec`")

    @cached_property
    def _gain(self) -> float:
        probes = (gaussian(self._size, 1, self.dtype, 0, probe) for probe in range(_PROBES))
        return float(
            np.mean([np.sum(abs(self._apply(x)) ** 2) / np.vdot(x, x).real for x in probes])
        )

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return self._each("matvec", columns, self.count)

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        return self._each("rmatvec", columns, self._size)

    def _each(self, product: str, columns: np.ndarray, length: int) -> np.ndarray:
        """One flat copy at a time, which is all that a user's function can be trusted to take."""
        results = [getattr(self._given, product)(column.copy()) for column in columns.T]
        out = numbers(f"the result of A's `{product}`", np.column_stack(results), (length, None))
        if out.dtype.kind == "c" and self.dtype.kind != "c":
            raise InputError(f"A's `{product}` returns complex numbers, so give A dtype=complex")
        return out.astype(self.dtype, copy=False)
