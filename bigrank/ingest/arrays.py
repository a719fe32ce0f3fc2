"""Matrices whose ids are positions: dense, masked, lazy and sparse arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.batches import BATCH, Batch, at_positions
from bigrank.ingest.dense import Dense, dense, finite
from bigrank.ingest.job import Job
from bigrank.ingest.values import ValueParser

POSITIONS = ["their positions", "their positions", "the cells"]


def read_dense(array: Any, name: str, format: str, job: Job) -> Iterator[Dense]:
    """A 2-D NumPy, masked, Zarr or Dask array with NaN for missing."""
    if len(array.shape) != 2:
        advice = "; reshape it, or name its dimensions, as in xarray.DataArray(array, dims=[...])"
        raise InputError(
            f"{name} has shape {tuple(array.shape)}, but a matrix has two dimensions"
            + advice * (len(array.shape) > 2)
        )
    if job.options.layout == "triples" or job.options.columns != (None, None, None):
        raise InputError(f"{name} is read as a matrix; give its triples as three columns")
    job.begin(name, format, "array", POSITIONS, (False, False))
    found = dense(array, name)
    yield found.starting((job.stack(name, *found.shape(job)), 0))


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
        yield at_positions(*finite(job, name, rows, cols, values))


def _coordinates(matrix: Any, part: slice) -> tuple[np.ndarray, np.ndarray]:
    if matrix.format == "coo":
        return matrix.row[part], matrix.col[part]
    first, last = np.searchsorted(matrix.indptr, [part.start, part.stop - 1], side="right") - 1
    counts = np.diff(matrix.indptr[first : last + 2].clip(part.start, part.stop))
    lines, indices = np.repeat(np.arange(first, last + 1), counts), matrix.indices[part]
    return (lines, indices) if matrix.format == "csr" else (indices, lines)
