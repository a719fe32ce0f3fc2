"""What a filler says of each cell of a store: its fill, its standard deviation, or a draw."""

from typing import Any

import numpy as np

from bigrank.impute.entries import dense_between
from bigrank.store import Store

# The kinds of layer. A draw's kind is its number, from 1.
FILLS, STD = 0, -1


class Layer:
    """A dense matrix of the store's shape, computed on demand. It can be sent to a worker.

    An observed cell has its value, or in `STD` zero. A cell that nothing can fill has NaN.
    Threads may share one. No number depends on which rows are asked for together.
    """

    def __init__(self, filler: Any, store: Store, kind: int) -> None:
        self._filler, self._store, self.kind = filler, store, kind
        # Rows are computed so many at a time, from a multiple of it.
        self.height = max(1, 2**20 // store.shape[1])
        # The most memory that a call of `rows` takes, beside its result.
        self.working_bytes = 100 * 10**6
        # For each column: the size of the differences that matter, and whether fills are whole.
        self.spread: np.ndarray = filler.units.spread
        self.whole: np.ndarray = np.zeros(store.shape[1], bool)

    def rows(self, start: int, stop: int) -> np.ndarray:
        """A new array of doubles."""
        return self._filler.layer_of(dense_between(self._store, start, stop), self.kind, start)
