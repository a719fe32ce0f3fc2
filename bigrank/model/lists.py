"""A list of columns for each of some rows, in compressed-row form."""

from dataclasses import dataclass

import numpy as np

from bigrank.errors import BigrankError
from bigrank.model.checks import check_not_negative


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Where each of some consecutive lists starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def spread(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of range(start, start + length) over the pairs."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


@dataclass(frozen=True, eq=False)
class ColumnLists:
    """Row `rows[i]` has the columns `indices[offsets[i]:offsets[i + 1]]`. Both ascend."""

    rows: np.ndarray
    offsets: np.ndarray
    indices: np.ndarray

    def runs(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the list of each of `rows` starts, and its length: 0 for a row without one."""
        starts = self.offsets[np.searchsorted(self.rows, rows, "left")]
        return starts, self.offsets[np.searchsorted(self.rows, rows, "right")] - starts

    def check(self, shape: tuple[int, int]) -> None:
        check_not_negative("folded rows", self.rows, (self.rows.size,), "i")
        check_not_negative("folded offsets", self.offsets, (self.rows.size + 1,), "i")
        check_not_negative("folded columns", self.indices, (int(self.offsets[-1]),), "i")
        ordered = (np.diff(self.rows) > 0).all() and (np.diff(self.offsets) >= 0).all()
        if not (ordered and (self.rows < shape[0]).all() and (self.indices < shape[1]).all()):
            raise BigrankError("the model's folded rows do not fit its shape")
