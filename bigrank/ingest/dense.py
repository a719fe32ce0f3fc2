"""The observed cells of a dense array of any number of dimensions, as entries of a matrix."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.arrow import from_numpy, to_numpy
from bigrank.ingest.batches import BATCH, Batch, Grid, at_positions
from bigrank.ingest.coordinates import SideIds
from bigrank.ingest.files import damage, failures
from bigrank.ingest.job import Job
from bigrank.ingest.tiles import Tile, shape_of, tiles, within
from bigrank.ingest.values import ValueParser
from bigrank.ingest.variables import Decoder, Variable

# How many cells are asked of a file at once, if its chunks are smaller.
_READ = 2**20


class Flattening(NamedTuple):
    """How the cells of an array become entries. It holds no cells, so it is cheap to send."""

    name: str
    shape: tuple[int, ...]
    # The axes that make the rows, and those that make the columns, each flattened in C order.
    sides: tuple[tuple[int, ...], ...] = ((0,), (1,))
    # The positions of the first row and the first column.
    first: tuple[int, ...] = (0, 0)
    decode: Decoder | None = None

    def entries(self, cells: Any, tile: Tile, job: Job) -> Iterator[Batch]:
        """Those of the stored `cells` that lie at `tile`."""
        numbers, skipped = ValueParser(job, self.name), job.options.skip_columns
        if skipped:
            axis = self.sides[1][0]
            left = min(max(tile[axis].start, skipped), tile[axis].stop)
            cells = cells[(slice(None),) * axis + (slice(left - tile[axis].start, None),)]
            tile = (*tile[:axis], slice(left, tile[axis].stop), *tile[axis + 1 :])
        for part in tiles(shape_of(tile), None, BATCH):
            values, observed = self._observed(cells[part], numbers, job)
            grids = np.ogrid[within(tile, part)]
            rows, cols = (
                np.broadcast_to(self._positions(grids, axes), values.shape)[observed]
                for axes in self.sides
            )
            rows, cols, values = finite(job, self.name, rows, cols - skipped, values[observed])
            yield at_positions(rows + self.first[0], cols + self.first[1], values)

    def _positions(self, grids: Any, axes: tuple[int, ...]) -> Any:
        return np.ravel_multi_index([grids[a] for a in axes], [self.shape[a] for a in axes])

    def _observed(self, part: Any, numbers: ValueParser, job: Job) -> tuple[np.ndarray, np.ndarray]:
        cells = np.asarray(part) if self.decode is None else self.decode(np.asarray(part))
        if cells.dtype == object:
            try:
                cells = cells.astype(np.float64)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{self.name} holds something that is not a number: {error}"
                ) from None
        values, empty, _ = numbers(cells)
        # Looking at the type first spares plain arrays the import of numpy.ma.
        observed = ~empty if type(part) is np.ndarray else ~(empty | np.ma.getmaskarray(part))
        return values, job.among_cells(values, observed)


class Dense(NamedTuple):
    """An array whose cells are yet to be read, as one stream or by tasks.

    A reader yields it in place of batches, and keeps its file open until it is asked for more.
    """

    array: Any
    flattening: Flattening
    # Those of the rows and of the columns, where they are not positions.
    ids: tuple[SideIds | None, ...] = (None, None)

    @property
    def chunks(self) -> Any:
        return getattr(self.array, "chunks", None)

    @property
    def stored(self) -> Any:
        """The array with nothing decoded: a Dask array, if it has one within."""
        array = self.array.array if isinstance(self.array, Variable) else self.array
        is_chunked = hasattr(array, "encoding") and array.chunks
        return array.data if is_chunked else array

    def entries(self, job: Job, box: Tile | None = None) -> Iterator[Batch]:
        """By position. `box` is a part of the array that starts at the corner of a chunk."""
        stored, flattening = self.stored, self.flattening
        box = box or tuple(slice(0, length) for length in flattening.shape)
        is_computed = hasattr(stored, "to_delayed")
        for part in tiles(shape_of(box), self.chunks, 1 if is_computed else _READ):
            tile = within(box, part)
            cells = stored[tile].compute() if is_computed else _read(stored, tile, flattening.name)
            yield from flattening.entries(cells, tile, job)

    def batches(self, job: Job) -> Iterator[Batch | Grid]:
        """The entries under their ids."""
        if not any(self.ids):
            yield from self.entries(job)
            return
        flattening = self.flattening
        row_ids, col_ids = (
            ids.whole() if ids else from_numpy(first + np.arange(length))
            for ids, first, length in zip(self.ids, flattening.first, self.shape(job), strict=True)
        )
        for rows, cols, values in self.starting((0, 0)).entries(job):
            yield Grid(row_ids, col_ids, to_numpy(rows), to_numpy(cols), values)

    def shape(self, job: Job) -> tuple[int, int]:
        """That of the matrix, without the columns that are skipped."""
        lengths = self.flattening.shape
        rows, cols = (math.prod(lengths[axis] for axis in axes) for axes in self.flattening.sides)
        return rows, max(cols - job.options.skip_columns, 0)

    def starting(self, first: tuple[int, ...]) -> "Dense":
        """The same, with these positions for its first row and its first column."""
        return self._replace(flattening=self.flattening._replace(first=first))


# What a reader yields.
Found = Batch | Grid | Dense


def dense(array: Any, name: str, sides: tuple[tuple[int, ...], ...] = ((0,), (1,))) -> Dense:
    decode = array.decoder if isinstance(array, Variable) else None
    return Dense(array, Flattening(name, tuple(array.shape), sides, decode=decode))


def _read(array: Any, tile: Tile, name: str) -> Any:
    with failures(name), damage(name):
        cells = array[tile]
        return cells if isinstance(cells, np.ndarray) else np.asarray(cells)


def finite(
    job: Job, name: str, rows: np.ndarray, cols: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries, after rejecting infinite ones."""
    bad = np.isinf(values)
    if not bad.any():
        return rows, cols, values
    i = int(bad.argmax())
    job.reject(f"{name}: the value at row {rows[i]}, column {cols[i]} is infinite", int(bad.sum()))
    return rows[~bad], cols[~bad], values[~bad]
