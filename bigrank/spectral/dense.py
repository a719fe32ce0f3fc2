"""What `sdp` and `subgradient` share: the constraint A(X) = b written out, and a dense X."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from bigrank.errors import InputError
from bigrank.linalg import Factored
from bigrank.model import Status
from bigrank.sampling.operator import Sampling
from bigrank.solver.base import Settings, Solver
from bigrank.solver.measurements import Measurements


class Explicit(Measurements, Protocol):
    def explicit(self) -> tuple[Any, np.ndarray]:
        """The p x mn matrix that acts on `X.ravel()`, dense or sparse, and b."""


@dataclass(frozen=True)
class Affine:
    """The x with `rows @ x = values`, where `rows` is orthonormal."""

    rows: Any
    values: np.ndarray

    @classmethod
    def of(cls, M: Any, b: np.ndarray) -> "Affine":
        """Those with M x = b. Equations may repeat; any that contradict meet in least squares."""
        if sparse.issparse(M):
            picks = (np.diff(M.indptr) == 1).all() and M.data.all()
            if picks and len(np.unique(M.indices)) == len(b):
                return cls(
                    sparse.csr_array((np.ones(len(b)), M.indices, M.indptr), M.shape), b / M.data
                )
            M = M.toarray()
        # An equation's scaling says nothing of whether it repeats the others.
        lengths = np.linalg.norm(M, axis=1)
        lengths[lengths == 0] = 1
        M, b = M / lengths[:, None], b / lengths
        if len(b) <= M.shape[1]:
            Q, R = np.linalg.qr(M.conj().T)
            if abs(R.diagonal()).min() > 1e-6:
                return cls(Q.conj().T, np.linalg.solve(R.conj().T, b))
        U, s, Vh = np.linalg.svd(M, full_matrices=False)
        kept = s > 1e-10 * s[0]
        return cls(Vh[kept], U[:, kept].conj().T @ b / s[kept])

    def project(self, X: np.ndarray) -> np.ndarray:
        excess = self.rows @ X.ravel() - self.values
        return X - (self.rows.T @ excess.conj()).conj().reshape(X.shape)


def refuse_large(data: Measurements, settings: Settings, name: str, size: int, most: int) -> None:
    if size > most:
        raise InputError(
            f"{settings.method} is dense, and takes at most {most:,} {name}; this problem has "
            f"{size:,}. Use multipliers, which has the same optimum and scales, or als"
        )


def refuse_large_operator(data: Measurements, settings: Settings, most: int) -> None:
    """Any operator but a sampling is written out as a dense p x mn matrix."""
    if not isinstance(data, Sampling):
        size = data.count * data.shape[0] * data.shape[1]
        refuse_large(data, settings, "measurements x rows x columns", size, most)


def low_rank(solver: Solver, X: np.ndarray, cutoff: float) -> Factored:
    """The SVD of X without singular values up to `cutoff`, nor those past the user's rank."""
    U, s, Vh = np.linalg.svd(X.astype(solver.data.dtype), full_matrices=False)
    rank = min(int(np.count_nonzero(s > cutoff)), solver.settings.rank or len(s))
    return Factored(U, s, Vh.conj().T).truncate(rank)


def ending(data: Measurements, error: float, tol: float) -> Status:
    """An optimum misses b where the equations contradict, or the user's rank is below its own."""
    return Status.CONVERGED if error <= tol**2 * data.squared_norm else Status.STALLED
