"""Opens a NetCDF file of any version through xarray, with nothing read or decoded yet."""

import os
import shutil
from contextlib import ExitStack, closing
from typing import Any

from bigrank.errors import InputError, require
from bigrank.ingest.files import File, Stream, failures, open_streams
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import Variables, variables_of
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.text import BLOCK
from bigrank.io import scratch_folder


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
    xarray = require("xarray", "xarray", purpose)
    require("netCDF4", "xarray", purpose)
    path = _local_path(stream, stack)
    dataset = stack.enter_context(_dataset(xarray, path, ""))
    if any(str(dim).startswith("phony_dim_") for dim in dataset.dims):
        raise InputError(f"{name} is an HDF5 file; in Python, pass one of its h5py datasets")
    return variables_of(dataset, name)._replace(format="NetCDF")


def _local_path(stream: Stream, stack: ExitStack) -> str:
    """The library opens only paths, so a download, a pipe or a compressed file is copied."""
    if stream.file is not None and os.path.isfile(stream.name):
        return os.path.realpath(stream.name)
    path = stack.enter_context(scratch_folder()) / "copy.nc"
    with open(path, "wb") as copy:
        shutil.copyfileobj(stream, copy, BLOCK)
    return str(path)


def _dataset(xarray: Any, path: str, group: str) -> Any:
    return xarray.open_dataset(
        path,
        engine="netcdf4",
        group=group or None,
        cache=False,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
    )
