"""The factors of ordered records, and their processes, from a table that is already filled."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bigrank.impute.filling.ordered import Ordered, OrderedColumns
from bigrank.impute.filling.process import Processes, autocovariances
from bigrank.impute.filling.request import Request
from bigrank.linalg import gaussian

_MOST_FACTORS, _OVERSAMPLING = 100, 10
# The weight of the records themselves in the choice of a basis, beside that of their changes.
_LEVELS = 1.0
# A series that is regressed on the factors keeps at least this share of its variance to itself.
_LEAST_RESIDUAL = 1e-4


class Choice(NamedTuple):
    """How many factors to keep, and how much of an average series to add to each, independently.

    That shrinkage stands for all that the factors miss, and for what they learned from the fills.
    """

    rank: int
    shrinkage: float


@dataclass(frozen=True, eq=False)
class Moments:
    """What a model needs of standardised records, whatever the `Choice`."""

    mean: np.ndarray
    # Orthonormal, the most important first, and how many of them stand clear of noise.
    basis: np.ndarray
    clear: int
    scores: np.ndarray
    steps: np.ndarray
    # The autocovariances of an average series, and the sum of those of what the basis leaves.
    whole: np.ndarray
    left: np.ndarray
    # The share of the cells that are observed. Fills have next to no residual.
    observed: float

    @classmethod
    def of(
        cls, filled: np.ndarray, gaps: np.ndarray, steps: np.ndarray, request: Request
    ) -> "Moments":
        mean = filled.mean(axis=0, dtype=float).astype(filled.dtype)
        filled = filled - mean
        whole = autocovariances(filled, steps).mean(axis=1)
        # Equal values have no process of their own.
        whole = whole if whole[0] > 1e-12 else np.array([1.0, 0, 0])
        rank = min(request.rank or _MOST_FACTORS, *filled.shape)
        weight = float(_LEVELS * 2 * (1 - whole[1] / whole[0]))
        basis, clear = _basis(filled, steps, weight, rank, request.seed)
        scores = filled @ basis
        left = autocovariances(filled - scores @ basis.T, steps).sum(axis=1)
        return cls(
            mean, basis, clear, scores.astype(float), steps, whole, left, 1 - float(gaps.mean())
        )

    def residual(self, rank: int, shrinkage: float) -> Processes:
        left = self.left + autocovariances(self.scores[:, rank:], self.steps).sum(axis=1)
        left /= self.observed
        return Processes.of(
            (left / max(len(self.basis) - rank, 1) + shrinkage * self.whole)[:, None]
        )

    def model(self, choice: Choice) -> Ordered:
        added, scores = choice.shrinkage * self.whole, self.scores[:, : choice.rank]
        changes, eye = np.diff(scores, axis=0)[np.isfinite(self.steps[1:])], np.eye(choice.rank)
        # Maximum autocorrelation factors: neither they nor their changes are correlated.
        levels = scores.T @ scores / len(scores) + added[0] * eye
        moves = changes.T @ changes / max(len(changes), 1) + 2 * (added[0] - added[1]) * eye
        mixing = eigh(moves, levels)[1]
        covariances = autocovariances(scores @ mixing, self.steps)
        factors = Processes.of(covariances + np.outer(added, np.square(mixing).sum(axis=0)))
        basis = np.ascontiguousarray(self.basis[:, : choice.rank])
        return Ordered(self.mean, np.ones(1), basis, mixing, factors, self.residual(*choice))


def for_columns(
    model: Ordered,
    filled: np.ndarray,
    gaps: np.ndarray,
    steps: np.ndarray,
    request: Request,
    typical: tuple[float, float],
) -> OrderedColumns:
    """The records' factors from a sample of the series, to fill any series by."""
    moments, rank = (
        Moments.of(model.refilled(filled, gaps, steps), gaps, steps, request),
        model.rank,
    )
    scores = (moments.scores[:, :rank] / math.sqrt(filled.shape[1])).astype(filled.dtype)
    residual = moments.residual(rank, _LEAST_RESIDUAL)
    return OrderedColumns(scores, model.unknown(gaps), residual, steps, typical, request.robust)


def _basis(
    filled: np.ndarray, steps: np.ndarray, weight: float, rank: int, seed: int
) -> tuple[np.ndarray, int]:
    """The leading principal axes of the changes and of the records, by subspace iteration."""
    (fewer, more), n = sorted(filled.shape), filled.shape[1]
    changes = np.diff(filled, axis=0) * np.isfinite(steps[1:, None])
    image = gaussian(n, min(n, rank + _OVERSAMPLING), filled.dtype, seed)
    for _ in range(3):
        basis = np.linalg.qr(image).Q
        image = changes.T @ (changes @ basis) + weight * (filled.T @ (filled @ basis))
    values, axes = np.linalg.eigh(basis.T @ image)
    values, axes = values[::-1][:rank].astype(float), axes[:, ::-1][:, :rank]
    # Twice Marchenko and Pastur's edge, for noise of the size that the axes before each one leave.
    total = float(np.vdot(changes, changes) + weight * np.vdot(filled, filled))
    noise = np.maximum(total - values.cumsum(), 1e-6 * total) / np.maximum(
        fewer - 1 - np.arange(rank), 1
    )
    is_clear = values > 2 * noise * (1 + math.sqrt(fewer / more)) ** 2
    return basis @ axes, max(int(np.append(is_clear, False).argmin()), 1)
