"""Fills a sample of ordered records in rounds, and chooses their model by hidden cells."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bigrank.impute.filling.chain import Chain
from bigrank.impute.filling.moments import Choice, Moments
from bigrank.impute.filling.ordered import precision_for
from bigrank.impute.filling.process import Processes
from bigrank.impute.filling.request import Request

# The shrinkage moves by this factor within these bounds, and the rank by about this factor.
_SHRINKAGE_STEP, _SHRINKAGES, _RANK_STEP = 4.0, (4.0**-14, 16.0), 1.4
# A move and a round must lower the squared error on the hidden cells by these shares.
_MOVE_GAIN, _ROUND_GAIN, _MOST_ROUNDS = 0.005, 0.02, 8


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


def search(
    standard: np.ndarray, steps: np.ndarray, folds: list[Fold], request: Request
) -> list[Choice]:
    """For each round, the choice that predicts the hidden cells best.

    A round learns from the fills and makes new ones. That stops helping once the factors follow
    the fills' own errors.
    """
    started, choices, least = time.perf_counter(), list[Choice](), np.inf
    while len(choices) < _MOST_ROUNDS:
        tried = _Round(standard, steps, folds, request)
        most, clear = tried.moments[0].basis.shape[1], tried.moments[0].clear
        # A field has a long tail of weak factors, and a table of low rank has a few and then noise.
        starts = [
            Choice(most, 1.0),
            Choice(most, 4**-3),
            Choice(clear, 4**-3),
            Choice(clear, 4**-8),
        ]
        if choices:
            starts = [choices[-1], choices[-1]._replace(rank=clear)]
        choice = _descend(tried.error, min(starts, key=tried.error), _other_shrinkage)
        choice = _descend(tried.error, choice, partial(_other_rank, most))
        if request.progress:
            done = {"iteration": len(choices) + 1, "rank": choice.rank}
            request.progress({**done, "seconds": time.perf_counter() - started})
        before, least, folds = least, tried.error(choice), tried.best
        if least < before or not choices:
            choices.append(choice)
        if not least < before * (1 - _ROUND_GAIN):
            break
    return choices


def after_rounds(
    fold: Fold, gaps: np.ndarray, steps: np.ndarray, choices: list[Choice], request: Request
) -> Fold:
    (hidden, filled), gaps = fold, gaps | fold.hidden
    for choice in choices:
        model = Moments.of(filled, gaps, steps, request).model(choice)
        filled = model.refilled(filled, gaps, steps)
    return Fold(hidden, filled)


class _Round:
    """New fills under each choice that is asked about. It keeps the `best` ones."""

    def __init__(
        self, standard: np.ndarray, steps: np.ndarray, folds: list[Fold], request: Request
    ) -> None:
        self._standard, self._steps, self._folds, self.best = standard, steps, folds, folds
        self._gaps = gaps = np.isnan(standard)
        self.moments = [Moments.of(filled, gaps | more, steps, request) for more, filled in folds]
        self._errors: dict[Choice, float] = {}

    def error(self, choice: Choice) -> float:
        if choice not in self._errors:
            error, folds, gaps = 0.0, [], self._gaps
            for (hidden, filled), moments in zip(self._folds, self.moments, strict=True):
                filled = moments.model(choice).refilled(filled, gaps | hidden, self._steps)
                error += np.square(filled[hidden] - self._standard[hidden]).sum(dtype=float)
                folds.append(Fold(hidden, filled))
            if error < min(self._errors.values(), default=np.inf):
                self.best = folds
            self._errors[choice] = error
        return self._errors[choice]


def _descend(
    error: Callable[[Choice], float], start: Choice, moved: Callable[[Choice, int], Choice]
) -> Choice:
    """A local minimum, by moves in the direction 1 or else -1."""
    for direction in (1, -1):
        at = start
        while error(onward := moved(at, direction)) < (1 - _MOVE_GAIN) * error(at):
            at = onward
        if at != start:
            return at
    return start


def _other_shrinkage(choice: Choice, direction: int) -> Choice:
    return Choice(
        choice.rank, float(np.clip(choice.shrinkage * _SHRINKAGE_STEP**direction, *_SHRINKAGES))
    )


def _other_rank(most: int, choice: Choice, direction: int) -> Choice:
    rank = (math.ceil if direction > 0 else math.floor)(choice.rank * _RANK_STEP**direction)
    return Choice(min(max(rank, 1), most), choice.shrinkage)
