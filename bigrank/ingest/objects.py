"""Recognises Python objects, without importing the libraries that they come from."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import frames
from bigrank.ingest.arrays import read_dense, read_sparse
from bigrank.ingest.dense import Found
from bigrank.ingest.job import Job
from bigrank.ingest.records import read_sheet, read_triples
from bigrank.ingest.triples import IMPLICIT
from bigrank.ingest.variables import Variable


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def library_of(source: Any) -> set[str]:
    """The packages that define the object's class and its bases."""
    return {kind.__module__.partition(".")[0] for kind in type(source).__mro__}


def is_dask_frame(source: Any) -> bool:
    partitioned = "dask" in library_of(source) and hasattr(type(source), "to_delayed")
    return partitioned and hasattr(source, "columns")


def is_lazy(source: Any) -> bool:
    """Whether an object only stands for data that is elsewhere."""
    streams = isinstance(source, pa.RecordBatchReader | np.memmap | Iterator)
    source = source.array if isinstance(source, Variable) else source
    stored = library_of(source) & {"zarr", "h5py"} or hasattr(type(source), "to_batches")
    computed = hasattr(type(source), "compute") or hasattr(type(source), "collect")
    return not isinstance(source, pa.Table) and bool(streams or stored or computed)


def read_object(source: Any, job: Job) -> Iterator[Found]:
    """The entries of anything that is not a file."""
    libraries, table = library_of(source), job.options.layout == "table"
    if "scipy" in libraries and hasattr(source, "tocoo"):
        return read_sparse(source, "the sparse matrix", job)
    if "pandas" in libraries:
        frame = source.to_frame() if source.ndim == 1 else source
        return read_sheet(frames.pandas_sheet(frame, "the data frame", table), job)
    if is_dask_frame(source):
        return read_sheet(frames.dask_sheet(source, "the data frame", table), job)
    if (batches := _arrow_batches(source, libraries, job)) is not None:
        name = "data frame" if "polars" in libraries else "Arrow table"
        return read_sheet(frames.batches_sheet(batches, f"the {name}", name), job)
    if isinstance(source, Mapping):
        header, columns = [frames.label_text(key) for key in source], list(source.values())
        return read_sheet(frames.columns_sheet("the mapping", "arrays", header, columns), job)
    if isinstance(source, tuple) and len(source) in (2, 3, 4):
        if len(source) == 2 and job.needs_values:
            raise InputError(f"the tuple has rows and columns, but no values. {IMPLICIT}")
        if len(source) == 4 and not job.takes_weights:
            raise InputError("the tuple's fourth array is weights, which only a fit can use")
        if len(source) == 4 and job.options.weight_column is None:
            job.options = replace(job.options, weight_column="weights")
        header = ["rows", "cols", "values", "weights"][: len(source)]
        sheet = frames.columns_sheet("the tuple", "arrays", header, list(source))
        return read_triples(sheet, job, [0, 1, 2][: len(source) if job.values else 2])
    if isinstance(source, list):
        return _read_list(source, job)
    if isinstance(source, Variable):
        job.applied |= {"variable"}
    if hasattr(source, "shape") and hasattr(source, "dtype"):
        return read_array(source, "the array", "array", job)
    raise InputError(
        f"cannot read a {type(source).__name__}; give a path, a data frame, a sparse matrix, "
        "an array with NaN for missing, or a tuple of rows, columns and values"
    )


def _arrow_batches(source: Any, libraries: set[str], job: Job) -> Iterator[Any] | None:
    if "polars" in libraries and hasattr(source, "collect"):
        lazy = hasattr(source, "collect_batches")
        return (
            part.to_arrow() for part in (source.collect_batches() if lazy else [source.collect()])
        )
    if "polars" in libraries and hasattr(source, "columns"):
        return iter([source.to_arrow()])
    if isinstance(source, pa.Table | pa.RecordBatch):
        return iter([source])
    if "pyarrow" in libraries and hasattr(source, "to_batches"):
        order = _keys_first(source, job)
        return iter(source.to_batches(columns=order) if order else source.to_batches())
    if hasattr(source, "__arrow_c_stream__"):
        return iter(pa.RecordBatchReader.from_stream(source))
    return None


def _keys_first(dataset: Any, job: Job) -> list[str] | None:
    """Arrow puts partition keys last, where an id would take the place of the values."""
    partitioning = getattr(dataset, "partitioning", None)
    if partitioning is None or job.options.layout == "table" or any(job.options.columns):
        return None
    keys = partitioning.schema.names
    rest = [name for name in dataset.schema.names if name not in keys]
    width = 3 + (job.options.weight_column is not None)
    return keys + rest if len(rest) < len(keys + rest) == width else None


def read_array(array: Any, name: str, format: str, job: Job) -> Iterator[Found]:
    """An array as a matrix, unless it has named fields or the options say that it has triples."""
    options = job.options
    if hasattr(array, "compute_chunk_sizes") and np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    elif "h5py" in library_of(array):
        array = Variable(array, name)
    if fields := getattr(array.dtype, "names", None):
        array = array.array if isinstance(array, Variable) else array
        columns = [array[field] for field in fields]
        return read_sheet(frames.columns_sheet(name, format, list(fields), columns), job)
    guessed = options.layout is None and not (job.implicit and _is_binary(array))
    pairs = not job.needs_values and guessed and array.shape[1:] == (2,)
    triples = options.layout == "triples" or options.columns != (None, None, None)
    if len(array.shape) == 2 and (pairs or triples):
        columns = [array[:, c] for c in range(array.shape[1])]
        job.options = replace(options, layout="triples")
        return read_sheet(frames.columns_sheet(name, format, None, columns), job)
    if guessed and _looks_like_triples(array):
        job.warn(
            f"{name} is read as a matrix with three columns; if its lines are triples, give "
            'layout="triples" (--layout triples)',
            "array of triples",
        )
    return read_dense(array, name, format, job)


def _is_binary(array: Any) -> bool:
    """Whether a narrow array holds only zeros, ones and gaps, and so hardly ids."""
    if not isinstance(array, np.ndarray) or array.shape[1:] not in ((2,), (3,)):
        return False
    return bool(((array == 0) | (array == 1) | (array != array)).all())


def _looks_like_triples(array: Any) -> bool:
    if type(array) not in (np.ndarray, np.memmap) or array.shape[1:] != (3,) or len(array) < 20:
        return False
    ids = array[:1000, :2]
    return ids.dtype.kind in "iuf" and bool(((ids >= 0) & (ids == np.floor(ids))).all())


def _read_list(records: list[Any], job: Job) -> Iterator[Found]:
    """A list of dicts or tuples is records; a list of lists is a matrix."""
    if records and isinstance(records[0], Mapping):
        return read_object({key: [r.get(key) for r in records] for key in records[0]}, job)
    if not all(hasattr(record, "__len__") for record in records) or len(set(map(len, records))) > 1:
        raise InputError("the list must hold rows or records of one length")
    if records and (isinstance(records[0], tuple) or job.options.layout == "triples"):
        header = list(getattr(records[0], "_fields", ())) or None
        columns = [list(column) for column in zip(*records, strict=True)]
        return read_sheet(frames.columns_sheet("the list", "arrays", header, columns), job)
    return read_array(np.array(records, object), "the list", "array", job)
