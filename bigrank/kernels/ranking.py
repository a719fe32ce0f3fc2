"""The largest entries in each row of a product that is never held whole.

Every entry is estimated in single precision, in registers. Only one that may enter its row's list,
allowing for the estimate's rounding error, is computed in double precision: so the lists are exact.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from bigrank.kernels.compile import helper, kernel
from bigrank.kernels.simd import (
    VECTOR_BYTES,
    Emitter,
    add_product,
    advance,
    intrinsic,
    load,
    operation,
    pointer,
    splat,
)

# One step estimates a vector of rows against four columns.
_ROWS, _COLS = VECTOR_BYTES // 4, 4
# Columns that stay in the cache while all rows pass over them.
_TILE = 1024


class Columns(NamedTuple):
    """The right factor, and a padded copy with each coordinate divided by its entry of `units`."""

    exact: np.ndarray
    rough: np.ndarray
    units: np.ndarray
    thin: np.ndarray

    @classmethod
    def of(cls, right: np.ndarray, thin: np.ndarray) -> "Columns":
        units = np.abs(right).max(axis=0)
        return cls(right, _single(right / np.where(units > 0, units, 1), _COLS), units, thin)


def _single(array: np.ndarray, multiple: int) -> np.ndarray:
    return np.pad(array.astype(np.float32), ((0, -len(array) % multiple), (0, 0)))


def best_columns(
    left: np.ndarray,
    right: Columns,
    caps: np.ndarray,
    offsets: np.ndarray,
    seen: np.ndarray,
    top: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The `top` largest entries of each row of left @ right.T, and their columns or -1, best first.

    Row i skips the ascending columns seen[offsets[i]:offsets[i + 1]], and a thin column scores at
    most caps[i]. Of equal scores the first column wins.
    """
    # The terms of an estimate add up to at most 1 in magnitude, which bounds its error.
    scaled = left * right.units
    units = np.abs(scaled).sum(axis=1)
    units[units == 0] = 1
    rough = _single(scaled / units[:, None], _ROWS)
    floors = np.where(np.arange(len(rough)) < len(left), -np.inf, np.inf).astype(np.float32)
    panels = rough.reshape(-1, _ROWS, left.shape[1]).mT
    scores, columns = np.full((len(left), top), -np.inf), np.full((len(left), top), -1, np.int64)
    inputs = (left, panels, units, right.exact, right.rough, right.thin, caps, offsets, seen)
    # Arrays from the network may be read-only, which Numba would compile a second time.
    writable = (np.require(array, None, ["C", "W", "A"]) for array in inputs)
    _search(*writable, offsets.copy(), floors, scores, columns)
    order = np.lexsort((columns, -scores))
    return np.take_along_axis(scores, order, 1), np.take_along_axis(columns, order, 1)


@intrinsic
def _above(_: Any, a: Any, b: Any) -> Any:
    """A bit for each lane in which a > b."""

    def generate(emit: Emitter, x: Any, y: Any) -> Any:
        bits = emit.builder.bitcast(emit.builder.fcmp_ordered(">", x, y), ir.IntType(emit.lanes))
        return emit.builder.zext(bits, ir.IntType(64))

    return operation(types.int64(a, a), a.scalar, generate)


@intrinsic
def _lowest_bit(_: Any, bits: Any) -> Any:
    return bits(bits), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(0))


@helper
def _next_candidates(panel: Any, right: Any, width: int, floors: Any, j: int, stop: int) -> Any:
    """The next step with estimates above their rows' floors: its column, and a bit for each."""
    floor = load(floors, 0)
    while j < stop:
        a = b = c = d = splat(panel, 0)
        at = advance(right, j * width)
        for k in range(width):
            rows = load(panel, k * _ROWS)
            a = add_product(a, rows, splat(at, at[k]))
            b = add_product(b, rows, splat(at, at[k + width]))
            c = add_product(c, rows, splat(at, at[k + 2 * width]))
            d = add_product(d, rows, splat(at, at[k + 3 * width]))
        bits = _above(a, floor) | _above(b, floor) << _ROWS
        bits |= _above(c, floor) << 2 * _ROWS | _above(d, floor) << 3 * _ROWS
        if bits:
            return j, bits
        j += _COLS
    return j, 0


@helper
def _replace_worst(scores: Any, columns: Any, size: int, score: float, column: int) -> None:
    """Replace the root of a heap that has the lowest score, and of equals the last, on top."""
    node = 0
    while 2 * node + 1 < size:
        child, other = 2 * node + 1, 2 * node + 2
        if other < size and (
            scores[other] < scores[child]
            or (scores[other] == scores[child] and columns[other] > columns[child])
        ):
            child = other
        if scores[child] >= score:
            break
        scores[node], columns[node] = scores[child], columns[child]
        node = child
    scores[node], columns[node] = score, column


@kernel
def _search(
    left: np.ndarray,
    panels: np.ndarray,
    units: np.ndarray,
    right: np.ndarray,
    rough: np.ndarray,
    thin: np.ndarray,
    caps: np.ndarray,
    offsets: np.ndarray,
    seen: np.ndarray,
    cursors: np.ndarray,
    floors: np.ndarray,
    scores: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Each row of `scores` and `columns` is a heap. An estimate must pass the row's floor."""
    (n, width), top = right.shape, scores.shape[1]
    # Twice the most that rounding the factors, the sum and the floor can lose.
    slack = (width + 3) * 2.0**-23
    heaps, places, estimates = pointer(scores), pointer(columns), pointer(rough)
    for first in range(0, n, _TILE):
        for start in range(0, len(left), _ROWS):
            panel, floor = advance(pointer(panels), start * width), advance(pointer(floors), start)
            step, stop = first, min(first + _TILE, n)
            while step < stop:
                step, bits = _next_candidates(panel, estimates, width, floor, step, stop)
                while bits:
                    bit, bits = _lowest_bit(bits), bits & (bits - 1)
                    i, j = start + bit % _ROWS, step + bit // _ROWS
                    while cursors[i] < offsets[i + 1] and seen[cursors[i]] < j:
                        cursors[i] += 1
                    if j >= n or (cursors[i] < offsets[i + 1] and seen[cursors[i]] == j):
                        continue
                    if thin[j] and caps[i] <= scores[i, 0]:
                        continue
                    score = 0.0
                    for k in range(width):
                        score += left[i, k] * right[j, k]
                    if score > scores[i, 0]:
                        score = min(score, caps[i]) if thin[j] else score
                        _replace_worst(
                            advance(heaps, i * top), advance(places, i * top), top, score, j
                        )
                        floors[i] = scores[i, 0] / units[i] - slack
                step += _COLS
