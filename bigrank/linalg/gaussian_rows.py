"""Rows drawn from one Gaussian, and what their observed cells say about their gaps."""

from dataclasses import dataclass

import numpy as np

# Numbers in one stack of rows' covariances.
_STACK = 2**18


@dataclass(frozen=True, eq=False)
class RowGaussian:
    """The covariance is axes @ diag(variances) @ axes.T, and all past `rank` are the noise."""

    mean: np.ndarray
    axes: np.ndarray
    variances: np.ndarray
    rank: int

    @property
    def noise(self) -> float:
        return float(self.variances[-1])

    def whiten(self) -> np.ndarray:
        """B, such that B.T @ B is the inverse of the covariance."""
        return (self.axes / np.sqrt(self.variances)).T

    def condition(
        self, rows: np.ndarray, normals: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows less the mean, with each NaN at its expected value; and their covariances' sum.

        With the precision P, the gaps g of a row have the covariance inv(P_gg), so a row costs the
        cube of its gaps and not of the rank. With standard `normals` for all cells, gaps are drawn.
        """
        n, gaps = len(self.mean), np.isnan(rows)
        precision = self.whiten().T @ self.whiten()
        filled = np.where(gaps, 0.0, rows - self.mean)
        pull, sizes, spread = filled @ precision, gaps.sum(axis=1), np.zeros(n * n)
        for size in np.unique(sizes[sizes > 0]):
            alike = np.flatnonzero(sizes == size)[:, None]
            for some in np.array_split(alike, min(len(alike), 1 + len(alike) * size**2 // _STACK)):
                at = np.nonzero(gaps[some[:, 0]])[1].reshape(-1, size)
                pairs = n * at[:, :, None] + at[:, None, :]
                covariances = np.linalg.inv(precision.ravel()[pairs])
                filled[some, at] = -(covariances @ pull[some, at][..., None])[..., 0]
                if normals is not None:
                    roots = np.linalg.cholesky(covariances)
                    filled[some, at] += (roots @ normals[some, at][..., None])[..., 0]
                spread += np.bincount(pairs.ravel(), covariances.ravel(), n * n)
        return filled, spread.reshape(n, n)
