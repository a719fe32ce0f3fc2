"""QR factorisations of tall matrices."""

import uuid
from typing import Any

import numpy as np

from bigrank.linalg.tall import BLOCK_ROWS, DIRECT, by_rows, fill, multiply

# The numbers in a block of Dask's QR: enough to outweigh its five tasks.
_BLOCK_SIZE = 2**19


def blocked_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduced QR by Dask array's blocked method, stable at any condition. Overwrites `matrix`."""
    rows, columns = matrix.shape
    size = max(BLOCK_ROWS, 4 * columns, min(rows // 4, _BLOCK_SIZE // max(1, columns)))
    if matrix.size <= DIRECT or rows < 2 * size:
        return qr(matrix, np.linalg.qr)
    import dask
    import dask.array as da

    # Equal blocks, so that none is shorter than it is wide. `from_array` would copy them.
    blocks, name = np.array_split(matrix, rows // size), f"tall-{uuid.uuid4().hex}"
    graph = {(name, n, 0): block.view(_Block) for n, block in enumerate(blocks)}
    chunks = (tuple(map(len, blocks)), (columns,))
    Q, R = da.linalg.tsqr(da.Array(graph, name, chunks, dtype=matrix.dtype))
    # Every block of Q depends on all of `matrix`, so none is written before all is read.
    target: Any = _Target(matrix)
    written = da.store(Q, target, lock=False, compute=False)
    _, R = dask.compute(written, R, scheduler="threads")
    return matrix, R


class _Block(np.ndarray):
    """A chunk for which `np.linalg.qr` is `qr`. LAPACK takes five times as long on a tall one."""

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.linalg.qr:
            return qr(np.asarray(self), np.linalg.qr)
        return super().__array_function__(function, types, args, kwargs)


class _Target:
    """An array to store into, which Dask neither hashes nor copies."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __setitem__(self, where: tuple[slice, ...], block: np.ndarray) -> None:
        self.array[where] = block

    def __dask_tokenize__(self) -> int:
        return id(self)


def qr(matrix: np.ndarray, stable: Any = blocked_qr) -> tuple[np.ndarray, np.ndarray]:
    """Reduced QR, by the Gram matrix where the condition allows it, and else by `stable`."""
    if len(matrix) < max(256, matrix.shape[1]):
        return np.linalg.qr(matrix)
    Q, R = np.empty(matrix.shape, matrix.dtype), np.eye(matrix.shape[1])
    # One round loses the squared condition of double precision. A second wins that back.
    for source in (matrix,) if np.finfo(Q.dtype).bits == 32 else (matrix, Q):
        factor = _cholesky_factor(source)
        if factor is None:
            fill(Q, source)
            Q, factor = stable(Q)
            return Q, (factor @ R).astype(Q.dtype)
        multiply(source, np.linalg.inv(factor), Q)
        R = factor @ R
    return Q, R.astype(Q.dtype)


def _cholesky_factor(matrix: np.ndarray) -> np.ndarray | None:
    def part(rows: slice) -> np.ndarray:
        block = matrix[rows].astype(np.result_type(matrix, np.float64), copy=False)
        return block.conj().T @ block

    gram = np.sum(by_rows(part, matrix), axis=0)
    norms = np.sqrt(gram.diagonal().real)
    if not norms.all():
        return None
    gram /= np.outer(norms, norms)
    if np.linalg.eigvalsh(gram)[0] < 1e-7:
        return None
    return np.linalg.cholesky(gram).conj().T * norms
