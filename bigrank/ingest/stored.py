"""Arrays on disk: .npy, .npz, Zarr, NetCDF and xarray, and bigrank's own stores."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, nullcontext
from typing import IO, Any

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.arrays import read_sparse
from bigrank.ingest.arrow import plain
from bigrank.ingest.batches import BATCH, Batch, quoted
from bigrank.ingest.datasets import open_variables
from bigrank.ingest.dense import Found
from bigrank.ingest.files import Stream, damage
from bigrank.ingest.frames import columns_sheet
from bigrank.ingest.interactions import entry_columns
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import Variables, labelled_matrix, named_key, read_labelled
from bigrank.ingest.netcdf import open_netcdf
from bigrank.ingest.objects import read_array
from bigrank.ingest.records import read_triples
from bigrank.store import ROWS, Store
from bigrank.store.weights import packed


class _NpyFile:
    """A 2-D .npy file that is read a slice at a time. A memory map would count as memory."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], fortran: bool, dtype: np.dtype):
        self.shape, self.dtype = shape, dtype
        self.chunks = (min(shape[0], BATCH), 1) if fortran else (1, min(shape[1], BATCH))
        self._file, self._start, self._fortran = file, file.tell(), fortran

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        step = -1 if self._fortran else 1
        (outer, inner), (height, width) = key[::step], self.shape[::step]
        lines = range(*outer.indices(height))
        left, right, _ = inner.indices(width)
        if right - left == width or len(lines) > 1:
            tile = self._read(lines.start * width, len(lines) * width).reshape(-1, width)[:, inner]
        else:
            tile = self._read(lines.start * width + left, right - left)[None]
        return tile.T if self._fortran else tile

    def _read(self, first: int, count: int) -> np.ndarray:
        self._file.seek(self._start + first * self.dtype.itemsize)
        return np.frombuffer(self._file.read(count * self.dtype.itemsize), self.dtype)


def _npy_header(file: IO[bytes], size: int, name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read the header, and check it before anything of the declared size is allocated."""
    npy = np.lib.format
    with damage(name, Exception):
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled Python objects, which bigrank never loads")
    if np.prod(shape, dtype=object) * dtype.itemsize > size - file.tell():
        raise InputError(f"{name} is too short for the shape {shape} that it declares")
    return shape, fortran, dtype


def read_npy(file: IO[bytes], name: str, job: Job) -> Iterator[Found]:
    size = file.seek(0, 2)
    file.seek(0)
    shape, fortran, dtype = _npy_header(file, size, name)
    options = job.options
    as_matrix = options.layout != "triples" and options.columns == (None, None, None)
    as_matrix = as_matrix and job.values and not (job.implicit and shape[1:] == (2,))
    if len(shape) == 2 and as_matrix and not dtype.names and size > 8 * BATCH:
        return read_array(_NpyFile(file, shape, fortran, dtype), name, "NumPy", job)
    file.seek(0)
    with damage(name):
        return read_array(np.lib.format.read_array(file, allow_pickle=False), name, "NumPy", job)


def read_npz(file: IO[bytes], name: str, job: Job) -> Iterator[Found]:
    """A matrix from `scipy.sparse.save_npz`, or arrays from `numpy.savez`."""
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            with archive.open(member) as inner:
                _npy_header(inner, member.file_size, f"{name}/{member.filename}")
    file.seek(0)
    with damage(name):
        arrays = np.load(file, allow_pickle=False)
        if not {"format", "shape", "data"} <= set(arrays):
            return read_group(dict(arrays), name, "NumPy", job)
        from scipy.sparse import load_npz

        job.declare(name, *[*arrays["shape"].tolist(), 0][:2])
        file.seek(0)
        matrix = load_npz(file)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return read_sparse(matrix, name, job)


def read_dataset(source: Any, job: Job) -> Iterator[Found]:
    """An xarray object, a Zarr of either version, or the stream of a NetCDF file."""
    with ExitStack() as stack:
        if isinstance(source, Stream):
            whole = open_netcdf(source, job, stack)
        else:
            whole = open_variables(source, job, stack)
        with damage(whole.name) if whole.format != "xarray" else nullcontext():
            yield from _read_variables(whole, job)


def _read_variables(whole: Variables, job: Job) -> Iterator[Found]:
    name, format, options = whole.name, whole.format, job.options
    matrix = labelled_matrix(whole, name, options)
    job.applied = frozenset({"variable"})
    if matrix is None and options.variable is not None:
        return read_array(whole.by_key[named_key(whole, options.variable)], name, format, job)
    if matrix is None:
        # One array stands alone; the coordinates of a Dataset may be the ids of triples.
        keys = whole.data if whole.data in ([None], [""]) else whole.by_key
        arrays = {str(key): whole.by_key[key] for key in keys}
        return read_group(arrays, name, format, job, whole.attrs.get("shape"))
    if options.row_dims is None and len(matrix.dims) == 2:
        triples = options.layout == "triples" or options.columns != (None, None, None)
        if triples or not (matrix.has_ids or options.variable or format == "NetCDF"):
            return read_array(matrix.cells, name, format, job)
    elif options.row_dims is None and job.found > 1 and matrix.time_dim is not None:
        matrix = matrix.with_rows([matrix.time_dim])  # Each file may have a single step.
    return read_labelled(matrix, job)


def read_group(
    arrays: Mapping[str, Any], name: str, format: str, job: Job, shape: Any = None
) -> Iterator[Found]:
    """Named arrays: one matrix, or vectors of rows, columns and values."""
    matrices = [key for key, array in arrays.items() if len(array.shape) == 2]
    if {"indptr", "indices", "data"} <= set(arrays) and shape is not None:
        raise InputError(f"{name} is in compressed sparse form; open it as a SciPy matrix first")
    vectors = {key: array for key, array in arrays.items() if len(array.shape) == 1}
    length = max((array.shape[0] for key, array in vectors.items() if key != "shape"), default=0)
    vectors = {
        k: array for k, array in vectors.items() if array.shape[0] == length and k != "shape"
    }
    if len(vectors) >= 2 + job.needs_values:
        sheet = columns_sheet(name, format, list(vectors), list(vectors.values()))
        named = not all(key.startswith("arr_") for key in vectors)
        given = sum(column is not None for column in job.options.columns)
        if named and names.roles_named(list(vectors)) + given < 2:
            raise InputError(
                f"{name} has the arrays {', '.join(map(quoted, vectors))}; say which is which "
                "with --row-column, --col-column and --value-column"
            )
        return read_triples(sheet, job, entry_columns(sheet, job))
    if len(arrays) == 1 or len(matrices) == 1:
        return read_array(arrays[(matrices or list(arrays))[0]], name, format, job)
    found = ", ".join(f"{quoted(key)} {array.shape}" for key, array in arrays.items()) or "none"
    raise InputError(
        f"{name} must hold one 2-D array, or row, column and value arrays of one length; "
        f"its arrays are {found}"
    )


def store_entries(
    store: Store, weights: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A store's positions and values, in row order, shard by shard.

    With `weights`, the values are `packed` with any that the store has.
    """
    for number in np.flatnonzero(np.diff(store.shards[ROWS].entries)).tolist():
        block = store.shard(ROWS, number)
        lines = np.arange(block.first, block.first + len(block.offsets) - 1)
        values = packed(block.values, block.weights if weights else None)
        yield np.repeat(lines, np.diff(block.offsets)), block.indices, values


def read_store(store: Store, job: Job) -> Iterator[Batch]:
    """A bigrank store's entries, under their ids."""
    named = store.row_ids.kind != "positions", store.col_ids.kind != "positions"
    labels = ["the store's rows", "its columns", "its values"]
    weights = "its weights" if store.mean_weight and job.takes_weights else None
    if store.mean_weight and job.values and not weights:
        job.warn(f"the weights in {store.path} are not used: every entry counts once", "weights")
    job.begin(str(store.path), "bigrank store", "triples", labels, named, weights)
    job.declare(str(store.path), *store.shape)
    for rows, cols, values in store_entries(store, job.takes_weights):
        for start in range(0, len(rows), BATCH):
            part = slice(start, start + BATCH)
            ids = plain(store.row_ids.take(rows[part])), plain(store.col_ids.take(cols[part]))
            yield Batch(*ids, values[part])
