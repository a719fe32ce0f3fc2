"""What a model of implicit feedback knows beyond its factors: enough to solve another line."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bigrank.errors import BigrankError
from bigrank.model.checks import check_array


@dataclass(frozen=True)
class Weights:
    """The weights of the terms in the objective of `ials`. See docs/implicit.md."""

    reg: float
    unobserved_weight: float

    def check(self) -> None:
        for name, value in asdict(self).items():
            if not (math.isfinite(value) and value >= 0):
                raise BigrankError(f"the model's {name} is {value}")


@dataclass(frozen=True, eq=False)
class Feedback:
    """The regularisation acts on the columns' factors `V @ basis`, and not on the model's SVD."""

    weights: Weights
    basis: np.ndarray

    @classmethod
    def of(cls, weights: dict[str, Any], basis: np.ndarray) -> "Feedback":
        return cls(Weights(**{name: float(value) for name, value in weights.items()}), basis)

    def rotated(self, rotation: np.ndarray) -> "Feedback":
        """For the model whose V is `V @ rotation`, with an orthogonal `rotation`."""
        return replace(self, basis=rotation.T @ self.basis)

    def transposed(self, s: np.ndarray) -> "Feedback":
        """For the model with rows and columns exchanged, which has the singular values `s`."""
        return replace(self, basis=s[:, None] * np.linalg.pinv(self.basis).T)

    def check(self, rank: int) -> None:
        self.weights.check()
        check_array("basis", self.basis, (rank, rank), "f")
