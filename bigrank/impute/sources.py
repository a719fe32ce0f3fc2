"""Recognises what kind of table a source is."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.impute.columns import Columned, Keep
from bigrank.impute.files import Delimited, Opener, Workbook
from bigrank.impute.filling.request import Request
from bigrank.impute.labelled import LabelledTable
from bigrank.impute.table import ArrayTable, Table
from bigrank.impute.times import Ordered
from bigrank.impute.typed import Frame, PandasFrame, Typed
from bigrank.ingest import ReadOptions, market
from bigrank.ingest.datasets import open_variables
from bigrank.ingest.files import File, Stream, damage, failures, find_files, open_streams
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import labelled_matrix
from bigrank.ingest.objects import is_path, library_of
from bigrank.ingest.sources import as_store, is_store
from bigrank.io import scratch_folder, scratch_path


def open_table(
    source: Any,
    keep: Keep,
    ordered: Ordered,
    reading: dict[str, Any],
    request: Request,
    stack: ExitStack,
) -> Table:
    """The table, with its entries in a store that lasts as long as `stack`."""
    table: Columned | None = None
    dtype = getattr(source, "dtype", None)
    if reading.get("layout") != "triples" and not is_store(source):
        job, libraries = Job(ReadOptions(**{**reading, "layout": "table"})), library_of(source)
        if is_path(source) or hasattr(type(source), "read"):
            file, *others = find_files(source, job)
            if others:
                raise InputError(f"{source} is several files; a table to fill must be one")
            if file.open is None:
                return _from_variables(file, job, keep, reading, request)
            table, source, dtype = _from_file(source, file, job, stack)
            if isinstance(source, File):
                return _from_variables(source, job, keep, reading, request)
        elif libraries & {"xarray", "zarr"}:
            return _from_variables(source, job, keep, reading, request)
        elif "pandas" in libraries and source.ndim == 2:
            table = PandasFrame(source, job)
        elif libraries & {"polars", "pyarrow"} and hasattr(source, "__arrow_c_stream__"):
            table = Frame(source, job)
        if dtype is not None:
            reading = {**reading, "layout": "table"}
    if table is not None:
        path = stack.enter_context(
            scratch_path(isinstance(table, Frame) and request.client is None)
        )
        table.load(keep, ordered, path, request.memory)
        return table
    _refuse_columns(keep, reading)
    return _as_array(source, dtype, reading, request)


def _as_array(source: Any, dtype: Any, reading: dict[str, Any], request: Request) -> Table:
    store = as_store(source, reading, request.memory, request.client, request.beside)
    return ArrayTable(store, dtype, request.memory)


def _refuse_columns(keep: Keep, reading: dict[str, Any]) -> None:
    if keep or (reading.get("skip_columns") and reading.get("layout") != "triples"):
        raise InputError("--keep and --skip-columns are for files and frames with columns")


def _from_variables(
    source: Any, job: Job, keep: Keep, reading: dict[str, Any], request: Request
) -> Table:
    """An xarray object, a Zarr or a NetCDF file that is not filled as a cube."""
    _refuse_columns(keep, reading)
    with ExitStack() as files:
        whole = open_variables(source, job, files)
        with failures(whole.name), damage(whole.name):
            if matrix := labelled_matrix(whole, whole.name, job.options):
                if len(matrix.dims) > 2:
                    raise InputError(f"{whole.name} is a cube, which must be given by its path")
                return LabelledTable(matrix, job, reading, request.memory)
            if len(whole.data) == 1 and not (cells := whole.by_key[whole.data[0]]).dtype.names:
                return _as_array(cells, cells.dtype, {**reading, "layout": "table"}, request)
    return _as_array(source.name if isinstance(source, File) else source, None, reading, request)


def _from_file(
    source: Any, file: File, job: Job, stack: ExitStack
) -> tuple[Columned | None, Any, Any]:
    """A table with columns; or else what to read as a matrix, and the type of its numbers.

    For NetCDF, that is a `File` that can be opened again.
    """
    assert file.open is not None
    if not (is_path(source) and os.path.isfile(file.name)):
        # A table is read more than once, which a pipe or a download does not allow.
        source = stack.enter_context(scratch_folder()) / "table"
        with open(source, "wb") as copy, failures(file.name), file.open() as raw:
            shutil.copyfileobj(Stream(file.name, raw, False), copy)
        file = File(file.name, partial(open, source, "rb"))
    opener = partial(_stream, file, job)
    with opener() as stream:
        if stream.format == "netcdf":
            return None, file, None
        if stream.format == "npy":
            return None, source, _npy_dtype(stream)
        if stream.format == "npz" or market.BANNER.match(stream.head):
            return None, source, None
        if stream.format == "parquet":
            return _parquet(opener, job), source, None
        return (Workbook if stream.format == "xlsx" else Delimited)(opener, job), source, None


@contextmanager
def _stream(file: File, job: Job) -> Iterator[Stream]:
    with failures(file.name), closing(open_streams(file, job)) as streams:
        stream = next(streams)
        if job.found:
            raise InputError(f"{file.name} holds several files; a table to fill must be one")
        yield stream


def _npy_dtype(stream: Stream) -> np.dtype | None:
    npy = np.lib.format
    try:
        old = npy.read_magic(stream) == (1, 0)
        return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)[2]
    except Exception:
        return None  # The reader says what is wrong.


def _parquet(opener: Opener, job: Job) -> Typed:
    import pyarrow.parquet as pq

    @contextmanager
    def batches() -> Iterator[Callable[[int], Any]]:
        with opener() as stream, stream.seekable_file() as file:
            parquet = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
            yield partial(parquet.iter_batches, use_threads=False)

    with opener() as stream, stream.seekable_file() as file:
        return Typed(stream.name, pq.read_schema(file), batches, job)
