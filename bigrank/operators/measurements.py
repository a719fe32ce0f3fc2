"""What a solver knows of its problem."""

from typing import Protocol

import numpy as np

from bigrank.linalg import Factored, Implicit


class Measurements(Protocol):
    """A linear operator A on m x n matrices, with its p measured values b.

    `b` is the user's values divided by `scale`, so that its entries are about 1 in size.
    """

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def scale(self) -> float: ...

    @property
    def count(self) -> int:
        """p"""

    @property
    def energy(self) -> float:
        """|b|^2"""

    @property
    def lipschitz(self) -> float:
        """The largest value of |A(X)|^2 / |X|^2."""

    @property
    def gain(self) -> float:
        """The value of |A(X)|^2 / |X|^2 for a typical X."""

    def error(self, X: Factored, weight: float = 1.0) -> float:
        """|weight * b - A(X)|^2"""

    def residual(self, X: Factored, weight: float = 1.0) -> Implicit:
        """The m x n matrix A*(weight * b - A(X))."""

    def atom_system(self, X: Factored) -> tuple[np.ndarray, np.ndarray]:
        """Z^H Z and Z^H (b - A(X)), where column k of Z is A(u_k v_k^H)."""

    def solve(self, axis: int, other: np.ndarray, penalty: float) -> np.ndarray:
        """The L (axis 0) or R (axis 1) that minimises |b - A(L R^H)|^2 + penalty |it|^2."""
