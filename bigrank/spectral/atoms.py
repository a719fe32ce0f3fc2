"""Least squares over the coefficients of atoms u_k v_k^H, the step that greedy methods share."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bigrank.linalg import Factored
from bigrank.linalg.sharded import row_sum
from bigrank.linalg.tall import inner
from bigrank.solver.measurements import Measurements

# The Gram matrix's cost grows with the square of the atoms, and that of conjugate gradients with
# their number. On skewed ratings the Gram matrix is still 1.4 times as fast at 120 atoms.
_CG_ATOMS = 192
_CG_TOLERANCE = 1e-3
_CG_STEPS = 50


def with_atoms(X: Factored, found: Factored) -> Factored:
    """The same matrix, with the atoms of `found` at coefficient zero."""
    return X + replace(found, s=np.zeros_like(found.s))


def least_squares(data: Measurements, atoms: Factored, how: str = "auto") -> Factored:
    """The atoms with the coefficients that minimise |b - A(X)|, found as a change to their own."""
    if how == "cg" or (how == "auto" and atoms.rank >= _CG_ATOMS):
        change = _conjugate_gradients(data, atoms)
    else:
        gram, right = data.atom_system(atoms)
        change = np.linalg.lstsq(gram, right, rcond=10 * np.finfo(data.dtype).eps)[0]
    return replace(atoms, s=(atoms.s + change).astype(atoms.dtype))


def correlations(data: Measurements, X: Factored, atoms: Factored, weight: float) -> np.ndarray:
    """The inner product of A*(weight * b - A(X)) with each atom, in one pass."""
    return row_sum(_column_products, [atoms.U, data.residual(X, weight).dot(atoms.V)])()


def _column_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ik,ik->k", left.conj(), right)


def _conjugate_gradients(data: Measurements, atoms: Factored) -> np.ndarray:
    """A is near an isometry on the atoms, so their own Gram matrix is a good preconditioner."""

    def product(s: np.ndarray) -> np.ndarray:
        return -correlations(data, replace(atoms, s=s), atoms, 0.0)

    gram = inner(atoms.U, atoms.U) * (atoms.V.T @ atoms.V.conj())
    inverse = np.linalg.pinv(gram, np.finfo(data.dtype).eps ** 0.5, hermitian=True)
    normal = LinearOperator(gram.shape, product, dtype=data.dtype)
    right = correlations(data, atoms, atoms, 1.0)
    return cg(normal, right, rtol=_CG_TOLERANCE, maxiter=_CG_STEPS, M=inverse)[0]
