"""Arithmetic on tall matrices, in blocks of rows that stay in the cache, on all cores.

The blocks do not depend on the number of threads, so neither do the results. A `Tall` is
worked on where its shards are.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from bigrank.engine.threads import in_task, in_threads
from bigrank.linalg.sharded import Tall, partition_of, row_sum, rowwise

Result = TypeVar("Result")

BLOCK_ROWS = 4096
# Below this many numbers a Dask graph costs more than it saves.
DIRECT = 2**19
_TASKS = 16


def row_blocks(rows: int, size: int = BLOCK_ROWS) -> list[slice]:
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]


def by_rows(
    function: Callable[[slice], Result], tall: np.ndarray, blocks: list[slice] | None = None
) -> list[Result]:
    """`function` of each block of `tall`'s rows, in order."""
    least = DIRECT if blocks else 4 * DIRECT
    size = max(BLOCK_ROWS, 32 * BLOCK_ROWS // max(1, tall.shape[1]))
    blocks = blocks or row_blocks(len(tall), size)
    if tall.size <= least or in_task():
        return _each(function, blocks)
    runs = row_blocks(len(blocks), -(-len(blocks) // _TASKS))
    tasks: list[Any] = [partial(_each, function, blocks[run]) for run in runs]
    return [result for run in in_threads(tasks) for result in run]


def _each(function: Callable[[slice], Result], blocks: list[slice]) -> list[Result]:
    return [function(rows) for rows in blocks]


def multiply(tall: Any, small: np.ndarray, out: Any = None) -> Any:
    """tall @ small. `out` may be `tall` itself, where that is not needed any more."""
    if isinstance(tall, Tall):
        return tall @ small
    if out is None:
        out = np.empty((len(tall), small.shape[1]), np.result_type(tall, small))

    def block(rows: slice) -> None:
        out[rows] = tall[rows] @ small

    by_rows(block, tall)
    return out


def inner(left: Any, right: Any) -> np.ndarray:
    """left^H @ right"""
    return later_inner(left, right)()


def later_inner(left: Any, right: Any) -> Callable[[], np.ndarray]:
    """The same, from a pass that it shares with whatever is asked for first."""
    total, dtype = row_sum(_inner, [left, right]), np.result_type(left.dtype, right.dtype)
    return lambda: total().astype(dtype, copy=False)


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    parts = by_rows(lambda rows: left[rows].conj().T @ right[rows], right)
    return np.sum(parts, axis=0, dtype=np.result_type(left, right, np.float64))


def joined(*parts: Any) -> Any:
    """A new array of `parts` side by side."""
    if partition_of(*parts) is not None:
        width, dtypes = sum(part.shape[1] for part in parts), (part.dtype for part in parts)
        return rowwise(joined, (width,), np.result_type(*dtypes), parts)
    out = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)), np.result_type(*parts))
    fill(out, *parts)
    return out


def fill(out: np.ndarray, *parts: np.ndarray, scales: np.ndarray | None = None) -> None:
    """Write `parts` side by side at the left of `out`, with the first one's columns scaled."""
    edges = list(accumulate((part.shape[1] for part in parts), initial=0))

    def block(rows: slice) -> None:
        for n, part in enumerate(parts):
            piece = part[rows] if n or scales is None else part[rows] * scales
            out[rows, edges[n] : edges[n + 1]] = piece

    by_rows(block, out)
