"""An array of a model after a fold-in, as the earlier array and what became of it.

A fold-in changes a few lines and rotates the rest. Keeping just that makes it cost nothing that
grows with the model, and lets a model that is larger than memory be folded into and saved.
"""

from __future__ import annotations

import numpy as np

from bigrank.io.arrays import Chunked, chunk_length
from bigrank.model.lines import Lines


class Patched(Chunked):
    """`base @ matrix`, lengthened with zeros to `total` lines, with `values` at ascending `lines`.

    It is computed a chunk at a time, so a line has the same digits however it is asked for.
    """

    def __init__(
        self,
        base: Lines,
        matrix: np.ndarray | None,
        total: int,
        lines: np.ndarray,
        values: np.ndarray,
    ) -> None:
        shape, dtype = (total, *values.shape[1:]), values.dtype
        super().__init__({"shape": shape, "dtype": dtype.name, "chunk": chunk_length(shape, dtype)})
        self._base, self._matrix, self._lines, self._values = base, matrix, lines, values

    def chunk(self, number: int) -> np.ndarray:
        start = number * self.record["chunk"]
        stop = min(start + self.record["chunk"], self.shape[0])
        chunk = np.zeros((stop - start, *self.shape[1:]), self.dtype)
        old = self._base.slice(start, stop)
        if self._matrix is None:
            chunk[: len(old)] = old
        else:
            np.matmul(old, self._matrix.astype(self.dtype), out=chunk[: len(old)])
        own = slice(*self._lines.searchsorted([start, stop]))
        chunk[self._lines[own] - start] = self._values[own]
        return chunk

    def then(
        self, matrix: np.ndarray | None, total: int, lines: np.ndarray, values: np.ndarray
    ) -> Patched:
        """This patch and a later one as a single patch of the same base."""
        merged = np.union1d(self._lines, lines)
        both = np.empty((len(merged), *values.shape[1:]), values.dtype)
        earlier = self._values if matrix is None else self._values @ matrix
        both[merged.searchsorted(self._lines)] = earlier
        both[merged.searchsorted(lines)] = values
        if self._matrix is not None:
            matrix = self._matrix if matrix is None else self._matrix @ matrix
        return Patched(self._base, matrix, total, merged, both)


def patched(
    old: Lines, total: int, lines: np.ndarray, values: np.ndarray, matrix: np.ndarray | None = None
) -> Lines:
    """See `Patched`. The type is that of `values`. An array of one chunk is computed at once."""
    order, source = np.argsort(lines), old.source
    lines, values = lines[order], values[order]
    if isinstance(source, Patched):
        new = source.then(matrix, total, lines, values)
    else:
        # The new model must stay readable once it has been saved over the old one.
        new = Patched(old.lasting(), matrix, total, lines, values)
    return Lines(new if total > new.record["chunk"] else new.read())
