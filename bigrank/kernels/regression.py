"""One ridge regression for each line of a block: the half-step of `als` and `bayes`.

A row of the table is (v, b, variances of v, variance of b), with v of length `rank`. The
variances are there only if `noise` is positive. A line with entries (j, value) solves

    f_j = (v_j, 1)      t_j = value - b_j      S = sum of (variances of v_j, 0)
    H = sum f_j f_j' + diag(S + penalty)       x = solve(H, sum t_j f_j + pull)

and gets the row (x, noise / diag(H)). A line's sums form a *record*: the Gram matrix of the v_j,
the sums of the table's rows and of t_j times them, and the count and sums of t_j and its square.
Records add, so a line that spans blocks is solved from the sum of its pieces' records.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from bigrank.kernels.bands import band_count, band_cuts
from bigrank.kernels.compile import helper, kernel
from bigrank.kernels.simd import (
    VECTOR_BYTES,
    add_product,
    advance,
    inverse_root,
    lanes_of,
    load,
    multiply,
    pointer,
    splat,
    store,
    subtract_product,
    total,
)
from bigrank.kernels.tiles import PANEL, add_gram, add_moments, new_table, padded

# Going band by band needs the records of all lines at once, in no more bytes than this.
_MOST_RECORDS = 2**23


def regress(
    offsets: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    prior: np.ndarray,
    noise: float,
    whole: bool,
    records: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve every line. `prior` holds the penalty and the pull, as two rows of rank + 1.

    Returns the solved rows, totals, and the records of the first and last lines. The totals are
    over lines with entries, less those two unless `whole`: their count, their squared error, what
    the variances add to that in expectation, and the sums of x, of its square and of its variance.
    `records` are added to those of the first lines.
    """
    dtype, (rank, width) = table.dtype, (prior.shape[1] - 1, table.shape[1])
    lanes, lines = VECTOR_BYTES // dtype.itemsize, len(offsets) - 1
    stride = padded(rank, dtype)
    gram_size = -(-rank // 4) * 4 * stride
    batch = new_table(lanes, gram_size + 2 * width + 3, dtype)
    edges = np.empty((2, batch.shape[1]), dtype)
    solved, totals = np.zeros((lines, width), dtype), np.zeros((2, 3 + 3 * (rank + 1)))
    work = new_table(rank + 8, (rank + 1) * lanes, dtype)
    limits, targets = np.finfo(dtype), np.empty(PANEL, dtype)
    bands = band_count(offsets, len(table))
    if bands > 1 and records is None and lines * batch[0].nbytes <= _MOST_RECORDS:
        records = new_table(lines, batch.shape[1], dtype)
        for starts, stops in pairwise(band_cuts(offsets, indices, len(table), bands)):
            given = starts, stops, indices, values, table
            _add_band(records, (rank, width, stride, gram_size), given, targets)
        offsets = np.zeros_like(offsets)
    _regress(
        (offsets, indices, values, table, edges[:0] if records is None else records),
        (prior.astype(dtype), np.array([noise, limits.eps, np.sqrt(limits.tiny)], dtype), whole),
        (batch, work, targets, stride, gram_size),
        (solved, totals, edges),
    )
    return solved, totals[1], edges


@kernel
def _add_band(records: Any, layout: Any, given: Any, targets: Any) -> None:
    starts, stops, indices, values, table = given
    arrays = pointer(indices), pointer(values), pointer(table), pointer(targets)
    for line in range(len(starts)):
        record = advance(pointer(records), line * records.shape[1])
        _add_entries(record, layout, arrays, starts[line], stops[line])


@kernel
def _regress(given: Any, settings: Any, scratch: Any, results: Any) -> None:
    offsets, indices, values, table, records = given
    prior, constants, whole = settings
    batch, work, targets, stride, gram_size = scratch
    solved, totals, edges = results
    lines, width = solved.shape
    lanes, size = batch.shape
    layout = (prior.shape[1] - 1, width, stride, gram_size)
    fixed = (pointer(prior), constants[0], constants[2])
    arrays = pointer(indices), pointer(values), pointer(table), pointer(targets)
    for first in range(0, lines, lanes):
        used = min(lanes, lines - first)
        for lane in range(used):
            line, record = first + lane, advance(pointer(batch), lane * size)
            for at in range(size):
                record[at] = 0
            if line < len(records):
                for at in range(size):
                    record[at] = records[line, at]
            _add_entries(record, layout, arrays, offsets[line], offsets[line + 1])
            if line == 0 or line == lines - 1:
                for at in range(size):
                    edges[min(line, 1), at] = record[at]
            _lay_out(advance(pointer(work), lane), record, layout, fixed)
        _solve(pointer(work), layout[0] + 1, constants[1])
        for lane in range(used):
            line, record = first + lane, advance(pointer(batch), lane * size)
            counted = record[gram_size + 2 * width] > 0 and (whole or 0 < line < lines - 1)
            sums = advance(pointer(totals), counted * totals.shape[1])
            out = (advance(pointer(solved), line * width), sums)
            _read_off(advance(pointer(work), lane), record, layout, fixed, out)


@helper
def _add_entries(record: Any, layout: Any, arrays: Any, start: int, stop: int) -> None:
    rank, width, stride, gram_size = layout
    all_indices, all_values, table, targets = arrays
    lanes, plain = lanes_of(table), advance(record, gram_size)
    for panel in range(start, stop, PANEL):
        indices, values = advance(all_indices, panel), advance(all_values, panel)
        count = min(PANEL, stop - panel)
        add_gram(record, stride, rank, table, width, indices, count)
        first = second = splat(table, 0)
        store(targets, (count - 1) // lanes * lanes, first)
        for entry in range(count):
            targets[entry] = values[entry] - table[np.intp(indices[entry]) * width + rank]
        add_moments(plain, targets, table, rank, width, indices, count)
        for at in range(0, count, lanes):
            some = load(targets, at)
            first = add_product(first, some, splat(table, 1))
            second = add_product(second, some, some)
        plain[2 * width] += count
        plain[2 * width + 1] += total(first)
        plain[2 * width + 2] += total(second)


# The small systems are solved one to a vector lane. With d = rank + 1, `work` is a matrix of
# vectors with d columns: H in rows 0 to d - 1, the right-hand side in row d, three rows that the
# loop's unrolling runs into, then the inverse pivots, diag(H) and the right-hand side again.


@helper
def _lay_out(work: Any, record: Any, layout: Any, fixed: Any) -> None:
    rank, width, stride, gram_size = layout
    prior, noise, _ = fixed
    lanes, d, plain = lanes_of(work), rank + 1, advance(record, gram_size)
    for i in range(d):
        row = advance(record, i * stride) if i < rank else plain
        for j in range(i):
            work[(i * d + j) * lanes] = row[j]
        diagonal = prior[i] + (row[i] if i < rank else plain[2 * width])
        if noise > 0 and i < rank:
            diagonal += plain[d + i]
        right = prior[d + i] + (plain[width + i] if i < rank else plain[2 * width + 1])
        work[(i * d + i) * lanes] = work[((d + 5) * d + i) * lanes] = diagonal
        work[(d * d + i) * lanes] = work[((d + 6) * d + i) * lanes] = right


@helper
def _solve(work: Any, d: int, eps: float) -> None:
    """Cholesky by columns, which also runs the forward substitution in row d; then the backward."""
    lanes = lanes_of(work)
    step = d * lanes
    right, pivots = advance(work, d * step), advance(work, (d + 4) * step)
    for j in range(0, step, lanes):
        own = advance(work, j * d)
        # Rounding can leave a pivot at or below zero where the penalty is negligible.
        floor = multiply(load(own, j), splat(work, d * eps))
        pivot = floor
        for i in range(j * d, (d + 1) * step, 4 * step):
            row = advance(work, i)
            a, b = load(row, j), load(row, step + j)
            c, e = load(row, 2 * step + j), load(row, 3 * step + j)
            for p in range(0, j, lanes):
                x = load(own, p)
                a = subtract_product(a, x, load(row, p))
                b = subtract_product(b, x, load(row, step + p))
                c = subtract_product(c, x, load(row, 2 * step + p))
                e = subtract_product(e, x, load(row, 3 * step + p))
            if i == j * d:
                pivot = inverse_root(a, floor)
                store(pivots, j, pivot)
            store(row, j, multiply(a, pivot))
            store(row, step + j, multiply(b, pivot))
            store(row, 2 * step + j, multiply(c, pivot))
            store(row, 3 * step + j, multiply(e, pivot))
    for j in range(step - lanes, -1, -lanes):
        x = multiply(load(right, j), load(pivots, j))
        store(right, j, x)
        for p in range(0, j, lanes):
            store(right, p, subtract_product(load(right, p), x, load(work, j * d + p)))


@helper
def _read_off(work: Any, record: Any, layout: Any, fixed: Any, out: Any) -> None:
    rank, width, _, gram_size = layout
    prior, noise, negligible = fixed
    solved, totals = out
    lanes, d, plain = lanes_of(work), rank + 1, advance(record, gram_size)
    squared, spread = np.float64(plain[2 * width + 2]), 0.0
    for i in range(d):
        x = work[(d * d + i) * lanes]
        # Dead components would otherwise shrink into denormal numbers, which are slow.
        solved[i] = 0 if abs(x) < negligible else x
        totals[3 + i] += x
        totals[3 + d + i] += x * x
        squared -= x * (work[((d + 6) * d + i) * lanes] - 2.0 * prior[d + i] + prior[i] * x)
        if noise > 0:
            diagonal = work[((d + 5) * d + i) * lanes]
            solved[d + i] = noise / diagonal
            totals[3 + 2 * d + i] += solved[d + i]
            theirs = plain[d + i] * x * x if i < rank else plain[d + i]
            squared -= theirs if i < rank else 0.0
            spread += theirs + (diagonal - prior[i]) * solved[d + i]
    totals[0] += 1
    totals[1] += squared
    totals[2] += spread
