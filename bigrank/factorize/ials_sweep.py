"""One sweep of `ials`: the rows, the columns, and the basis that balances them."""

from typing import Any, NamedTuple

import numpy as np

from bigrank.factorize.conjugate import ConjugateGradients, Grams
from bigrank.factorize.losses import Interactions
from bigrank.factorize.priors import FrequencyRidge
from bigrank.factorize.regression import Factors, Regression
from bigrank.factorize.sweep import Solved, solve_cols, solve_rows
from bigrank.linalg.sharded import Tall
from bigrank.linalg.tall import inner, multiply
from bigrank.model.feedback import Weights
from bigrank.sampling.operator import Sampling

# Steps of conjugate gradients. Rows start from zero, so that they need not outlive their sweep,
# and columns from where they were. With these, a sweep gains as much as an exact one.
_ROW_STEPS, _COL_STEPS = 4, 2
# For rows that go into a model.
FINAL_STEPS = 10


class Swept(NamedTuple):
    """The objective at `rows @ cols.T`, where it was `weight` at zero."""

    rows: Any
    cols: np.ndarray
    weight: float
    objective: float
    # `cols @ balance` is in the basis of least regularisation, with a diagonal Gram matrix.
    balance: np.ndarray

    def balanced(self) -> np.ndarray:
        return multiply(self.cols, self.balance.astype(self.cols.dtype))


def regression(weights: Weights, squares: np.ndarray, lines: int, steps: int) -> Regression:
    """For the lines of one side, given so many `lines` of the other with orthogonal coordinates.

    `squares` is the sum over those lines of each coordinate's square.
    """
    reg, unobserved = weights.reg, weights.unobserved_weight
    prior = FrequencyRidge(reg * unobserved * lines, reg)
    loss = Interactions(unobserved * np.maximum(squares, 0))
    return Regression(prior, loss=loss, solver=ConjugateGradients(steps))


def orthogonalised(cols: np.ndarray) -> np.ndarray:
    """Rotated so that the Gram matrix is diagonal. The objective does not change with that."""
    return multiply(cols, _eigen(inner(cols, cols))[1].astype(cols.dtype))


def rows_given(data: Sampling, cols: np.ndarray, weights: Weights, steps: int) -> Solved:
    squares = np.einsum("jk,jk->k", cols, cols, dtype=float)
    rows = solve_rows(data, Factors(cols), regression(weights, squares, len(cols), steps))
    if isinstance(rows.table, Tall):
        rows.table.hold()
    return rows


def sweep(data: Sampling, cols: np.ndarray, weights: Weights) -> Swept:
    """`cols` has orthogonal coordinates, so the matrix that all rows share is a diagonal."""
    (m, n), rank, unobserved = data.shape, cols.shape[1], weights.unobserved_weight
    solved = rows_given(data, cols, weights, _ROW_STEPS)
    of_rows = Grams.of(solved.totals(), rank)
    squares, axes = _eigen(of_rows.plain)
    rows, start = (multiply(side, axes.astype(cols.dtype)) for side in (solved.factors.mean, cols))
    del solved
    solved = solve_cols(data, Factors(rows), regression(weights, squares, m, _COL_STEPS), start)
    of_cols = Grams.of(solved.totals(), rank)
    # The regularisation of a side is `reg` times the trace of its matrix here.
    left = axes.T @ (of_rows.weighted + unobserved * n * of_rows.plain) @ axes
    right = of_cols.weighted + unobserved * m * of_cols.plain
    balance, least = _balance(left, right)
    balance = balance @ _eigen(balance.T @ of_cols.plain @ balance)[1]
    objective = of_cols.weight - of_cols.gain + weights.reg * (least - np.trace(right))
    return Swept(rows, solved.factors.mean, of_cols.weight, float(objective), balance)


def _balance(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, float]:
    """The T with the least trace of T^-1 left T^-T + T' right T, and that trace.

    Sweeps alone move size from one factor to the other only slowly.
    """
    squares, axes = _eigen(right)
    roots = np.sqrt(squares * (squares > 1e-12 * squares[0]))
    products, turn = _eigen((axes * roots).T @ left @ (axes * roots))
    inverse = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
    return (axes * inverse) @ (turn * products**0.25), 2 * float(np.sqrt(products).sum())


def _eigen(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest first, and none negative."""
    values, vectors = np.linalg.eigh(gram.astype(float))
    return np.maximum(values[::-1], 0), vectors[:, ::-1]
