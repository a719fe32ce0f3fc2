"""QR factorisations of tall matrices."""

from itertools import pairwise
from operator import getitem
from typing import Any

import numpy as np

from bigrank.engine import ShardedArray
from bigrank.linalg.sharded import Tall, by_shard
from bigrank.linalg.tall import DIRECT, by_rows, multiply

# The numbers in a block of a matrix in memory.
_BLOCK_SIZE = 2**19
# The Gram matrix serves where its least eigenvalue, after scaling, is above this.
# The second is for a product in single precision.
_LEAST_EIGENVALUE, _LEAST_IN_SINGLE = 1e-7, 1e-4


def qr(matrix: Any) -> tuple[Any, np.ndarray]:
    """Reduced QR, by the Gram matrix where the condition allows it, and else by `blocked_qr`."""
    if not isinstance(matrix, Tall):
        return _by_gram(matrix) or blocked_qr(matrix)
    R = None if matrix.gram is None else _cholesky_factor(matrix.gram.result(), _LEAST_IN_SINGLE)
    if R is not None:
        return matrix @ np.linalg.inv(R).astype(matrix.dtype), R.astype(matrix.dtype)
    return blocked_qr(matrix)


def with_gram(matrix: Any) -> Any:
    """Have the next pass sum the Gram matrix, so that `qr` needs no pass and holds nothing."""
    if isinstance(matrix, Tall) and matrix.nbytes and np.finfo(matrix.dtype).bits == 32:
        matrix.gram = matrix.partition.sum(_gram, matrix)
    return matrix


def blocked_qr(matrix: Any) -> tuple[Any, np.ndarray]:
    """Reduced QR by the tall-and-skinny method, which is stable at any condition.

    Each block is factored on its own, and Dask array's `tsqr` factors the stack of their
    triangles. On the blocks themselves it would call LAPACK, which takes five times as long.
    """
    if isinstance(matrix, Tall):
        return _sharded_qr(matrix)
    if matrix.size <= DIRECT:
        return _block_qr(matrix)
    import dask.array as da

    Q, width = np.empty(matrix.shape, matrix.dtype), matrix.shape[1]
    count = max(1, min(len(matrix) // (4 * width), max(4, matrix.size // _BLOCK_SIZE)))
    blocks = [slice(*ends) for ends in pairwise(np.linspace(0, len(matrix), count + 1, dtype=int))]
    if count == 1:
        return _block_qr(matrix)

    def factor(rows: slice) -> np.ndarray:
        Q[rows], triangle = _block_qr(matrix[rows])
        return _double(triangle)

    stack = np.vstack(by_rows(factor, matrix, blocks))
    factors = da.linalg.tsqr(da.from_array(stack, (max(2, count // 2) * width, width)))
    turns, R = _signed(da.compute(*factors, scheduler="synchronous"), matrix.dtype)
    own = dict(zip((rows.start for rows in blocks), np.split(turns, count), strict=True))
    by_rows(lambda rows: multiply(Q[rows], own[rows.start], Q[rows]), matrix, blocks)
    return Q, R


def _sharded_qr(matrix: Tall) -> tuple[Tall, np.ndarray]:
    """The shards are factored where they are, and only their triangles travel."""
    shards, width, dtype = matrix.partition, matrix.shape[1], matrix.dtype
    factors = shards.map(_padded_qr, matrix)
    Q = by_shard(shards, (width,), dtype, getitem, factors, 0).hold()
    form = np.arange(len(shards.edges)) * width, (width,), np.result_type(dtype, np.float64)
    triangles = ShardedArray(shards, form, getitem, factors, 1)
    shards.compute(Q, triangles.hold())
    if shards.engine.is_local and Q.nbytes <= DIRECT:
        stacked: Any = np.linalg.qr(np.asarray(triangles)[_filled(shards.edges, width)])
    else:
        import dask.array as da

        stack = shards.engine.to_dask(triangles)
        if not (filled := _filled(shards.edges, width)).all():
            stack = stack[filled].rechunk(-1)
        stacked = shards.engine.compute(*da.linalg.tsqr(stack))
    some, R = _signed(stacked, dtype)
    turns = np.zeros((len(triangles), len(R)), dtype)
    turns[_filled(shards.edges, width)] = some
    own = shards.item(turns.reshape(len(shards.shards), width, -1), shards.number)
    return Q.times(own, len(R), dtype), R


def _filled(edges: np.ndarray, width: int) -> np.ndarray:
    """The rows of the stacked triangles that are not the padding of a shard with few rows."""
    return (np.arange(width) < np.diff(edges)[:, None]).ravel()


def _padded_qr(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    Q, R = _block_qr(block)
    lacking = block.shape[1] - len(R)
    if lacking:
        Q, R = np.pad(Q, ((0, 0), (0, lacking))), np.pad(R, ((0, lacking), (0, 0)))
    return Q, _double(R)


def _signed(factors: Any, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """With no negative diagonal, the factors do not depend on how the blocks were grouped."""
    Q, R = factors
    signs = np.where(R.diagonal().real < 0, -1, 1)
    return (Q * signs).astype(dtype), (R * signs[:, None]).astype(dtype)


def _block_qr(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _by_gram(block) or np.linalg.qr(block)


def _by_gram(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    if len(matrix) < max(256, matrix.shape[1]):
        return None
    Q, R = np.empty(matrix.shape, matrix.dtype), np.eye(matrix.shape[1])
    # One round loses the squared condition of double precision. A second wins that back.
    for source in (matrix,) if np.finfo(Q.dtype).bits == 32 else (matrix, Q):
        factor = _cholesky_factor(_gram(source), _LEAST_EIGENVALUE)
        if factor is None:
            return None
        multiply(source, np.linalg.inv(factor), Q)
        R = factor @ R
    return Q, R.astype(Q.dtype)


def _double(array: np.ndarray) -> np.ndarray:
    return array.astype(np.result_type(array, np.float64), copy=False)


def _gram(matrix: np.ndarray) -> np.ndarray:
    def part(rows: slice) -> np.ndarray:
        block = _double(matrix[rows])
        return block.conj().T @ block

    return np.sum(by_rows(part, matrix), axis=0)


def _cholesky_factor(gram: np.ndarray, least: float) -> np.ndarray | None:
    norms = np.sqrt(gram.diagonal().real)
    if not norms.all():
        return None
    gram = gram / np.outer(norms, norms)
    if np.linalg.eigvalsh(gram)[0] < least:
        return None
    return np.linalg.cholesky(gram).conj().T * norms
