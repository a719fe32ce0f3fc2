"""Matrices whose ids are positions: dense, masked, lazy and sparse arrays."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.batches import BATCH, Batch, at_positions
from bigrank.ingest.job import Job
from bigrank.ingest.tiles import tiles
from bigrank.ingest.values import ValueParser

POSITIONS = ["their positions", "their positions", "the cells"]


def read_dense(array: Any, name: str, format: str, job: Job) -> Iterator[Batch]:
    """A 2-D NumPy, masked, Zarr or Dask array with NaN for missing, one tile at a time."""
    if len(array.shape) != 2:
        raise InputError(f"{name} has shape {tuple(array.shape)}, but a matrix has two dimensions")
    if job.options.layout == "triples" or job.options.columns != (None, None, None):
        raise InputError(f"{name} is read as a matrix; give its triples as three columns")
    job.begin(name, format, "array", POSITIONS, (False, False))
    first = job.stack(name, array.shape[0], max(array.shape[1] - job.options.skip_columns, 0))
    yield from dense_entries(array, name, first, job)


def dense_entries(
    array: Any, name: str, first: int, job: Job, sides: Sequence[Sequence[int]] = ((0,), (1,))
) -> Iterator[Batch]:
    """The observed cells by position, with rows counted from `first`."""
    skipped, numbers = job.options.skip_columns, ValueParser(job, name)
    for tile in tiles(
        array.shape, getattr(array, "chunks", None), 1 if hasattr(array, "compute") else BATCH
    ):
        cells = array[tile]
        cells = cells.compute() if hasattr(cells, "compute") else cells
        for part in tiles(cells.shape, None, BATCH):
            values, observed = _observed(cells[part], numbers, name, job)
            box = [
                range(t.start + p.start, t.start + p.stop) for t, p in zip(tile, part, strict=True)
            ]
            rows, cols = (_positions(box, axes, array.shape) for axes in sides)
            observed &= cols >= skipped
            rows, cols = (np.broadcast_to(at, values.shape)[observed] for at in (rows, cols))
            yield finite(job, name, rows + first, cols - skipped, values[observed])


def _positions(box: list[range], axes: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    grids = np.ix_(*box)
    return np.ravel_multi_index([grids[axis] for axis in axes], [shape[axis] for axis in axes])


def _observed(
    part: Any, numbers: ValueParser, name: str, job: Job
) -> tuple[np.ndarray, np.ndarray]:
    cells = np.asarray(part)
    if cells.dtype == object:
        try:
            cells = cells.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} holds something that is not a number: {error}") from None
    values, empty, _ = numbers(cells)
    # Looking at the type first spares plain arrays the import of numpy.ma.
    observed = ~empty if type(part) is np.ndarray else ~(empty | np.ma.getmaskarray(part))
    return values, job.among_cells(values, observed)


def finite(job: Job, name: str, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> Batch:
    """The entries as a batch, after rejecting infinite ones."""
    bad = np.isinf(values)
    if bad.any():
        i = int(bad.argmax())
        problem = f"{name}: the value at row {rows[i]}, column {cols[i]} is infinite"
        job.reject(problem, int(bad.sum()))
        rows, cols, values = rows[~bad], cols[~bad], values[~bad]
    return at_positions(rows, cols, values)


def read_sparse(matrix: Any, name: str, job: Job) -> Iterator[Batch]:
    """A SciPy sparse matrix. Each stored entry is an observation, zeros too."""
    if len(matrix.shape) != 2:
        raise InputError(f"{name} has shape {matrix.shape}, but a matrix has two dimensions")
    job.begin(name, "SciPy sparse", "triples", [*POSITIONS[:2], "the stored entries"], (False,) * 2)
    job.declare(name, *matrix.shape)
    job.sums = not getattr(matrix, "has_canonical_format", True)
    numbers = ValueParser(job, name)
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocoo()
    for start in range(0, matrix.nnz, BATCH):
        part = slice(start, min(start + BATCH, matrix.nnz))
        rows, cols = _coordinates(matrix, part)
        values, empty, _ = numbers(matrix.data[part])
        if empty.any():
            job.summary.empty_values += int(empty.sum())
            rows, cols, values = rows[~empty], cols[~empty], values[~empty]
        yield finite(job, name, rows, cols, values)


def _coordinates(matrix: Any, part: slice) -> tuple[np.ndarray, np.ndarray]:
    if matrix.format == "coo":
        return matrix.row[part], matrix.col[part]
    first, last = np.searchsorted(matrix.indptr, [part.start, part.stop - 1], side="right") - 1
    counts = np.diff(matrix.indptr[first : last + 2].clip(part.start, part.stop))
    lines, indices = np.repeat(np.arange(first, last + 1), counts), matrix.indices[part]
    return (lines, indices) if matrix.format == "csr" else (indices, lines)
