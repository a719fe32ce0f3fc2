"""Weighted regressions by preconditioned conjugate gradients, at O(rank) an entry and a step.

A line with entries (j, weight w, target t), and with c = sum of w, solves H x = b for

    H = sum w v_j v_j' + diag(penalty + c * per_weight)        b = sum w t v_j

`terms` has the rows `penalty` and `per_weight`, and the diagonal that they make is the
preconditioner. A line's *state* is four rows: x, the residual b - H x, the direction, and minus
the product of the first sum with that direction.
"""

from typing import Any

import numpy as np

from bigrank.kernels.compile import helper, kernel
from bigrank.kernels.simd import (
    add_product,
    advance,
    lanes_of,
    load,
    narrowed,
    pointer,
    splat,
    total,
)
from bigrank.kernels.tiles import PANEL, add_weighted, new_table, store_dots

X, RESIDUAL, DIRECTION, PRODUCT = range(4)


def _scratch(width: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Room for a line's state with its preconditioner, and for a panel's dot products."""
    return new_table(5, width, dtype), np.empty(2 * PANEL, dtype)


def solve(solved: Any, gains: Any, block: Any, terms: Any, steps: int, warm: bool) -> None:
    """Improve each row of `solved`, which is zero unless `warm`, on all of its line's entries.

    `block` is the offsets, indices, weights, targets times weights, and the table. A row of `gains`
    gets the line's c, and how much lower its objective is than at x = 0.
    """
    _solve(solved, gains, block, terms, steps, warm, *_scratch(solved.shape[1], solved.dtype))


@kernel
def _solve(
    solved: Any, gains: Any, block: Any, terms: Any, steps: int, warm: bool, state: Any, dots: Any
) -> None:
    offsets, weights, width = block[0], block[2], solved.shape[1]
    arrays = _pointers(block, dots)
    residual, direction = pointer(state[RESIDUAL]), pointer(state[DIRECTION])
    product, inverse = pointer(state[PRODUCT]), pointer(state[4])
    for line in range(len(solved)):
        start, stop, x = offsets[line], offsets[line + 1], advance(pointer(solved), line * width)
        own, weight, gain = (x, residual, direction, product, inverse), 0.0, 0.0
        for entry in range(start, stop):
            weight += weights[entry]
        for k in range(width):
            residual[k] = 0
            x[k] = x[k] if weight else 0
        if weight:
            gain = _add_residual(residual, x, arrays, width, start, stop, True, warm)
            gain += _begin(own, pointer(terms), width, weight)
            for _ in range(steps):
                for k in range(width):
                    product[k] = 0
                _add_residual(product, direction, arrays, width, start, stop, False, True)
                gain += _step(own, pointer(terms), width, weight)
        gains[line, 0], gains[line, 1] = weight, gain


def add_residuals(sums: Any, vectors: Any, block: Any, targeted: bool) -> None:
    """For lines with more entries elsewhere: add sum w (t - v_j . x) v_j, with t = 0 unless
    `targeted`. Two more columns of `sums` get the line's c and its gain."""
    _add_residuals(sums, vectors, block, targeted, *_scratch(vectors.shape[1], vectors.dtype))


@kernel
def _add_residuals(
    sums: Any, vectors: Any, block: Any, targeted: bool, part: Any, dots: Any
) -> None:
    offsets, weights, width = block[0], block[2], vectors.shape[1]
    arrays, own = _pointers(block, dots), pointer(part)
    for line in range(len(sums)):
        start, stop = offsets[line], offsets[line + 1]
        if start == stop:
            continue
        x, out = advance(pointer(vectors), line * width), advance(pointer(sums), line * (width + 2))
        for k in range(width):
            own[k] = 0
        gain = _add_residual(own, x, arrays, width, start, stop, targeted, True)
        for k in range(width):
            out[k] += own[k]
        if targeted:
            weight = 0.0
            for entry in range(start, stop):
                weight += weights[entry]
            out[width] += weight
            out[width + 1] += gain


def advance_lines(state: Any, gains: Any, terms: Any, first: bool) -> None:
    """What `solve` does between two products, for the `state` of many lines."""
    _advance_lines(state, gains, terms, first, np.empty_like(terms[0]))


@kernel
def _advance_lines(state: Any, gains: Any, terms: Any, first: bool, inverse: Any) -> None:
    width = terms.shape[1]
    size = state.shape[1] * width
    for line in range(state.shape[1]):
        x, weight = advance(pointer(state), line * width), gains[line, 0]
        own = x, advance(x, size), advance(x, 2 * size), advance(x, 3 * size), pointer(inverse)
        if not weight:
            for k in range(width):
                x[k] = own[DIRECTION][k] = 0
        elif first:
            gains[line, 1] += _begin(own, pointer(terms), width, weight)
        else:
            _precondition(own[4], pointer(terms), width, weight)
            gains[line, 1] += _step(own, pointer(terms), width, weight)


@helper
def _pointers(block: Any, scratch: Any) -> Any:
    _, indices, weights, pulls, table = block
    return pointer(indices), pointer(weights), pointer(pulls), pointer(table), pointer(scratch)


@helper
def _add_residual(
    out: Any, x: Any, arrays: Any, width: int, start: int, stop: int, targeted: bool, warm: bool
) -> float:
    """Add sum w (t - v_j . x) v_j. Returns sum w t^2 less sum w (t - v_j . x)^2."""
    indices, weights, pulls, table, dots = arrays
    gain = 0.0
    for panel in range(start, stop, PANEL):
        picks, count = advance(indices, panel), min(PANEL, stop - panel)
        own, pull = advance(weights, panel), advance(pulls, panel)
        if not warm:
            add_weighted(out, pull, table, width, width, picks, count)
            continue
        for at in range(0, count, lanes_of(table) // 2):
            store_dots(advance(dots, at), x, width, table, width, advance(picks, at))
        if targeted:
            for entry in range(count):
                left = pull[entry] - own[entry] * dots[entry]
                gain += dots[entry] * (pull[entry] + left)
                dots[entry] = left
        else:
            for entry in range(count):
                dots[entry] *= -own[entry]
        add_weighted(out, dots, table, width, width, picks, count)
    return gain


@helper
def _dot(a: Any, b: Any, width: int) -> Any:
    found = splat(a, 0)
    for k in range(0, width, lanes_of(a)):
        found = add_product(found, load(a, k), load(b, k))
    return total(found)


@helper
def _precondition(inverse: Any, terms: Any, width: int, weight: float) -> None:
    c, one = narrowed(terms, weight), narrowed(terms, 1)
    for k in range(width):
        inverse[k] = one / (terms[k] + c * terms[width + k])


@helper
def _begin(own: Any, terms: Any, width: int, weight: float) -> float:
    """From the entries' part of the residual. Returns the penalty's part of the gain."""
    x, residual, direction, _, inverse = own
    _precondition(inverse, terms, width, weight)
    c = narrowed(terms, weight)
    for k in range(width):
        direction[k] = (terms[k] + c * terms[width + k]) * x[k]
        residual[k] -= direction[k]
    penalty = _dot(direction, x, width)
    for k in range(width):
        direction[k] = inverse[k] * residual[k]
    return -penalty


@helper
def _step(own: Any, terms: Any, width: int, weight: float) -> float:
    """From minus the entries' part of H times the direction. Returns the gain."""
    x, residual, direction, product, inverse = own
    slope, c = _dot(residual, direction, width), narrowed(terms, weight)
    for k in range(width):
        product[k] = (terms[k] + c * terms[width + k]) * direction[k] - product[k]
    curvature = _dot(product, direction, width)
    if not curvature > 1e-30:
        return 0.0
    length = slope / curvature
    for k in range(width):
        x[k] += length * direction[k]
        residual[k] -= length * product[k]
    # The next direction is the preconditioned residual, made conjugate to this one.
    for k in range(width):
        product[k] *= inverse[k]
    turn = _dot(product, residual, width) / curvature
    for k in range(width):
        direction[k] = inverse[k] * residual[k] - turn * direction[k]
    return length * slope
