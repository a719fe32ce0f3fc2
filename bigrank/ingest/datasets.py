"""Opens any source that has named dimensions: an xarray object, a Zarr or a NetCDF file."""

from contextlib import ExitStack, closing
from typing import Any

from bigrank.errors import InputError
from bigrank.ingest.files import File, damage, failures, find_files, open_streams
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import Variables, variables_of
from bigrank.ingest.netcdf import open_netcdf
from bigrank.ingest.objects import is_path, library_of
from bigrank.ingest.zarrs import open_zarr


def open_variables(source: Any, job: Job, stack: ExitStack) -> Variables:
    """The variables of an xarray object, a Zarr group or array, or a path or `File` of either kind.

    No cells are read. Those of a NetCDF file can be read until `stack` closes.
    """
    if "xarray" in library_of(source):
        return variables_of(source, f"the {type(source).__name__}")
    if is_path(source):
        file, *others = find_files(source, job)
        if others:
            raise InputError(f"{source} is several files; name one")
        source = file
    name = source.name if isinstance(source, File) else "the Zarr"
    with failures(name), damage(name):
        if not isinstance(source, File):
            return open_zarr(source, name, job)
        if source.open is None:
            return open_zarr(name, name, job)
        with closing(open_streams(source, job)) as streams:
            if (stream := next(streams)).format != "netcdf":
                raise InputError(f"{name} is neither a NetCDF file nor a Zarr")
            return open_netcdf(stream, job, stack)
