"""What a model of implicit feedback knows beyond its factors: enough to solve another line."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bigrank.errors import BigrankError
from bigrank.model.checks import check_array

# The length of the lists that a fit scores on held-out entries. Longer lists than people see tell
# two models apart with less noise.
VALIDATION_TOP = 30
# The weights that a user may give, and that a fit otherwise chooses.
OPTIONS = ("reg", "unobserved_weight", "row_damping", "col_damping", "confidence_power")


def log_confidences(values: np.ndarray, unit: float, power: float) -> np.ndarray:
    """The logarithms of log2(1 + value / unit) ** power, or of 0 if the value is not positive."""
    with np.errstate(over="ignore"):
        ratios = np.clip(values / unit, 1e-6, 1e30).astype(np.float32, copy=False)
    logs = np.log(np.log2(1 + ratios)) * power
    logs[values <= 0] = -np.inf
    return logs


def log_damping(counts: np.ndarray, power: float) -> np.ndarray:
    return power * np.log(np.maximum(counts, 1))


@dataclass(frozen=True)
class Weights:
    """The weights of the terms in the objective of `ials`. See docs/implicit.md."""

    reg: float
    unobserved_weight: float
    # An entry weighs scale * confidence / (row's count ** row_damping * column's ** col_damping).
    row_damping: float = 0.0
    col_damping: float = 0.0
    confidence_power: float = 0.5
    scale: float = 1.0
    # The value whose confidence is 1.
    unit: float = 1.0

    def options(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in OPTIONS}

    def transposed(self) -> "Weights":
        return replace(self, row_damping=self.col_damping, col_damping=self.row_damping)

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
        return Feedback(self.weights.transposed(), s[:, None] * np.linalg.pinv(self.basis).T)

    def check(self, rank: int) -> None:
        self.weights.check()
        check_array("basis", self.basis, (rank, rank), "f")
