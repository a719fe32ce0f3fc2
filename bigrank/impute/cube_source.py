"""A cube that is open for filling, and all that lies around it, as an xarray Dataset."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.errors import require
from bigrank.impute.cube_packing import MARKS
from bigrank.impute.cube_scratch import as_dask
from bigrank.ingest.labelled import Labelled, Variables
from bigrank.ingest.variables import Variable

# The attributes by which a variable names others that describe it.
_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping")


@dataclass(frozen=True)
class Cube:
    """`source` is the user's xarray object, or None for a file, which is open until `files` closes.

    The variable is `dataset[name]`. A file's dataset is not decoded, so that a copy is exact.
    """

    matrix: Labelled
    reading: dict[str, Any]
    source: Any
    dataset: Any
    name: Any
    files: ExitStack

    @classmethod
    def of(
        cls,
        source: Any,
        whole: Variables,
        matrix: Labelled,
        reading: dict[str, Any],
        files: ExitStack,
    ) -> "Cube":
        xarray = require("xarray", "xarray", f"filling {whole.name}")
        name = getattr(source, "name", None) if matrix.key is None else matrix.key
        if name in (None, "") or (name != matrix.key and name in whole.by_key):
            name = "values"
        if whole.format != "xarray":
            variables = {
                name if key == matrix.key else key: _as_stored(xarray, key, each)
                for key, each in whole.by_key.items()
                if each.dims is not None or not each.shape
            }
            # A lone Zarr array is its own whole.
            is_lone = whole.attrs == dict(matrix.cells.array.attrs)
            dataset = xarray.Dataset(variables, attrs={} if is_lone else whole.attrs)
            if whole.format == "NetCDF":
                _add_file_settings(dataset, matrix.cells.array.encoding["source"])
            return cls(matrix, reading, None, dataset, name, files)
        if hasattr(source, "data_vars"):
            return cls(matrix, reading, source, source, name, files)
        return cls(matrix, reading, source, xarray.Dataset({name: source}), name, files)

    @property
    def dask_chunks(self) -> Any:
        """Those of the user's array, if it is a Dask array."""
        return None if self.source is None else self.dataset[self.name].chunks

    def alone(self) -> Any:
        """The dataset with no other variables than those that describe this one."""
        dataset, described = self.dataset, set(str(self.dataset.attrs.get("coordinates")).split())
        for each in dataset.variables.values():
            notes = " ".join(str({**each.encoding, **each.attrs}.get(key)) for key in _REFERENCES)
            described |= set(notes.replace(":", " ").split())
        others = [key for key in dataset.data_vars if key not in {self.name, *described}]
        return dataset.drop_vars(others)


def _as_stored(xarray: Any, key: Any, variable: Variable) -> Any:
    """A file's array as an xarray variable, with nothing read but an index."""
    array, attrs, dims = variable.array, dict(variable.attrs), variable.dims or ()
    if isinstance(array, xarray.Variable):
        stored = array.copy(deep=False)
        if listed := stored.encoding.pop("coordinates", None):
            stored.attrs["coordinates"] = listed
    else:
        if dims == (key,) and "_FillValue" not in array.attrs:
            attrs.pop("_FillValue", None)  # Zarr's own fill is no gap in an index.
        attrs |= {mark: np.asarray(attrs[mark], array.dtype)[()] for mark in MARKS if mark in attrs}
        encoding = {"chunks": array.chunks, "shards": array.shards}
        encoding |= {"compressors": array.compressors, "filters": array.filters}
        data = as_dask(array, array.chunks) if dims and dims != (key,) else np.asarray(array[...])
        stored = xarray.Variable(dims, data, attrs, encoding)
    if "_FillValue" not in stored.attrs:
        stored.encoding["_FillValue"] = None  # Or xarray would add one to floats.
    return stored


def _add_file_settings(dataset: Any, path: str) -> None:
    """What xarray does not tell of a NetCDF file, or takes out of its attributes."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        unlimited = {name for name, dim in file.dimensions.items() if dim.isunlimited()}
        dataset.encoding |= {"format": file.data_model, "unlimited_dims": unlimited}
        dataset.encoding["groups"] = list(file.groups)
        if "coordinates" in file.ncattrs():
            dataset.attrs["coordinates"] = file.getncattr("coordinates")
