"""Rows as factors plus independent noise, and how much their observed cells leave unknown."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigrank.factorize.priors import Ridge
from bigrank.factorize.regression import Factors, Regression
from bigrank.factorize.row_solvers import unpack
from bigrank.impute.filling.entries import entries_of
from bigrank.impute.filling.prediction import CELLS, COVARIANCES
from bigrank.linalg.tall import row_blocks

# A cell is an outlier if the rest of its row misses it by so many standard deviations.
_OUTLYING = 4.5
_MOST_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class FactorModel:
    """A row is mean + scale * (loadings @ u + e), where u and e are standard normal.

    The methods take rows that are `whitened`.
    """

    mean: np.ndarray
    scale: np.ndarray
    loadings: np.ndarray

    @property
    def height(self) -> int:
        n, rank = self.loadings.shape
        return max(1, min(CELLS // n, COVARIANCES // 4 // (rank + 1) ** 2))

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        return (rows - self.mean) / self.scale

    @cached_property
    def _regression(self) -> tuple[Regression, Any, np.ndarray]:
        regression = Regression(Ridge(1.0))
        form = regression.form(Factors(self.loadings), np.dtype(float))
        return regression, form, form.table(self.loadings)

    def roots(self, seen: np.ndarray, dtype: Any = float) -> np.ndarray:
        """For each row a matrix B, where B.T @ B is the covariance of u given its `seen` cells."""
        rank = self.loadings.shape[1]
        roots = np.empty((len(seen), rank, rank), dtype)
        for some in row_blocks(len(seen), max(1, self.height // 4)) if rank else ():
            regression, form, table = self._regression
            sums = np.zeros((len(seen[some]), form.sums))
            regression.add_sums(sums, entries_of(seen[some]), table, form, None)
            precisions = unpack(sums, rank + 1)[0][:, :rank, :rank] + np.eye(rank)
            roots[some] = _inverted(np.linalg.cholesky(precisions))
        return roots

    def scores(self, roots: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The mean of u, for rows with zeros in their gaps."""
        pull = rows @ self.loadings.astype(rows.dtype, copy=False)
        return (roots.mT @ (roots @ pull[..., None]))[..., 0]

    def variances(self, roots: np.ndarray) -> np.ndarray:
        """The variance of loadings @ u, in every cell."""
        (n, rank), loadings = self.loadings.shape, self.loadings.T.astype(roots.dtype)
        out = np.zeros((len(roots), n), roots.dtype)
        for some in row_blocks(len(roots), max(1, CELLS // (n * rank))) if rank else ():
            products = (roots[some].reshape(-1, rank) @ loadings).reshape(-1, rank, n)
            np.einsum("ikj,ikj->ij", products, products, out=out[some])
        return out

    def errors(self, roots: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """A draw of each gap's error, from numbers for e and then for u."""
        n = len(self.loadings)
        return normals[:, :n] + (normals[:, None, n:] @ roots)[:, 0] @ self.loadings.T

    def surprises(self, rows: np.ndarray) -> np.ndarray:
        """By how many standard deviations the rest of its row misses each cell, or 0 in a gap."""
        seen = ~np.isnan(rows)
        roots, rows = self.roots(seen), np.where(seen, rows, 0)
        residuals = rows - self.scores(roots, rows) @ self.loadings.T
        return seen * abs(residuals) / np.sqrt(np.maximum(1 - self.variances(roots), 1e-12))

    def outliers(self, rows: np.ndarray, unit: float = 1.0) -> np.ndarray:
        """The cells that do not fit their rows, if standard deviations are of this `unit`.

        One outlier makes the rest of a short row look wrong, so there they go one at a time.
        """
        found, rank = np.zeros(rows.shape, bool), self.loadings.shape[1]
        for some in row_blocks(len(rows), self.height):
            left = np.arange(len(rows))[some]
            for _ in range(_MOST_ROUNDS):
                trusted = np.where(found[left], np.nan, rows[left])
                surprises, is_long = self.surprises(trusted), (trusted == trusted).sum(1) > 4 * rank
                least = surprises.max(axis=1) * np.where(is_long, 0.3, 1)
                new = surprises >= np.maximum(least, _OUTLYING * unit)[:, None]
                found[left] |= new
                if not len(left := left[new.any(axis=1)]):
                    break
        return found


def _inverted(lower: np.ndarray) -> np.ndarray:
    """A stack of triangular matrices, by halves: `inv` would take four times as long."""
    if (size := lower.shape[1]) == 1:
        return 1 / lower
    half, out = size // 2, np.zeros(lower.shape)
    top = out[:, :half, :half] = _inverted(lower[:, :half, :half])
    bottom = out[:, half:, half:] = _inverted(lower[:, half:, half:])
    out[:, half:, :half] = -bottom @ (lower[:, half:, :half] @ top)
    return out
