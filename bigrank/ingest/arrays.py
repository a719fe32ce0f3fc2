"""Matrices whose ids are positions: dense, masked, lazy and sparse arrays."""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.batches import BATCH, Batch, at_positions
from bigrank.ingest.job import Job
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


def dense_entries(array: Any, name: str, first: int, job: Job) -> Iterator[Batch]:
    """The observed cells by position, with rows counted from `first`."""
    skipped, numbers = job.options.skip_columns, ValueParser(job, name)
    for (top, bottom), (left, right) in _tiles(array):
        if right <= skipped:
            continue
        left = max(left, skipped)
        tile = array[top:bottom, left:right]
        tile = tile.compute() if hasattr(tile, "compute") else tile
        step = max(1, BATCH // (right - left))
        for start in range(0, bottom - top, step):
            rows, cols, values = _observed(tile[start : start + step], numbers, name, job)
            rows += first + top + start
            yield finite(job, name, rows, cols + (left - skipped), values)


def _observed(
    part: Any, numbers: ValueParser, name: str, job: Job
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cells = np.asarray(part)
    if cells.dtype == object:
        try:
            cells = cells.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} holds something that is not a number: {error}") from None
    values, empty, _ = numbers(cells)
    # Looking at the type first spares plain arrays the import of numpy.ma.
    observed = ~empty if type(part) is np.ndarray else ~(empty | np.ma.getmaskarray(part))
    observed = job.among_cells(values, observed)
    rows, cols = np.nonzero(observed)
    return rows, cols, values[observed]


def _tiles(array: Any) -> Iterator[tuple[tuple[int, int], ...]]:
    """Rectangles that follow the array's own chunks, so that each chunk is read once."""
    height, width = array.shape
    chunks: Any = getattr(array, "chunks", None) or (1, min(width, BATCH))
    if isinstance(chunks[0], tuple):
        bounds = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
    else:
        tall, wide = max(chunks[0], 1), max(chunks[1], 1)
        wide *= max(1, min(BATCH // (tall * wide), -(-width // wide)))
        tall *= max(1, BATCH // (tall * wide))
        bounds = [[*range(0, height, tall), height], [*range(0, width, wide), width]]
    return product(*([span for span in pairwise(axis) if span[0] < span[1]] for axis in bounds))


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
