"""Register-tiled sums over the rows of a table that a list of indices picks.

Each loop is generated for a fixed tile, so that its sums stay in registers, while the rank stays
a run-time value: one compiled kernel serves every rank.
"""

from itertools import zip_longest
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils

from bigrank.kernels.compile import helper
from bigrank.kernels.simd import VECTOR_BYTES, Emitter, advance, intrinsic, lanes_of, operation

# Entries handled together. Their table rows stay in the first-level cache from tile to tile.
PANEL = 48
# How far ahead table rows are prefetched. Index arrays carry this much padding.
AHEAD = 32


def _has_wide_registers() -> bool:
    features = vars(numba.config)["CPU_FEATURES"]
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    return "+avx512f" in features


# Eight sums of 64 bytes fit only in AVX-512's registers. Elsewhere a tile has up to six.
WIDE = _has_wide_registers()


def new_table(rows: int, columns: int, dtype: Any) -> np.ndarray:
    """Zeros, with each row padded to whole vectors and aligned to a cache line."""
    size = np.dtype(dtype).itemsize
    width = padded(columns, dtype)
    buffer = np.zeros(rows * width + VECTOR_BYTES // size, dtype)
    skip = -buffer.__array_interface__["data"][0] % VECTOR_BYTES // size
    return buffer[skip : skip + rows * width].reshape(rows, width)


def padded(columns: int, dtype: Any) -> int:
    """`columns`, rounded up to whole vectors."""
    lanes = VECTOR_BYTES // np.dtype(dtype).itemsize
    return -(-columns // lanes) * lanes


def _picked_row(emit: Emitter, table: Any, width: Any, indices: Any, entry: Any) -> Any:
    index = emit.builder.zext(emit.builder.load(emit.at(indices, entry)), cgutils.intp_t)
    return emit.at(table, emit.builder.mul(index, width))


def _add_to(emit: Emitter, out: Any, sums: list[Any]) -> None:
    for vector, slot in enumerate(sums):
        at = vector * emit.lanes
        emit.store(out, at, emit.builder.fadd(emit.load(out, at), emit.builder.load(slot)))


def _gram_tile(rows: int, vectors: int, half: bool = False) -> Any:
    """gram[i + a, j + b] += sum of x[i + a] * x[j + b]; prefetches column `fetch` of later x."""

    def generate(emit: Emitter, *arguments: Any) -> None:
        gram, stride, i, j, table, width, indices, count, fetch = arguments
        build = emit.builder
        sums = [
            [cgutils.alloca_once_value(build, emit.zero) for _ in range(vectors)]
            for _ in range(rows)
        ]
        left, right, later = (emit.at(table, column) for column in (i, j, fetch))
        with cgutils.for_range(build, count) as loop:
            emit.prefetch(_picked_row(emit, later, width, emit.at(indices, AHEAD), loop.index))
            x, y = (_picked_row(emit, part, width, indices, loop.index) for part in (left, right))
            loaded = [emit.load(y, vector * emit.lanes) for vector in range(vectors)]
            for row in range(rows):
                scalar = emit.splat(build.load(emit.at(x, row)))
                for slot, vector in zip(sums[row], loaded, strict=True):
                    build.store(emit.call("fmuladd", scalar, vector, build.load(slot)), slot)
        out = emit.at(gram, build.add(build.mul(i, stride), j))
        for row in range(rows):
            _add_to(emit, out, sums[row])
            out = emit.at(out, stride)

    @intrinsic
    def tile(_, gram, stride, i, j, table, width, indices, count, fetch):  # type: ignore[no-untyped-def]
        n = types.intp
        signature = types.void(gram, n, n, n, table, n, indices, n, n)
        return operation(signature, gram.dtype, generate, half)

    return tile


def _sum_tile(plain_vectors: int, weighted_vectors: int) -> Any:
    """plain += sum of x, and weighted += sum of weight * x, each over a few vectors of columns."""

    def generate(emit: Emitter, *arguments: Any) -> None:
        plain, weighted, weights, table, width, indices, count = arguments
        build = emit.builder
        ones, scaled = (
            [cgutils.alloca_once_value(build, emit.zero) for _ in range(vectors)]
            for vectors in (plain_vectors, weighted_vectors)
        )
        with cgutils.for_range(build, count) as loop:
            x = _picked_row(emit, table, width, indices, loop.index)
            weight = emit.splat(build.load(emit.at(weights, loop.index)))
            for vector, (one, slot) in enumerate(zip_longest(ones, scaled)):
                loaded = emit.load(x, vector * emit.lanes)
                if one is not None:
                    build.store(build.fadd(loaded, build.load(one)), one)
                if slot is not None:
                    build.store(emit.call("fmuladd", weight, loaded, build.load(slot)), slot)
        _add_to(emit, plain, ones)
        _add_to(emit, weighted, scaled)

    @intrinsic
    def tile(_, plain, weighted, weights, table, width, indices, count):  # type: ignore[no-untyped-def]
        signature = types.void(plain, plain, plain, plain, types.intp, indices, types.intp)
        return operation(signature, plain.dtype, generate)

    return tile


@intrinsic
def store_dots(_, out, x, columns, table, width, indices):  # type: ignore[no-untyped-def]
    """out[e] = x . (picked row e), for half a vector of entries. x is zero past `columns`."""

    def generate(emit: Emitter, *arguments: Any) -> None:
        out, x, columns, table, width, indices = arguments
        build, entries, zero = emit.builder, range(emit.lanes), cgutils.intp_t(0)
        later = [_picked_row(emit, table, width, indices, e + AHEAD - emit.lanes) for e in entries]
        with cgutils.for_range_slice(build, zero, width, cgutils.intp_t(2 * emit.lanes)) as (j, _):
            for row in later:
                emit.prefetch(emit.at(row, j))
        rows = [_picked_row(emit, table, width, indices, e) for e in entries]
        sums = [cgutils.alloca_once_value(build, emit.zero) for _ in entries]
        with cgutils.for_range_slice(build, zero, columns, cgutils.intp_t(emit.lanes)) as (j, _):
            own = emit.load(x, j)
            for row, slot in zip(rows, sums, strict=True):
                build.store(emit.call("fmuladd", own, emit.load(row, j), build.load(slot)), slot)
        emit.store(out, 0, emit.totals([build.load(slot) for slot in sums]))

    signature = types.void(out, out, types.intp, out, types.intp, indices)
    return operation(signature, out.dtype, generate, half=True)


_gram_4x1, _gram_8x1, _gram_4x2 = _gram_tile(4, 1), _gram_tile(8, 1), _gram_tile(4, 2)
# These count in half vectors.
_gram_8xh, _gram_4x3h = _gram_tile(8, 1, half=True), _gram_tile(4, 3, half=True)
_moments_1, _moments_2, _moments_3 = _sum_tile(1, 1), _sum_tile(2, 2), _sum_tile(3, 2)
_weighted_1, _weighted_2, _weighted_3 = _sum_tile(0, 1), _sum_tile(0, 2), _sum_tile(0, 3)


def _add_gram_wide(
    gram: Any, stride: int, rank: int, table: Any, width: int, indices: Any, count: int
) -> None:
    """Bands of four rows, two vectors at a time. An odd last vector is shared by two bands."""
    lanes = lanes_of(table)
    fetch = 0  # Each tile prefetches one cache line of the rows to come.
    for i in range(0, rank, 4):
        for j in range(0, i + 1, 2 * lanes):
            if j + lanes <= i:
                _gram_4x2(gram, stride, i, j, table, width, indices, count, fetch)
            elif i % 8 == 4:
                break
            elif i + 4 >= rank:
                _gram_4x1(gram, stride, i, j, table, width, indices, count, fetch)
            elif i == 0 and lanes == 16:
                _gram_8xh(gram, stride, i, j, table, width, indices, count, fetch)
            else:
                _gram_8x1(gram, stride, i, j, table, width, indices, count, fetch)
            fetch = min(fetch + lanes, width - lanes)


def _add_gram_narrow(
    gram: Any, stride: int, rank: int, table: Any, width: int, indices: Any, count: int
) -> None:
    """Bands of four rows, three or two half vectors at a time, after the first eight rows."""
    lanes, first, fetch = lanes_of(table), 0, 0
    half = lanes // 2
    if half == 8 and rank > 4:
        _gram_8xh(gram, stride, 0, 0, table, width, indices, count, 0)
        first, fetch = 8, min(lanes, width - lanes)
    for i in range(first, rank, 4):
        j = 0
        while j <= i:
            if (i - j) // half in (0, 1, 3):
                _gram_4x1(gram, stride, i, j, table, width, indices, count, fetch)
                j += 2 * half
            else:
                _gram_4x3h(gram, stride, i, j, table, width, indices, count, fetch)
                j += 3 * half
            fetch = min(fetch + lanes, width - lanes)


# Adds x x' to the lower triangle of `gram`, for the first `rank` columns of each picked x.
# `gram` has room for `rank` rounded up to four rows and to whole vectors.
add_gram = helper(_add_gram_wide if WIDE else _add_gram_narrow)


@helper
def add_moments(
    plain: Any, weights: Any, table: Any, rank: int, width: int, indices: Any, count: int
) -> None:
    """Add each picked row to `plain`, and its first `rank` columns times its weight after that."""
    lanes = lanes_of(table)
    j = 0
    while j < width:
        first, second, part = advance(plain, j), advance(plain, width + j), advance(table, j)
        if width - j >= 3 * lanes and rank - j <= 2 * lanes:
            _moments_3(first, second, weights, part, width, indices, count)
            j += 3 * lanes
        elif width - j >= 2 * lanes:
            _moments_2(first, second, weights, part, width, indices, count)
            j += 2 * lanes
        else:
            _moments_1(first, second, weights, part, width, indices, count)
            j += lanes


@helper
def add_weighted(
    out: Any, weights: Any, table: Any, columns: int, width: int, indices: Any, count: int
) -> None:
    """Add each picked row's first `columns`, which are whole vectors, times its weight."""
    lanes = lanes_of(table)
    for j in range(0, columns, 3 * lanes):
        sums, part = advance(out, j), advance(table, j)
        if columns - j >= 3 * lanes:
            _weighted_3(sums, sums, weights, part, width, indices, count)
        elif columns - j >= 2 * lanes:
            _weighted_2(sums, sums, weights, part, width, indices, count)
        else:
            _weighted_1(sums, sums, weights, part, width, indices, count)
