"""What a filler says of each cell of a store: its fill, its standard deviation, or a draw."""

import threading
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bigrank.impute.filling.augmentation import Augmentation
from bigrank.impute.filling.calibration import Calibration
from bigrank.impute.filling.entries import DenseRows
from bigrank.impute.filling.limits import Limits
from bigrank.impute.filling.prediction import CELLS, Predictor, Window, windows
from bigrank.impute.filling.request import Arrangement
from bigrank.impute.filling.transforms import Transform
from bigrank.store import COLS, ROWS, Store

# The kinds of layer. A draw's kind is its number, from 1.
FILLS, STD = 0, -1
# What a cell of a window takes while it is predicted, with its shards; and with variances too.
_CELL_BYTES = 128, 224


@dataclass(frozen=True, eq=False)
class Filler:
    """The `predictor` works on values that are divided by `scale`, and then transformed."""

    predictor: Predictor
    transform: Transform
    calibration: Calibration
    limits: Limits
    scale: float
    # Each column's standard deviation, in its own units.
    spread: np.ndarray
    arrangement: Arrangement
    # Whether the predictor was fitted on all the store's rows, and so knows them by position.
    knows_rows: bool
    seed: int
    summary: dict[str, Any]
    # Where the draws come from, if not from the predictor.
    augmentation: Augmentation | None = None

    def layer(self, store: Store, kind: int = FILLS) -> "Layer":
        """Of the store that was fitted."""
        return Layer(self._for(kind), store, kind)

    def layer_of(self, rows: np.ndarray, kind: int = FILLS, fitted: bool = False) -> np.ndarray:
        """Of unordered rows with NaN in their gaps: the `fitted` ones, or any like them."""
        out, filler = np.empty(rows.shape), self._for(kind)
        for at, _ in windows(self.predictor, len(rows)):
            out[at] = filler.of_window(rows[at], kind, at.start, fitted)
        return out

    def _for(self, kind: int) -> "Filler":
        if kind <= FILLS or self.augmentation is None:
            return self
        drawn = self.augmentation.drawn(np.random.default_rng([self.seed, kind, 2]))
        return replace(self, predictor=drawn, augmentation=None)

    def of_window(self, rows: np.ndarray, kind: int, first: int, fitted: bool = True) -> np.ndarray:
        """Of consecutive rows, from number `first` on."""
        gaps, steps = np.isnan(rows), self.arrangement.steps
        if not gaps.any():
            return np.zeros(rows.shape) if kind == STD else rows
        positions = first + np.arange(len(rows)) if fitted and self.knows_rows else None
        is_along = steps is not None and self.arrangement.records == ROWS
        steps = steps[first : first + len(rows)] if steps is not None and is_along else None
        window = Window(self.transform.forward(rows / self.scale), positions, steps)
        if self.needs_variances(kind):
            out = np.zeros(rows.shape)
            out[gaps] = self._of_gaps(window, gaps, kind, first)
        else:
            out = self.predictor.predict(window).mean
        out *= self.scale
        if kind == STD:
            out[gaps & np.isnan(self.limits.low)] = np.nan
        else:
            np.copyto(self.limits.apply(out), rows, where=~gaps)
        if self.arrangement.records == COLS:
            out[gaps.all(axis=1)] = np.nan
        return out

    def needs_variances(self, kind: int) -> bool:
        return kind != FILLS or self.transform.changes

    def _of_gaps(self, window: Window, gaps: np.ndarray, kind: int, first: int) -> np.ndarray:
        noise = partial(self._normals, kind, first, len(gaps)) if kind > FILLS else None
        mean, features, deviates = self.predictor.predict(window, gaps, noise)
        mean, cols = mean[gaps], np.nonzero(gaps)[1]
        if features is None:  # The predictor has drawn them itself.
            return self.transform.moments(mean, 0.0, cols)[0]
        variances = self.calibration.variances(features, cols)
        if deviates is not None:
            return self.transform.moments(mean + np.sqrt(variances) * deviates, 0.0, cols)[0]
        return self.transform.moments(mean, variances, cols)[kind == STD]

    def _normals(
        self, kind: int, first: int, count: int, width: int, shared: int = 0
    ) -> np.ndarray:
        """The `Noise` of a draw, for so many rows from `first` on."""
        if shared:
            return np.random.default_rng([self.seed, kind, 0]).standard_normal((shared, width))
        size = self.predictor.halo or self.predictor.height
        parts = (
            np.random.default_rng([self.seed, kind, 1, top]).standard_normal(
                (min(size, first + count - top), width)
            )
            for top in range(first, first + count, size)
        )
        return np.vstack(list(parts))


class Layer:
    """A dense matrix of the store's shape, computed on demand. It can be sent to a worker.

    An observed cell has its value, or in `STD` zero. A cell that nothing can fill has NaN.
    Threads may share one. No number depends on which rows are asked for together.
    """

    def __init__(self, filler: Filler, store: Store, kind: int) -> None:
        self._filler, self.store, self.kind = filler, store, kind
        self._own = threading.local()
        # Rows are computed so many at a time, from a multiple of it.
        self.height = filler.predictor.height
        cells = (self.height + 2 * filler.predictor.halo) * store.shape[COLS]
        # The most memory that a call of `rows` takes, beside its result.
        self.working_bytes = _CELL_BYTES[filler.needs_variances(kind)] * max(cells, CELLS)
        # For each column: the size of the differences that matter, and whether fills are whole.
        self.spread, self.whole = filler.spread, filler.limits.whole

    def __reduce__(self) -> tuple[Any, ...]:
        return Layer, (self._filler, self.store, self.kind)

    def rows(self, start: int, stop: int) -> np.ndarray:
        """A new array of doubles."""
        own, filler = vars(self._own), self._filler
        reader = own.setdefault("reader", DenseRows(self.store))
        # Where each row stands alone, a few of them need not cost the memory of a whole window.
        if filler.arrangement.steps is None and self.kind <= FILLS and stop - start <= self.height:
            return filler.of_window(reader.between(start, stop), self.kind, start)
        out = np.empty((stop - start, self.store.shape[COLS]))
        numbers = range(start // self.height, -(-stop // self.height))
        for outer, inner in windows(filler.predictor, self.store.shape[ROWS], numbers):
            top = outer.start + inner.start
            if own.get("top") != top:
                own.pop("block", None)
                rows = reader.between(outer.start, outer.stop)
                own.update(block=filler.of_window(rows, self.kind, outer.start)[inner], top=top)
            part = own["block"][max(start - top, 0) : stop - top]
            out[max(top - start, 0) :][: len(part)] = part
        return out
