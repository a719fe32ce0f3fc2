"""A cube in scratch files, which is written as runs of a matrix's rows and read as boxes."""

import math
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.errors import BigrankError
from bigrank.io.places import Place

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Unfolding:
    """A cube as a matrix. Rows count through `row_axes` in C order, and columns likewise."""

    shape: tuple[int, ...]
    row_axes: tuple[int, ...]
    col_axes: tuple[int, ...]

    @property
    def height(self) -> int:
        return math.prod(self.shape[axis] for axis in self.row_axes)

    @property
    def width(self) -> int:
        return math.prod(self.shape[axis] for axis in self.col_axes)

    def lines(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns that a box consists of, in ascending order."""

        def of(axes: tuple[int, ...]) -> np.ndarray:
            grid = np.ix_(*(np.arange(*box[axis].indices(self.shape[axis])) for axis in axes))
            return np.ravel_multi_index(grid, [self.shape[axis] for axis in axes]).ravel()

        return of(self.row_axes), of(self.col_axes)

    def folded(self, matrix: np.ndarray, box: Box) -> np.ndarray:
        """The cells of a box's `lines`, in its shape."""
        axes = self.row_axes + self.col_axes
        sizes = [len(range(*box[axis].indices(self.shape[axis]))) for axis in axes]
        return matrix.reshape(sizes).transpose(np.argsort(axes))


class ScratchCube:
    """A plain file for each `run` rows, so that a box reads little more than its own bytes.

    The files are in row or in column order, whichever suits boxes like `typical`. They last as
    long as `owner`, which a copy on a worker does without.
    """

    def __init__(
        self,
        unfolding: Unfolding,
        dtype: np.dtype,
        run: int,
        typical: Box,
        folder: Place,
        owner: Any,
    ) -> None:
        self.unfolding, self.dtype, self.run = unfolding, dtype, run
        self.shape, self.ndim = unfolding.shape, len(unfolding.shape)
        self._folder, self._owner = folder, owner
        rows, cols = unfolding.lines(typical)
        touched = min(len(np.unique(rows // run)) * run, unfolding.height)
        self._by_columns = touched * len(cols) < len(rows) * unfolding.width

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_owner": None}

    def write(self, number: int, rows: np.ndarray) -> None:
        """A repeated task may write while another reads, so the file appears whole."""
        new = self._folder / f"{number}-{uuid.uuid4().hex}"
        new.write_parts([np.ascontiguousarray(rows.T if self._by_columns else rows).data.cast("B")])
        new.move(self._folder / str(number))

    def __getitem__(self, box: Box) -> np.ndarray:
        (rows, cols), unfolding = self.unfolding.lines(box), self.unfolding
        cells = np.empty((len(rows), len(cols)), self.dtype)
        for number in np.unique(rows // self.run).tolist() if cells.size else ():
            top = number * self.run
            at = slice(*rows.searchsorted([top, top + self.run]))
            if self._by_columns:
                height = min(self.run, unfolding.height - top)
                cells[at] = _picked(self._read(number, cols, height), rows[at] - top).T
            else:
                cells[at] = _picked(self._read(number, rows[at] - top, unfolding.width), cols)
        return np.ascontiguousarray(unfolding.folded(cells, box))

    def _read(self, number: int, lines: np.ndarray, length: int) -> np.ndarray:
        """Some lines of a file, each of `length` cells."""
        size, breaks = length * self.dtype.itemsize, np.flatnonzero(np.diff(lines) != 1)
        starts, stops = lines[np.append(0, breaks + 1)], lines[np.append(breaks, -1)] + 1
        spans = zip((starts * size).tolist(), (stops * size).tolist(), strict=True)
        parts = self._folder.read_ranges([(str(number), *span) for span in spans])
        data = b"".join(part or b"" for part in parts)
        if len(data) != len(lines) * size:
            raise BigrankError(
                f"the filled cells in {self._folder.path} are gone, or this process cannot see "
                "them; on a cluster, set TMPDIR to a folder that all workers share"
            )
        return np.frombuffer(data, self.dtype).reshape(len(lines), length)

    def discard(self) -> None:
        self._folder.remove()


def _picked(lines: np.ndarray, at: np.ndarray) -> np.ndarray:
    return lines if len(at) == lines.shape[1] else lines.take(at, axis=1)


def as_dask(array: Any, chunks: Any) -> Any:
    """Anything with a shape, a dtype and boxes, as a Dask array."""
    import dask.array as da

    meta = np.empty((0,) * len(array.shape), array.dtype)
    name = f"bigrank-cube-{uuid.uuid4().hex}"
    return da.from_array(_Opaque(array), chunks, name, getitem=_box_of, meta=meta)


class _Opaque:
    """Keeps Dask from copying an array, or from looking into it."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.ndim = len(array.shape)


def _box_of(opaque: _Opaque, box: Box) -> np.ndarray:
    """With a getter of its own, Dask would merge later indexing into `box`."""
    return np.asarray(opaque.array[box])
