"""Ridge regression for one factor of L R^H, under any measurements."""

from typing import Any

import numpy as np

from bigrank.factorize.priors import Ridge
from bigrank.factorize.regression import Factors, Regression
from bigrank.factorize.sweep import solve_cols, solve_rows
from bigrank.linalg import Factored
from bigrank.linalg.qr import with_gram
from bigrank.sampling.operator import Sampling
from bigrank.store import COLS, ROWS

# A squared error below this many roundings for each entry gets a pass of its own.
_CANCELLED = 1e5


def solve_factor(data: Any, axis: int, other: Any, regularisation: float) -> Any:
    """The L (axis 0) or R (axis 1) that minimises |b - A(L R^H)|^2 + regularisation |it|^2."""
    if not isinstance(data, Sampling):
        return data.solve(axis, other, regularisation)
    solve = solve_rows if axis == ROWS else solve_cols
    return solve(data, Factors(other), Regression(Ridge(regularisation))).factors.mean


def ridge_sweep(data: Any, right: np.ndarray, regularisation: float) -> tuple[Factored, float]:
    """L from `right`, then R from L: the SVD of L R^H, and its squared error."""
    if not isinstance(data, Sampling):
        left = data.solve(ROWS, right, regularisation)
        X = Factored.product(left, data.solve(COLS, left, regularisation))
        return X.svd(), data.error(X)
    regression = Regression(Ridge(regularisation))
    rows = solve_rows(data, Factors(right), regression)
    left = with_gram(rows.factors.mean)
    cols = solve_cols(data, rows, regression)
    X, error = Factored.product(left, cols.factors.mean), cols.moments.error
    # The regression's own error is a difference of sums of about 1 for each entry.
    sound = error > _CANCELLED * np.finfo(data.dtype).eps * data.count
    return X.svd(), error if sound else data.error(X)
