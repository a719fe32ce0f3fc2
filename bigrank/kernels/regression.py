"""One ridge regression for each line of a block: the half-step of `als` and `bayes`.

A row of the table is (v, b, variances of v, variance of b), with v of length `rank`. The
variances are there only if `noise` is positive. A line with entries (j, value) solves

    f_j = (v_j, 1)      t_j = value - b_j      S = sum of (variances of v_j, 0)
    H = sum f_j f_j' + diag(S + penalty)       x = solve(H, sum t_j f_j + pull)

and gets the row (x, noise / diag(H)). A line's *sums* add up over shards. With d = rank + 1, they
are the lower triangle of sum f_j f_j' by rows, the d sums of t_j f_j, the sum of t_j squared and,
if `noise` is positive, the d sums of the variances. Within a kernel they are a padded *record*.
"""

from functools import cache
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
    prefetch,
    splat,
    store,
    subtract_product,
    total,
)
from bigrank.kernels.tiles import AHEAD, PANEL, add_gram, add_moments, new_table, padded

# Going band by band needs the records of all lines at once, in no more bytes than this.
_MOST_RECORDS = 2**23


def regress(
    offsets: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    prior: np.ndarray,
    noise: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve every line. `prior` holds the penalty and the pull, as two rows of rank + 1.

    Returns the solved rows, and totals over the lines with entries: their count, their squared
    error, what the variances add to that in expectation, and the sums of x, of its square and of
    its variance.
    """
    layout, size = _layout(prior.shape[1] - 1, table.shape[1], table.dtype)
    lines, bands = len(offsets) - 1, band_count(offsets, len(table))
    banded = bands > 1 and lines * size * table.itemsize <= _MOST_RECORDS
    records = new_table(lines * banded, size, table.dtype)
    if banded:
        for starts, stops in pairwise(band_cuts(offsets, indices, len(table), bands)):
            given = starts, stops, indices, values, table
            _add_band(records, layout, given, np.empty(PANEL, table.dtype))
        offsets = np.zeros_like(offsets)
    places = np.arange(size, dtype=np.uint32)
    return _solved((offsets, indices, values, table, records, places), prior, noise)


def sums_size(rank: int, variances: bool) -> int:
    return (rank + 1) * (rank + 4) // 2 + 1 + (rank + 1) * variances


def add_sums(
    sums: np.ndarray,
    offsets: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    rank: int,
) -> None:
    """Add each line's entries to its row of `sums`, which may be wider in precision."""
    layout, size = _layout(rank, table.shape[1], table.dtype)
    scratch = new_table(1, size, table.dtype)[0], np.empty(PANEL, table.dtype)
    _add_sums(
        sums, _places(layout, sums.shape[1]), layout, (offsets, indices, values, table), scratch
    )


def solve_sums(sums: np.ndarray, prior: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """What `regress` returns, from the lines' sums."""
    rank = prior.shape[1] - 1
    table = new_table(1, (rank + 1) * (1 + (noise > 0)), sums.dtype)
    places = _places(_layout(rank, table.shape[1], table.dtype)[0], sums.shape[1])
    nothing = np.zeros(len(sums) + 1, np.int64), np.zeros(AHEAD, np.uint32), table[0, :0]
    return _solved((*nothing, table, sums, places), prior, noise)


def _layout(rank: int, width: int, dtype: np.dtype) -> tuple[tuple[int, int, int, int], int]:
    """A record is the Gram matrix of the v_j, the sums of the table's rows and of t_j times them,
    and the count and the sums of t_j and of its square. Also returns its size."""
    stride = padded(rank, dtype)
    gram_size = -(-rank // 4) * 4 * stride
    return (rank, width, stride, gram_size), padded(gram_size + 2 * width + 3, dtype)


@cache
def _places(layout: tuple[int, int, int, int], size: int) -> np.ndarray:
    """Where a record has each of a line's sums."""
    rank, width, stride, plain = layout
    rows, columns = np.tril_indices(rank)
    each, last = plain + np.arange(rank), plain + 2 * width
    parts = rows * stride + columns, each, [last], each + width, [last + 1, last + 2]
    variances = plain + rank + 1 + np.arange(rank + 1)
    return np.concatenate([*parts, variances])[:size].astype(np.uint32)


def _solved(given: Any, prior: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    offsets, table = given[0], given[3]
    dtype, (rank, width) = table.dtype, (prior.shape[1] - 1, table.shape[1])
    (_, _, stride, gram_size), size = _layout(rank, width, dtype)
    lanes, limits = VECTOR_BYTES // dtype.itemsize, np.finfo(dtype)
    solved, totals = new_table(len(offsets) - 1, width, dtype), np.zeros((2, 3 + 3 * (rank + 1)))
    batch, work = new_table(lanes, size, dtype), new_table(rank + 8, (rank + 1) * lanes, dtype)
    _regress(
        given,
        (prior.astype(dtype), np.array([noise, limits.eps, np.sqrt(limits.tiny)], dtype)),
        (batch, work, np.empty(PANEL, dtype), stride, gram_size),
        (solved, totals),
    )
    return solved, totals[1]


@kernel
def _add_sums(sums: Any, places: Any, layout: Any, given: Any, scratch: Any) -> None:
    offsets, indices, values, table = given
    record, size = pointer(scratch[0]), len(scratch[0])
    arrays = pointer(indices), pointer(values), pointer(table), pointer(scratch[1])
    at, count, lanes = pointer(places), len(places), lanes_of(record)
    for line in range(len(sums)):
        if offsets[line] == offsets[line + 1]:
            continue
        out = advance(pointer(sums), line * count)
        for k in range(0, count, lanes_of(out)):
            prefetch(advance(out, k))
        for k in range(0, size, lanes):
            store(record, k, splat(record, 0))
        _add_entries(record, layout, arrays, offsets[line], offsets[line + 1])
        for k in range(count):
            out[k] += record[np.intp(at[k])]


@kernel
def _add_band(records: Any, layout: Any, given: Any, targets: Any) -> None:
    starts, stops, indices, values, table = given
    arrays = pointer(indices), pointer(values), pointer(table), pointer(targets)
    for line in range(len(starts)):
        record = advance(pointer(records), line * records.shape[1])
        _add_entries(record, layout, arrays, starts[line], stops[line])


@kernel
def _regress(given: Any, settings: Any, scratch: Any, results: Any) -> None:
    offsets, indices, values, table, records, places = given
    prior, constants = settings
    batch, work, targets, stride, gram_size = scratch
    solved, totals = results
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
                for at in range(len(places)):
                    record[np.intp(places[at])] = records[line, at]
            _add_entries(record, layout, arrays, offsets[line], offsets[line + 1])
            _lay_out(advance(pointer(work), lane), record, layout, fixed)
        _solve(pointer(work), layout[0] + 1, constants[1])
        for lane in range(used):
            line, record = first + lane, advance(pointer(batch), lane * size)
            counted = record[gram_size + 2 * width] > 0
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
