"""Arithmetic on tall matrices, in blocks of rows that stay in the cache, on all cores.

The blocks do not depend on the number of threads, so neither do the results.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import TypeVar

import numpy as np

Result = TypeVar("Result")

BLOCK_ROWS = 4096
# Below this many numbers a Dask graph costs more than it saves.
DIRECT = 2**19
_TASKS = 16


def row_blocks(rows: int, size: int = BLOCK_ROWS) -> list[slice]:
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]


def by_rows(function: Callable[[slice], Result], tall: np.ndarray) -> list[Result]:
    """`function` of each block of `tall`'s rows, in order."""
    blocks = row_blocks(len(tall), max(BLOCK_ROWS, 32 * BLOCK_ROWS // max(1, tall.shape[1])))
    if tall.size <= 4 * DIRECT:
        return _each(function, blocks)
    from dask.threaded import get

    runs = row_blocks(len(blocks), -(-len(blocks) // _TASKS))
    graph = {n: (partial(_each, function, blocks[run]),) for n, run in enumerate(runs)}
    return [result for run in get(graph, list(graph), callbacks=[]) for result in run]


def _each(function: Callable[[slice], Result], blocks: list[slice]) -> list[Result]:
    return [function(rows) for rows in blocks]


def multiply(tall: np.ndarray, small: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """tall @ small. `out` may be `tall` itself."""
    if out is None:
        out = np.empty((len(tall), small.shape[1]), np.result_type(tall, small))

    def block(rows: slice) -> None:
        out[rows] = tall[rows] @ small

    by_rows(block, tall)
    return out


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left^H @ right"""
    return np.sum(by_rows(lambda rows: left[rows].conj().T @ right[rows], right), axis=0)


def joined(*parts: np.ndarray) -> np.ndarray:
    """A new array of `parts` side by side."""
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
