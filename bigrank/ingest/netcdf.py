"""Opens a NetCDF file of any version through xarray, with nothing read or decoded yet."""

import os
import posixpath
import shutil
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

from bigrank.errors import InputError, require
from bigrank.ingest.batches import quoted
from bigrank.ingest.files import File, Stream, failures, open_streams
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import Variables, dimension_coordinates, split_group, variables_of
from bigrank.ingest.netcdf3 import require_whole
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.text import BLOCK
from bigrank.ingest.tiles import Tile
from bigrank.ingest.variables import Shared, Variable
from bigrank.io import scratch_folder

_CHUNK_CACHE = 2**22
_READING = threading.Lock()
_MODULES = ("xarray", "netCDF4")
# A `Variable` decodes its numbers, by the same rules for every format.
_UNDECODED = {
    "engine": "netcdf4",
    "cache": False,
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
}


class _Cells:
    """The stored numbers of a variable: through xarray here, and opened for each read elsewhere.

    HDF5 is not thread-safe. A copy of xarray's array closes its file whenever it is collected,
    and in most versions of xarray that crashes or blocks a worker whose other threads are reading.
    """

    def __init__(self, variable: Variable, path: str, key: str) -> None:
        self._array, self.chunks, self._path, self._key = variable.array, variable.chunks, path, key

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_array": None}

    def __getitem__(self, tile: Tile) -> Any:
        if self._array is not None:
            return self._array[tile]
        import netCDF4

        with _READING, netCDF4.Dataset(self._path) as file:
            variable = file[self._key]
            variable.set_auto_maskandscale(False)
            return variable[tile]


def is_netcdf(file: File) -> bool:
    """Whether a file starts as NetCDF does. A pipe, which a look would use up, never does."""
    if file.open is None or not (file.version or "://" in file.name):
        return False
    with failures(file.name), closing(open_streams(file, Job(ReadOptions()))) as streams:
        return next(streams).format == "netcdf"


def open_netcdf(stream: Stream, job: Job, stack: ExitStack) -> Variables:
    """The variables of the group that the options name. They can be read until `stack` closes."""
    name = stream.name
    purpose = f"{name} is a NetCDF or HDF5 file; reading it"
    xarray, library = (require(module, "xarray", purpose) for module in _MODULES)
    path, (groups, chosen) = _local_path(stream, stack), split_group(job.options.variable)
    if stream.head.startswith(b"CDF"):
        with open(path, "rb") as file:
            require_whole(file, name)
    whole = _open_group(xarray, path, name, [], stack)
    for depth in range(len(groups)):
        inherited = dimension_coordinates(whole.by_key)
        whole = _open_group(xarray, path, name, groups[: depth + 1], stack)
        whole = whole._replace(by_key=inherited | whole.by_key)
    if chosen not in whole.by_key and (chosen or not whole.data):
        _refuse_with_groups(xarray, path, name, job.options.variable)
    trial = partial(_require_same, path, os.path.getsize(path))
    for key in whole.data:
        variable, dtype = whole.by_key[key], whole.by_key[key].array.dtype
        variable.shared = Shared(_Cells(variable, path, "/".join([*groups, key])), trial)
        # As in the library, no byte is taken for a gap unless an attribute says so.
        is_wide = dtype.kind in "iu" and dtype.itemsize > 1
        if is_wide and not {"_FillValue", "_Unsigned"} & variable.attrs.keys():
            variable.unwritten = library.default_fillvals[dtype.str[1:]]
    return whole


def _local_path(stream: Stream, stack: ExitStack) -> str:
    """The library opens only paths, so a download, a pipe or a compressed file is copied."""
    if stream.file is not None and os.path.isfile(stream.name):
        return os.path.realpath(stream.name)
    path = stack.enter_context(scratch_folder()) / "copy.nc"
    with open(path, "wb") as copy:
        shutil.copyfileobj(stream, copy, BLOCK)
    return str(path)


def _open_group(
    xarray: Any, path: str, name: str, groups: list[str], stack: ExitStack
) -> Variables:
    group = "/".join(groups)
    with _opening(name, group), _small_chunk_cache():
        dataset = xarray.open_dataset(path, group=group or None, **_UNDECODED)
    stack.enter_context(dataset)
    whole = variables_of(dataset, name)._replace(format="NetCDF")
    # The library makes up such names for the axes of other programs' arrays.
    if dataset.dims and all(str(dim).startswith("phony_dim_") for dim in dataset.dims):
        raise InputError(
            f"{name} is an HDF5 file with no named dimensions, and so not NetCDF; open it in "
            "Python with h5py, and pass one of its datasets"
        )
    return whole


@contextmanager
def _opening(name: str, group: str = "") -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, ValueError, LookupError, AttributeError) as error:
        if group and "group not found" in str(error):
            raise InputError(f"{name} has no group {quoted(group)}") from None
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot open {name} ({reason}): it is truncated or damaged, or is still being written"
        ) from error


@contextmanager
def _small_chunk_cache() -> Iterator[None]:
    """For the files that are opened meanwhile. Tiles follow the chunks, so none is read twice."""
    import netCDF4

    size = netCDF4.get_chunk_cache()[0]
    netCDF4.set_chunk_cache(min(size, _CHUNK_CACHE))
    try:
        yield
    finally:
        netCDF4.set_chunk_cache(size)


def _refuse_with_groups(xarray: Any, path: str, name: str, variable: Any) -> None:
    """Say which variables there are, if some are in groups."""
    with _opening(name):
        datasets = xarray.open_groups(path, **_UNDECODED)
    for dataset in datasets.values():
        dataset.close()
    found = [
        posixpath.join(group, key).lstrip("/")
        for group, dataset in datasets.items()
        for key, array in dataset.data_vars.items()
        if array.ndim > 1
    ]
    if any("/" in key for key in found):
        lack = "no variable outside its groups" if variable is None else f"no {quoted(variable)}"
        raise InputError(
            f"{name} has {lack}; give --variable (variable=) as one of "
            f"{', '.join(map(quoted, found))}"
        )


def _require_same(path: str, size: int) -> None:
    for module in _MODULES:
        require(module, "xarray", "reading NetCDF")
    if os.path.getsize(path) != size:
        raise InputError(f"{path} is another file there")
