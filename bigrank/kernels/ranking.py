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

# One step estimates a vector of rows against four columns, or one row against four vectors of them.
_LANES, _COLS = VECTOR_BYTES // 4, 4
# Fewer rows than this go one at a time, since they would leave most lanes idle.
_FEW_ROWS = 6
# Columns that stay in the cache while all rows pass over them.
_TILE = 1024
# What a column's mark may be, other than 0.
THIN, BARRED = 1, 2


class Columns(NamedTuple):
    """The right factor, and panels of it with each coordinate divided by its entry of `units`."""

    exact: np.ndarray
    rough: np.ndarray
    units: np.ndarray
    marks: np.ndarray

    @classmethod
    def of(cls, right: np.ndarray, thin: np.ndarray) -> "Columns":
        units = np.abs(right).max(axis=0)
        rough = _panels(right / np.where(units > 0, units, 1), _COLS * _LANES)
        return cls(right, rough, units, thin.astype(np.uint8))


def _panels(lines: np.ndarray, multiple: int) -> np.ndarray:
    """Single precision, padded to a multiple of lines. Each panel is `_LANES` lines, transposed."""
    padded = np.zeros((len(lines) + -len(lines) % multiple, lines.shape[1]), np.float32)
    padded[: len(lines)] = lines
    return padded.reshape(-1, _LANES, lines.shape[1]).mT.copy()


def best_columns(
    left: np.ndarray,
    right: Columns,
    caps: np.ndarray,
    offsets: np.ndarray,
    seen: np.ndarray,
    top: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The `top` largest entries of each row of left @ right.T, and their columns or -1, best first.

    Row i skips the barred columns and the ascending columns seen[offsets[i]:offsets[i + 1]], and a
    thin column scores at most caps[i]. Of equal scores the first column wins.
    """
    # The terms of an estimate add up to at most 1 in magnitude, which bounds its error.
    scaled = left * right.units
    units = np.abs(scaled).sum(axis=1)
    units[units == 0] = 1
    panels = _panels(scaled / units[:, None], _LANES)
    floors = np.empty(len(panels) * _LANES, np.float32)
    floors[: len(left)], floors[len(left) :] = -np.inf, np.inf
    scores, columns = np.empty((len(left), top)), np.empty((len(left), top), np.int64)
    scores[:], columns[:] = -np.inf, -1
    inputs = (left, panels, units, right.exact, right.rough, right.marks, caps, offsets, seen)
    # Arrays from the network may be read-only, which Numba would compile a second time.
    writable = [array if array.flags.carray else array.copy() for array in inputs]
    _search(*writable, offsets.copy(), floors, scores, columns)
    return scores, columns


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
def _line(panels: Any, width: int, line: int) -> Any:
    """Where a line starts in its panel. Its coordinates are `_LANES` apart."""
    lane = line & (_LANES - 1)
    return advance(panels, (line - lane) * width + lane)


@helper
def _bits(a: Any, b: Any, c: Any, d: Any, floor: Any) -> Any:
    bits = _above(a, floor) | _above(b, floor) << _LANES
    return bits | _above(c, floor) << 2 * _LANES | _above(d, floor) << 3 * _LANES


@helper
def _next_for_panel(panel: Any, right: Any, width: int, floors: Any, j: int, stop: int) -> Any:
    """The next step with estimates above their rows' floors: its column, and a bit for each."""
    floor = load(floors, 0)
    while j < stop:
        a = b = c = d = splat(panel, 0)
        at = _line(right, width, j)
        for k in range(0, width * _LANES, _LANES):
            rows = load(panel, k)
            a = add_product(a, rows, splat(at, at[k]))
            b = add_product(b, rows, splat(at, at[k + 1]))
            c = add_product(c, rows, splat(at, at[k + 2]))
            d = add_product(d, rows, splat(at, at[k + 3]))
        bits = _bits(a, b, c, d, floor)
        if bits:
            return j, bits
        j += _COLS
    return j, 0


@helper
def _next_for_row(row: Any, right: Any, width: int, floors: Any, j: int, stop: int) -> Any:
    """The same for one row, with a column in each lane."""
    floor, size = splat(floors, floors[0]), width * _LANES
    while j < stop:
        a = b = c = d = splat(row, 0)
        at = _line(right, width, j)
        for k in range(0, size, _LANES):
            value = splat(row, row[k])
            a = add_product(a, value, load(at, k))
            b = add_product(b, value, load(at, k + size))
            c = add_product(c, value, load(at, k + 2 * size))
            d = add_product(d, value, load(at, k + 3 * size))
        bits = _bits(a, b, c, d, floor)
        if bits:
            return j, bits
        j += _COLS * _LANES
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
        if scores[child] > score or (scores[child] == score and columns[child] <= column):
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
    marks: np.ndarray,
    caps: np.ndarray,
    offsets: np.ndarray,
    seen: np.ndarray,
    cursors: np.ndarray,
    floors: np.ndarray,
    scores: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Each row of `scores` and `columns` is a heap until the end.

    An estimate must pass the row's floor.
    """
    (n, width), top = right.shape, scores.shape[1]
    # Twice the most that rounding the factors, the sum and the floor can lose.
    slack = (width + 3) * 2.0**-23
    heaps, places, estimates = pointer(scores), pointer(columns), pointer(rough)
    alone = len(left) < _FEW_ROWS
    for first in range(0, n, _TILE):
        for start in range(0, len(left), 1 if alone else _LANES):
            rows, floor = _line(pointer(panels), width, start), advance(pointer(floors), start)
            step, stop = first, min(first + _TILE, n)
            while step < stop:
                if alone:
                    step, bits = _next_for_row(rows, estimates, width, floor, step, stop)
                else:
                    step, bits = _next_for_panel(rows, estimates, width, floor, step, stop)
                while bits:
                    bit, bits = _lowest_bit(bits), bits & (bits - 1)
                    i = start if alone else start + bit % _LANES
                    j = step + (bit if alone else bit // _LANES)
                    while cursors[i] < offsets[i + 1] and seen[cursors[i]] < j:
                        cursors[i] += 1
                    if j >= n or (cursors[i] < offsets[i + 1] and seen[cursors[i]] == j):
                        continue
                    if marks[j] == BARRED or (marks[j] == THIN and caps[i] <= scores[i, 0]):
                        continue
                    score = 0.0
                    for k in range(width):
                        score += left[i, k] * right[j, k]
                    if score > scores[i, 0]:
                        score = min(score, caps[i]) if marks[j] == THIN else score
                        _replace_worst(
                            advance(heaps, i * top), advance(places, i * top), top, score, j
                        )
                        floors[i] = scores[i, 0] / units[i] - slack
                step += _COLS * _LANES if alone else _COLS
    for i in range(len(left)):
        heap, place = advance(heaps, i * top), advance(places, i * top)
        for last in range(top - 1, 0, -1):
            score, j = heap[last], place[last]
            heap[last], place[last] = heap[0], place[0]
            _replace_worst(heap, place, last, score, j)
