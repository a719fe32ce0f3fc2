"""Opens a Zarr that the user wrote, of either version."""

import os
import posixpath
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.batches import quoted
from bigrank.ingest.files import forget_listings
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import Variables, data_keys, dimension_coordinates, split_group
from bigrank.ingest.variables import Shared, Variable


def open_zarr(source: Any, name: str, job: Job) -> Variables:
    """A group's arrays; or one array, and its coordinates if it lies in a group that has them."""
    import zarr

    if isinstance(source, str) and "://" not in source:
        source = os.path.abspath(source)  # A worker has another working directory.
    node = zarr.open(source, mode="r") if isinstance(source, str) else source
    forget_listings(getattr(node.store, "fs", None))
    groups, chosen = split_group(job.options.variable)
    if isinstance(node, zarr.Group):
        variables = _arrays(node, name)
        for group_name in groups:
            if not isinstance(node := node.get(group_name), zarr.Group):
                raise InputError(f"{name} has no group {quoted('/'.join(groups))}")
            variables = dimension_coordinates(variables) | _arrays(node, name)
        listed = str(node.attrs.get("coordinates", "")).split()
        data = [key for key in data_keys(variables, variables) if key not in listed]
    else:
        variable = _checked(node, name)
        group, key = _parent(node) if variable.dims else (None, "")
        wanted = [*(variable.dims or ()), *str(variable.attrs.get("coordinates", "")).split()]
        beside = {k: group.get(k) for k in wanted} if group is not None else {}
        variables = {k: _checked(a, name) for k, a in beside.items() if isinstance(a, zarr.Array)}
        variables[key], data = variable, [key]
    for key in data:
        if variables[key].dims != (key,) and chosen in ("", key):
            _check_chunks(variables[key], job)
    return Variables(variables, data, dict(node.attrs), name, "Zarr")


def _arrays(group: Any, name: str) -> dict[Any, Variable]:
    return {key: _checked(array, name) for key, array in sorted(group.arrays())}


def _parent(array: Any) -> tuple[Any, str]:
    """The group around an array, if there is one, and the array's name in it."""
    import zarr
    from zarr.storage import FsspecStore, LocalStore

    store, (path, key) = array.store, posixpath.split(array.path)
    if not key and isinstance(store, LocalStore):
        folder, key = os.path.split(os.path.abspath(store.root))
        store = LocalStore(folder, read_only=True)
    elif not key and isinstance(store, FsspecStore):
        folder, key = posixpath.split(store.path.rstrip("/"))
        store = FsspecStore(store.fs, read_only=True, path=folder)
    with suppress(FileNotFoundError, PermissionError, ValueError):
        if key:
            version = array.metadata.zarr_format
            return zarr.open_group(store, mode="r", path=path, zarr_format=version), key
    return None, ""


def _checked(array: Any, name: str) -> Variable:
    codecs = f"{array.metadata.to_dict().get('filters')} {array.compressors}"
    if "pickle" in codecs.lower():
        raise InputError(f"{name} holds pickled Python objects, which bigrank never loads")
    from zarr.storage import FsspecStore, LocalStore

    variable = Variable(array, name)
    if isinstance(array.store, LocalStore | FsspecStore):
        variable.shared = Shared(array, partial(_require_same, array))
    return variable


def _require_same(array: Any) -> None:
    """Where the array is absent, all its chunks would read as fill values."""
    import zarr

    version = array.metadata.zarr_format
    found = zarr.open_array(array.store, path=array.path, mode="r", zarr_format=version)
    if (found.shape, found.chunks) != (array.shape, array.chunks):
        raise InputError(f"{array.store_path} is another array there")


def _check_chunks(variable: Variable, job: Job) -> None:
    """Zarr reads an absent chunk as fill values. That is right for gaps, and doubtful otherwise."""
    array, name = variable.array, variable.name
    if array.ndim == 2:
        Job(job.options).declare(name, *array.shape)
    fill, label = array.fill_value, quoted(array.basename or "the array")
    if 0 in variable.marks and not {"_FillValue", "missing_value"} & {*array.attrs}:
        job.warn(
            f"{name}: the zeros of {label} are read as gaps, as xarray reads them, because its "
            "fill_value is 0; if they are values, write it with a fill_value of None or NaN",
            "zero fill",
        )
    given = str(fill).removesuffix(".0") in job.options.markers
    if fill != fill or given or fill in variable.marks or not array.ndim:
        return
    if array.nchunks_initialized < array.nchunks:
        read = variable.decoded(np.zeros(1, array.dtype) if fill is None else np.array([fill]))[0]
        job.warn(
            f"{name}: some chunks of {label} were never written, or are lost, and are read as "
            f"{read}; if they are gaps, give --missing {read}",
            "absent chunks",
        )
