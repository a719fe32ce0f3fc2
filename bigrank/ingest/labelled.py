"""A matrix with coordinates for ids: an xarray object, or a Zarr that follows its conventions."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.arrays import dense_entries
from bigrank.ingest.arrow import from_numpy, to_numpy
from bigrank.ingest.batches import Grid, quoted
from bigrank.ingest.frames import as_column
from bigrank.ingest.ids import IdParser
from bigrank.ingest.job import Job
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.variables import Variable

_TIME_NAMES = re.compile(r"(?i)t|(.*_)?(times?|dates?|datetime|timestamp)(_.*|\d*)")


class Variables(NamedTuple):
    """Arrays by name, the names of those that hold data, and the attributes of the whole."""

    by_key: dict[Any, Variable]
    data: list[Any]
    attrs: dict[Any, Any]
    # For messages: the source, and "xarray", "Zarr" or "NetCDF".
    name: str
    format: str


@dataclass
class Labelled:
    """A variable of two or more named dimensions as a matrix, and the variables that describe it.

    The rows are the `row_dims` flattened in C order, and the columns are the `col_dims`.
    """

    key: Any
    cells: Variable
    row_dims: tuple[Any, ...]
    col_dims: tuple[Any, ...]
    coordinates: dict[Any, Variable]
    # Those of the group or Dataset.
    attrs: dict[Any, Any]
    format: str

    @property
    def dims(self) -> tuple[Any, ...]:
        """The dimensions in the variable's own order."""
        return self.cells.dims or ()

    @property
    def sizes(self) -> dict[Any, int]:
        return dict(zip(self.dims, self.cells.shape, strict=True))

    @property
    def shape(self) -> tuple[int, int]:
        """That of the matrix."""
        rows, cols = (math.prod(map(self.sizes.__getitem__, dims)) for dims in self.sides)
        return rows, cols

    @property
    def sides(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return self.row_dims, self.col_dims

    @property
    def time_dim(self) -> Any:
        """The dimension that is time, or None. Of several, those of length 1 come last."""
        signs = {dim: _time_sign(dim, self.coordinates.get(dim)) for dim in self.dims}
        times = [dim for dim in self.dims if signs[dim]]
        return max(times, key=lambda dim: (self.sizes[dim] > 1, signs[dim]), default=None)

    @property
    def has_ids(self) -> bool:
        return any(dim in self.coordinates for dim in self.dims)

    def with_rows(self, row_dims: Sequence[Any]) -> "Labelled":
        """The matrix whose rows are these dimensions, and whose columns are all the others."""
        col_dims = tuple(dim for dim in self.dims if dim not in row_dims)
        return replace(self, row_dims=tuple(row_dims), col_dims=col_dims)

    def ids(self, axis: int, job: Job) -> pa.Array | None:
        """The ids along an axis of the matrix, if it has a coordinate."""
        dims = self.sides[axis]
        if not any(dim in self.coordinates for dim in dims):
            return None
        levels = [self._level(dim, job) for dim in dims]
        if len(levels) == 1:
            return levels[0]
        return pa.array(list(map(str, product(*(level.to_pylist() for level in levels)))))

    def _level(self, dim: Any, job: Job) -> pa.Array:
        if dim not in self.coordinates:
            return from_numpy(np.arange(self.sizes[dim]))
        coordinate, place = self.coordinates[dim], f"the coordinate {quoted(dim)}"
        if hasattr(coordinate.array.dtype, "tz"):
            labels = coordinate.array.to_index()  # NumPy would drop the zone.
        else:
            labels = coordinate.coordinate().values
        if labels.dtype == object and len(labels) and isinstance(labels[0], tuple):
            labels = np.array(list(map(str, labels)), object)  # Stacked dimensions.
        ids, blank = IdParser(job, f"{place} of {self.cells.name}", None)(as_column(labels))
        if blank.any():
            raise InputError(
                f"{self.cells.name}: {place} has no value at position {blank.argmax()}"
            )
        return ids


def _time_sign(dim: Any, coordinate: Variable | None) -> int:
    """3 for a dimension of dates, 2 for one that is named as time, 1 for durations, or else 0."""
    kind = ""
    if coordinate is not None:
        attrs, kind = coordinate.attrs, coordinate.array.dtype.kind
        declared = str(attrs.get("axis")) == "T" or str(attrs.get("standard_name")) == "time"
        if declared or kind == "M" or " since " in str(attrs.get("units")):
            return 3
        # Dates of other calendars, and periods, are objects.
        if kind == "O" and any(hasattr(one, "year") for one in np.asarray(coordinate.array[:1])):
            return 3
    return 2 if _TIME_NAMES.fullmatch(str(dim)) else int(kind == "m")


def variables_of(source: Any, name: str) -> Variables:
    """The variables of a Dataset; or a DataArray, under the key None, and its coordinates."""
    if hasattr(source, "data_vars"):
        variables = {key: Variable(each, name) for key, each in source.variables.items()}
        data = data_keys(source.data_vars, variables)
        return Variables(variables, data, dict(source.attrs), name, "xarray")
    if not hasattr(source, "dims") or not hasattr(source, "encoding"):
        raise InputError(f"cannot read a {type(source).__name__}; pass one of its variables")
    coordinates = getattr(source, "coords", {})
    variables = {key: Variable(coordinates[key].variable, name) for key in coordinates}
    variables[None] = Variable(getattr(source, "variable", source), name)
    return Variables(variables, [None], {}, name, "xarray")


def data_keys(candidates: Iterable[Any], variables: Mapping[Any, Variable]) -> list[Any]:
    """The candidates that no variable names as its coordinates or as the bounds of its cells."""
    described = set()
    for variable in variables.values():
        notes = {**getattr(variable.array, "encoding", {}), **variable.attrs}
        for key in ("coordinates", "bounds", "climatology"):
            described |= {*str(notes.get(key, "")).split()}
    return [key for key in candidates if key not in described]


def labelled_matrix(
    whole: Variables, name: str, options: ReadOptions | None = None
) -> Labelled | None:
    """The variable that the options name, or else the only one of several dimensions.

    None if there is none, or there are triples.
    """
    options = options or ReadOptions()
    variables, data = whole.by_key, whole.data
    found = _chosen(whole, name, options)
    if not found:
        return None
    cells = variables[found[0]]
    dims = cells.dims or ()
    sizes = dict(zip(dims, cells.shape, strict=True))
    coordinates = {
        key: each
        for key, each in variables.items()
        if (key in dims or key not in data)
        and key != found[0]
        and (each.dims is not None or not each.shape)
        and [sizes.get(dim) for dim in each.dims or ()] == list(each.shape)
        and (key not in dims or each.dims == (key,))
    }
    matrix = Labelled(found[0], cells, dims[:1], dims[1:], coordinates, whole.attrs, whole.format)
    return matrix.with_rows(_row_dims(matrix, name, options))


def _chosen(whole: Variables, name: str, options: ReadOptions) -> list[Any]:
    variables, data, wanted = whole.by_key, whole.data, options.variable
    found = [key for key in data if len(variables[key].dims or ()) > 1]
    if wanted is not None:
        if wanted not in variables:
            raise InputError(f"{name} has no variable {quoted(wanted)}")
        return [wanted]
    vectors = [str(key) for key in data if len(variables[key].shape) == 1]
    if names.roles_named(vectors) == 3:
        return []
    if len(found) > 1:
        raise InputError(
            f"{name} has several variables, {', '.join(map(quoted, found))}; choose one with "
            "--variable (variable=)"
        )
    return found


def _row_dims(matrix: Labelled, name: str, options: ReadOptions) -> Sequence[Any]:
    dims, given = matrix.dims, options.row_dims
    listed = ", ".join(map(quoted, dims))
    if len(set(dims)) < len(dims):
        raise InputError(f"{name} has the dimensions {listed}; each needs a name of its own")
    if given is None:
        long = [dim for dim in dims if matrix.sizes[dim] > 1]
        if len(dims) == 2 or len(long) == 2:
            return dims[:1] if len(dims) == 2 else long[:1]
        time = matrix.time_dim
        return [time] if time in long else (long or dims)[:1]
    for dim in given:
        if dim not in dims:
            raise InputError(
                f"--row-dims (row_dims=) names {quoted(dim)}, but the dimensions of {name} are "
                f"{listed}"
            )
    if len(given) == len(dims):
        raise InputError(
            f"--row-dims (row_dims=) names every dimension of {name}; leave one or more of "
            f"{listed} for the columns"
        )
    return given


def read_labelled(matrix: Labelled, job: Job) -> Iterator[Grid]:
    """The entries as a table, which keeps the order of its coordinates and its empty lines."""
    name, skipped = matrix.cells.name, job.options.skip_columns
    rows, cols = matrix.ids(0, job), matrix.ids(1, job)
    named = rows is not None, cols is not None
    labels = [" x ".join(map(quoted, dims)) for dims in matrix.sides]
    values = "the cells" if matrix.key is None else quoted(matrix.key)
    job.begin(name, matrix.format, "table", [*labels, values], named)
    height, width = matrix.shape[0], max(matrix.shape[1] - skipped, 0)
    if rows is None:
        rows = from_numpy(job.stack(name, height, width) + np.arange(height))
    if cols is None:
        job.declare(name, 0, width)
    cols = from_numpy(np.arange(width)) if cols is None else cols[skipped:]
    sides = [[matrix.dims.index(dim) for dim in dims] for dims in matrix.sides]
    for batch in dense_entries(matrix.cells, name, 0, job, sides):
        yield Grid(rows, cols, to_numpy(batch.rows), to_numpy(batch.cols), batch.values)
