"""Products of a block's entries with factors, with the residual computed on the way."""

from typing import Any

import numpy as np

from bigrank.kernels.compile import kernel
from bigrank.kernels.simd import (
    VECTOR_BYTES,
    add_product,
    advance,
    lanes_of,
    load,
    pointer,
    prefetch,
    splat,
    total,
)
from bigrank.kernels.tiles import AHEAD, PANEL, add_moments


def residual_product(
    offsets: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    own: np.ndarray,
    table: np.ndarray,
    columns: int,
    weight: float,
) -> tuple[np.ndarray, np.ndarray]:
    """With the table's row j = (v_j, w_j), and r_ij = weight * value - own_i . v_j, sum r_ij w_j.

    `w_j` has `columns` numbers, maybe none. Returns the sums, one row a line, and every r_ij.
    """
    dtype, rank = table.dtype, own.shape[1]
    # The sums start at the vector in which w starts, so that every load stays aligned.
    start = rank - rank % (VECTOR_BYTES // dtype.itemsize) if columns else table.shape[1]
    sums = np.zeros((len(own), table.shape[1] - start), dtype)
    residuals = np.empty_like(values)
    scratch = np.zeros((2, table.shape[1]), dtype)
    _residual_product(
        (offsets, indices, values, own, table), dtype.type(weight), scratch, sums, residuals
    )
    return sums[:, rank - start : rank - start + columns], residuals


@kernel
def _residual_product(given: Any, weight: Any, scratch: Any, sums: Any, residuals: Any) -> None:
    offsets, indices, values, own, table = given
    rank, width, columns = own.shape[1], table.shape[1], sums.shape[1]
    rows, picks, x = pointer(table), pointer(indices), pointer(scratch)
    observed, left = pointer(values), pointer(residuals)
    lanes = lanes_of(rows)
    for line in range(len(own)):
        for j in range(rank):
            x[j] = own[line, j]
        for at in range(offsets[line], offsets[line + 1], PANEL):
            count = min(PANEL, offsets[line + 1] - at)
            for entry in range(at, at + count):
                later = advance(rows, np.intp(picks[entry + AHEAD]) * width)
                for j in range(0, width, lanes):
                    prefetch(later, j)
                row = advance(rows, np.intp(picks[entry]) * width)
                dot = splat(rows, 0)
                for j in range(0, rank, lanes):
                    dot = add_product(dot, load(x, j), load(row, j))
                left[entry] = weight * observed[entry] - total(dot)
            out, part = advance(pointer(sums), line * columns), advance(rows, width - columns)
            weights, picked = advance(left, at), advance(picks, at)
            add_moments(advance(x, width), out, weights, part, columns, width, picked, count)


@kernel
def entry_products(lines: Any, indices: Any, own: Any, other: Any, out: Any) -> None:
    """out[e] = own[lines[e]] * other[indices[e]], element by element."""
    for entry in range(len(lines)):
        i, j = lines[entry], indices[entry]
        for k in range(own.shape[1]):
            out[entry, k] = own[i, k] * other[j, k]
