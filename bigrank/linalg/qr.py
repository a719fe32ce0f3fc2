"""QR factorisations of tall matrices."""

import uuid
from typing import Any

import numpy as np

# LAPACK is three times as fast on blocks that stay in the cache as on one tall matrix.
BLOCK_ROWS = 4096
# Below this many numbers a Dask graph costs more than it saves.
_DIRECT = 2**19


def row_blocks(rows: int, size: int = BLOCK_ROWS) -> list[slice]:
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]


def blocked_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduced QR by Dask array's blocked method, stable at any condition. Overwrites `matrix`."""
    rows, columns = matrix.shape
    size = max(BLOCK_ROWS, 4 * columns)
    if matrix.size <= _DIRECT or rows < 2 * size:
        return np.linalg.qr(matrix)
    import dask
    import dask.array as da

    # Equal blocks, so that none is shorter than it is wide. `from_array` would copy them.
    blocks, name = np.array_split(matrix, rows // size), f"tall-{uuid.uuid4().hex}"
    graph = {(name, n, 0): block for n, block in enumerate(blocks)}
    chunks = (tuple(map(len, blocks)), (columns,))
    Q, R = da.linalg.tsqr(da.Array(graph, name, chunks, dtype=matrix.dtype))
    # Every block of Q depends on all of `matrix`, so none is written before all is read.
    target: Any = _Target(matrix)
    written = da.store(Q, target, lock=False, compute=False)
    _, R = dask.compute(written, R, scheduler="threads")
    return matrix, R


class _Target:
    """An array to store into, which Dask neither hashes nor copies."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __setitem__(self, where: tuple[slice, ...], block: np.ndarray) -> None:
        self.array[where] = block

    def __dask_tokenize__(self) -> int:
        return id(self)


def qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduced QR, by the Gram matrix where the condition allows it, which is faster."""
    if len(matrix) < max(256, matrix.shape[1]):
        return np.linalg.qr(matrix)
    Q, R = np.array(matrix, order="C"), np.eye(matrix.shape[1])
    # One round loses the squared condition of double precision. A second wins that back.
    for _ in range(1 if np.finfo(matrix.dtype).bits == 32 else 2):
        factor = _cholesky_factor(Q)
        if factor is None:
            Q, factor = blocked_qr(Q)
            return Q, (factor @ R).astype(Q.dtype)
        multiply_in_place(Q, np.linalg.inv(factor))
        R = factor @ R
    return Q, R.astype(Q.dtype)


def multiply_in_place(tall: np.ndarray, square: np.ndarray) -> None:
    for rows in row_blocks(len(tall)):
        tall[rows] = tall[rows] @ square


def _cholesky_factor(matrix: np.ndarray) -> np.ndarray | None:
    double = np.result_type(matrix, np.float64)
    blocks = (matrix[rows].astype(double, copy=False) for rows in row_blocks(len(matrix)))
    gram = np.sum([block.conj().T @ block for block in blocks], axis=0)
    norms = np.sqrt(gram.diagonal().real)
    if not norms.all():
        return None
    gram /= np.outer(norms, norms)
    if np.linalg.eigvalsh(gram)[0] < 1e-7:
        return None
    return np.linalg.cholesky(gram).conj().T * norms
