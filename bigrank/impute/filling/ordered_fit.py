"""Learns the factors of ordered records, and their processes, from a table that is filled."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bigrank.impute.filling.chain import Chain
from bigrank.impute.filling.ordered import Ordered, OrderedColumns, precision_for
from bigrank.impute.filling.prediction import NARROW
from bigrank.impute.filling.process import Processes, autocovariances
from bigrank.impute.filling.request import Request
from bigrank.linalg import gaussian

_MOST_FACTORS = 100
# The shrinkage is a power of this base, within these exponents.
_BASE, _EXPONENTS = 4.0, range(-12, 3)
# A round must lower the squared error on the hidden cells by this share.
_GAIN, _MOST_ROUNDS = 0.02, 8
# The weight of the records themselves in the choice of a basis, beside that of their changes.
_LEVELS = 0.1
# A series that is regressed on the factors keeps at least this share of its variance to itself.
_LEAST_RESIDUAL = 1e-4


@dataclass(frozen=True, eq=False)
class Moments:
    """What `Ordered` needs of a filled table, whatever the shrinkage."""

    basis: np.ndarray
    scores: np.ndarray
    steps: np.ndarray
    # The autocovariances of an average series, and of its residual.
    whole: np.ndarray
    residual: np.ndarray

    @classmethod
    def of(cls, filled: np.ndarray, steps: np.ndarray, request: Request) -> "Moments":
        n, whole = filled.shape[1], autocovariances(filled, steps).sum(axis=1)
        basis = _basis(filled, steps, whole, min(request.rank or _MOST_FACTORS, n), request.seed)
        scores = filled @ basis
        residual = autocovariances(filled - scores @ basis.T, steps).sum(axis=1)
        # Equal values have no process of their own.
        whole = whole / n if whole[0] else np.array([1.0, 0, 0])
        return cls(basis, scores.astype(float), steps, whole, residual / max(n - basis.shape[1], 1))

    def model(self, shrinkage: float) -> Ordered:
        """With `shrinkage` times an average series added to each, independently of the others.

        That stands for all that the basis misses, and what it has learned from the fills.
        """
        added, rank, scores = shrinkage * self.whole, self.basis.shape[1], self.scores
        changes = np.diff(scores, axis=0)[np.isfinite(self.steps[1:])]
        # Maximum autocorrelation factors: neither they nor their changes are correlated.
        levels = scores.T @ scores / len(scores) + added[0] * np.eye(rank)
        moves = changes.T @ changes / max(len(changes), 1) + 2 * (added[0] - added[1]) * np.eye(
            rank
        )
        mixing = eigh(moves, levels)[1] if rank else levels
        covariances = autocovariances(scores @ mixing, self.steps)
        factors = Processes.of(covariances + np.outer(added, np.square(mixing).sum(axis=0)))
        residual = Processes.of((self.residual + added)[:, None])
        return Ordered(np.zeros(1), np.ones(1), self.basis, mixing, factors, residual)


def _basis(
    filled: np.ndarray, steps: np.ndarray, whole: np.ndarray, rank: int, seed: int
) -> np.ndarray:
    """The leading principal axes of the changes and of the records, down to those of noise."""
    m, n = filled.shape
    if rank == n:
        return np.eye(n, dtype=filled.dtype)
    changes = np.diff(filled, axis=0) * np.isfinite(steps[1:, None])
    weight = float(_LEVELS * 2 * (whole[0] - whole[1]) / (whole[0] or 1))
    basis = gaussian(n, min(n, rank + 10), filled.dtype, seed)
    for _ in range(3):
        basis = np.linalg.qr(basis).Q
        last, basis = basis, changes.T @ (changes @ basis) + weight * filled.T.dot(filled @ basis)
    values, axes = np.linalg.eigh(last.T @ basis)
    # Noise has many eigenvalues that are nearly equal, up to the edge of Marchenko and Pastur.
    total = float(np.vdot(changes, changes) + weight * np.vdot(filled, filled))
    rest = (total - values[-rank:].sum(dtype=float)) / max(min(m, n) - rank, 1)
    edge = rest * (1 + math.sqrt(min(m, n) / max(m, n))) ** 2 * (min(m, n) > 2 * rank)
    kept = np.flatnonzero(values > max(edge, 1e-7 * values[-1]))[-rank:]
    return np.ascontiguousarray(last @ axes[:, kept])


class Fold(NamedTuple):
    """The standardised table, with fills in its gaps and in some hidden cells."""

    hidden: np.ndarray
    filled: np.ndarray


def first_fill(
    standard: np.ndarray, steps: np.ndarray, hidden: np.ndarray, unordered: np.ndarray
) -> Fold:
    """Interpolation near a value, and far from one the `unordered` fills, as hidden cells show."""
    gaps, dtype = np.isnan(standard) | hidden, precision_for(standard.shape[1])
    walk = Processes(np.array([0.995]), np.zeros(1), np.ones(1))
    chain = Chain(gaps, walk.bands(steps)[..., 0].astype(dtype))
    filled = chain.interpolated(standard)
    distance = np.log2(np.maximum(2 * chain.variances(), 1)).astype(np.int8)
    moves = (unordered - filled).astype(dtype)
    classes, size = distance[hidden], int(distance.max()) + 1
    gains = np.bincount(classes, moves[hidden] * (standard[hidden] - filled[hidden]), size)
    squares = np.bincount(classes, moves[hidden] ** 2, size)
    # Where no hidden cell is as far from a value, the weight is that of the nearer ones.
    weights = np.maximum.accumulate(np.clip(gains / np.maximum(squares, 1e-300), 0, 1))
    weights = weights if hidden.any() else np.full(size, 0.5)
    return Fold(hidden, filled + moves * gaps * weights.astype(dtype)[distance])


def tune(
    standard: np.ndarray, steps: np.ndarray, folds: list[Fold], request: Request
) -> tuple[float, list[Fold]]:
    """The shrinkage, and the fills to learn from, that predict the hidden cells best.

    A round learns from the fills and makes new ones. That stops helping once the factors follow
    the fills' own errors.
    """
    started, exponent = time.perf_counter(), -3 if standard.shape[1] <= NARROW else -1
    best = np.inf, _BASE**exponent, folds
    for number in range(1, _MOST_ROUNDS + 1):
        tried = _Round(standard, steps, folds, request)
        exponent = _descend(tried.error, exponent)
        if request.progress:
            rank, seconds = tried.moments[0].basis.shape[1], time.perf_counter() - started
            request.progress({"iteration": number, "rank": rank, "seconds": seconds})
        before, least = best[0], tried.error(exponent)
        if least < before:
            best = least, _BASE**exponent, folds
        if not least < before * (1 - _GAIN):
            break
        folds = tried.best
    return best[1:]


class _Round:
    """New fills under each shrinkage that is asked about. It keeps the `best` ones."""

    def __init__(
        self, standard: np.ndarray, steps: np.ndarray, folds: list[Fold], request: Request
    ) -> None:
        self._standard, self._steps, self._folds, self.best = standard, steps, folds, folds
        self.moments = [Moments.of(fold.filled, steps, request) for fold in folds]
        self._errors: dict[int, float] = {}

    def error(self, exponent: int) -> float:
        if exponent not in self._errors:
            error, folds, gaps = 0.0, [], np.isnan(self._standard)
            for (hidden, filled), moments in zip(self._folds, self.moments, strict=True):
                filled = moments.model(_BASE**exponent).refilled(filled, gaps | hidden, self._steps)
                error += np.square(filled[hidden] - self._standard[hidden]).sum(dtype=float)
                folds.append(Fold(hidden, filled))
            if error < min(self._errors.values(), default=np.inf):
                self.best = folds
            self._errors[exponent] = error
        return self._errors[exponent]


def _descend(error: Callable[[int], float], start: int) -> int:
    """A local minimum among the exponents."""
    for direction in (1, -1):
        at = start
        for onward in itertools.count(start + direction, direction):
            if onward not in _EXPONENTS or not error(onward) < 0.995 * error(at):
                break
            at = onward
        if at != start:
            return at
    return start


def for_columns(
    model: Ordered, filled: np.ndarray, gaps: np.ndarray, steps: np.ndarray, request: Request
) -> OrderedColumns:
    """The records' factors from a sample of the series, to fill any series by."""
    filled = model.refilled(filled, gaps, steps)
    moments = Moments.of(filled, steps, request)
    scores = (moments.scores / math.sqrt(filled.shape[1])).astype(filled.dtype)
    residual = Processes.of((moments.residual + _LEAST_RESIDUAL * moments.whole)[:, None])
    typical = float(np.median(model.centre)), float(np.median(model.spread))
    return OrderedColumns(scores, model.unknown(gaps), residual, steps, typical, request.robust)
