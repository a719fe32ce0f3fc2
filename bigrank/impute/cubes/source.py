"""A cube that is open for filling, and all that lies around it, as xarray Datasets."""

import posixpath
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bigrank.errors import require
from bigrank.impute.cubes.scratch import as_dask
from bigrank.ingest.files import File
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import Labelled, Variables, split_group
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.variables import MARKS, Variable
from bigrank.ingest.zarrs import open_zarr

ROOT = "/"
# The attributes by which a variable names others that describe it.
_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping")
_UNDECODED = dict.fromkeys(
    ("cache", "mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"), False
)


@dataclass(frozen=True)
class Cube:
    """The variable is `groups[group][name]`. A file is not decoded, so that its copy is exact."""

    matrix: Labelled
    reading: dict[str, Any]
    # The user's xarray object; or None for a file, which is open until `files` closes.
    source: Any
    # A Dataset for each path, with every group after its parent.
    groups: dict[str, Any]
    group: str
    name: Any
    netcdf_format: str = "NETCDF4"
    files: ExitStack = field(default_factory=ExitStack)

    @property
    def variable(self) -> Any:
        return self.groups[self.group].variables[self.name]

    @property
    def dask_chunks(self) -> Any:
        """Those of the user's array, if it is a Dask array."""
        return None if self.source is None else self.variable.chunks

    def alone(self) -> Any:
        """The variable's Dataset with no others than those that describe it, inherited or not."""
        dataset, path = self.groups[self.group], self.group
        while path != ROOT:
            parent = self.groups[path := posixpath.dirname(path)]
            lacking = set(self.variable.dims) - set(dataset.variables)
            dataset = dataset.assign_coords(
                {d: parent.variables[d] for d in lacking & {*parent.coords}}
            )
        described = {self.name, *str(dataset.attrs.get("coordinates")).split()}
        for each in dataset.variables.values():
            notes = " ".join(str({**each.encoding, **each.attrs}.get(key)) for key in _REFERENCES)
            described |= set(notes.replace(":", " ").split())
        return dataset.drop_vars([key for key in dataset.data_vars if key not in described])


def cube_of(
    source: Any, whole: Variables, matrix: Labelled, reading: dict[str, Any], files: ExitStack
) -> Cube:
    """`whole` was opened from `source`, and `files` closes whatever else is."""
    xarray = require("xarray", "xarray", f"filling {whole.name}")
    name = whole.own_name if matrix.key is None else matrix.key
    if name in (None, "") or (name != matrix.key and name in whole.by_key):
        name = "values"
    if whole.format == "xarray":
        dataset = source if hasattr(source, "data_vars") else xarray.Dataset({name: source})
        return Cube(matrix, reading, source, {ROOT: dataset}, ROOT, name)
    parents, format = split_group(reading.get("variable"))[0], "NETCDF4"
    if whole.format == "NetCDF":
        groups, format = _netcdf_groups(xarray, matrix.cells.array.encoding["source"], files)
    elif hasattr(node := _zarr_node(source), "groups"):
        groups = dict(_zarr_groups(xarray, node, ROOT, whole.name))
    else:
        lone = {name if key == matrix.key else key: each for key, each in whole.by_key.items()}
        groups, parents = {ROOT: _zarr_dataset(xarray, lone, {})}, []
    for dataset in groups.values():
        for each in dataset.variables.values():
            if "_FillValue" not in each.attrs:
                each.encoding["_FillValue"] = None  # Or xarray would add one to floats.
    return Cube(matrix, reading, None, groups, ROOT + "/".join(parents), name, format)


def _netcdf_groups(xarray: Any, path: str, files: ExitStack) -> tuple[dict[str, Any], str]:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        format = file.data_model
    groups = xarray.open_groups(path, engine="netcdf4", **_UNDECODED)
    return {key: files.enter_context(groups[key]) for key in sorted(groups)}, format


def _zarr_node(source: Any) -> Any:
    import zarr

    return zarr.open(source.name, mode="r") if isinstance(source, File) else source


def _zarr_groups(xarray: Any, group: Any, path: str, name: str) -> Iterator[tuple[str, Any]]:
    # A fork keeps its warnings back, which are of no concern to a copy.
    whole = open_zarr(group, name, Job(ReadOptions()).fork())
    yield path, _zarr_dataset(xarray, whole.by_key, whole.attrs)
    for key, inner in sorted(group.groups()):
        yield from _zarr_groups(xarray, inner, posixpath.join(path, key), name)


def _zarr_dataset(xarray: Any, arrays: dict[Any, Variable], attrs: dict[Any, Any]) -> Any:
    """Nothing is read but the indexes."""
    variables = {}
    for key, each in arrays.items():
        array, own = each.array, dict(each.attrs)
        dims = each.dims or tuple(f"{key}_dim_{axis}" for axis in range(array.ndim))
        if dims == (key,) and "_FillValue" not in array.attrs:
            own.pop("_FillValue", None)  # Zarr's own fill is no gap in an index.
        for mark in MARKS:
            if (given := own.pop(mark, None)) is not None and array.dtype.kind in "iuf":
                own[mark] = np.asarray(given).astype(array.dtype)[()]
        encoding = {"chunks": array.chunks, "shards": array.shards}
        encoding |= {"compressors": array.compressors, "filters": array.filters}
        data = as_dask(array, array.chunks) if dims and dims != (key,) else np.asarray(array[...])
        variables[key] = xarray.Variable(dims, data, own, encoding)
    return xarray.Dataset(variables, attrs=attrs)
