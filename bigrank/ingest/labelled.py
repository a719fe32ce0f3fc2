"""A matrix with coordinates for ids: an xarray object, or a Zarr that follows its conventions."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.batches import quoted
from bigrank.ingest.coordinates import SideIds, side_ids
from bigrank.ingest.dense import Dense, dense
from bigrank.ingest.job import Job
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.variables import Variable
from bigrank.store import COLS, ROWS

FORMATS = ("xarray", "Zarr", "NetCDF")
# Between the dimensions of one side, in a summary.
TIMES = " x "
_TIME_NAMES = re.compile(r"(?i)t|(.*_)?(times?|dates?|datetime|timestamp)(_.*|\d*)")


class Variables(NamedTuple):
    """Arrays by name, the names of those that hold data, and the attributes of the whole."""

    by_key: dict[Any, Variable]
    data: list[Any]
    attrs: dict[Any, Any]
    # For messages: the source, and one of `FORMATS`.
    name: str
    format: str
    # The name of a DataArray, whose key is None.
    own_name: Any = None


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
        """The ids along an axis of the matrix, if any of its dimensions has a coordinate."""
        ids = side_ids(self.naming(axis), self.coordinates, job)
        return None if ids is None else ids.whole()

    def naming(self, axis: int) -> dict[Any, int]:
        """The dimensions that make the ids of an axis, and their lengths.

        One of length 1 tells no columns apart. Among the rows, somebody has asked for it.
        """
        dims, sizes = self.sides[axis], self.sizes
        if axis == COLS:
            long = [dim for dim in dims if sizes[dim] != 1]
            dims = tuple(long or [dim for dim in dims if dim == self.time_dim] or dims)
        return {dim: sizes[dim] for dim in dims}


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
    return Variables(variables, [None], {}, name, "xarray", getattr(source, "name", None))


def data_keys(candidates: Iterable[Any], variables: Mapping[Any, Variable]) -> list[Any]:
    """The candidates that no variable names as its coordinates or as the bounds of its cells."""
    described = set()
    for variable in variables.values():
        notes = {**getattr(variable.array, "encoding", {}), **variable.attrs}
        for key in ("coordinates", "bounds", "climatology"):
            described |= {*str(notes.get(key, "")).split()}
    return [key for key in candidates if key not in described]


def dimension_coordinates(variables: dict[Any, Variable]) -> dict[Any, Variable]:
    """Those that the groups within a group inherit."""
    return {key: each for key, each in variables.items() if each.dims == (key,)}


def labelled_matrix(
    whole: Variables, name: str, options: ReadOptions | None = None
) -> Labelled | None:
    """The variable that the options name, or else the only one of several dimensions.

    None if there is none, or there are triples.
    """
    options = options or ReadOptions()
    variables, data = whole.by_key, whole.data
    found = _candidates(whole, name, options)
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


def named_key(whole: Variables, variable: Any) -> Any:
    """The key of the variable that the user has named. A file's group is open already."""
    key = variable if whole.format == "xarray" else split_group(variable)[1]
    if key in whole.by_key:
        return key
    if whole.data == [None] and key == whole.own_name:
        return None
    known = [whole.own_name if each is None else each for each in whole.data]
    listed = ", ".join(quoted(each) for each in known if each)
    raise InputError(
        f"{whole.name} has no variable {quoted(variable)}" + f"; it has {listed}" * bool(listed)
    )


def split_group(variable: Any) -> tuple[list[str], str]:
    """The groups that lead to a variable such as "model/run/t2m", and its own name."""
    *groups, key = str(variable or "").split("/")
    return [group for group in groups if group], key


def _candidates(whole: Variables, name: str, options: ReadOptions) -> list[Any]:
    variables, data = whole.by_key, whole.data
    if options.variable is not None:
        key = named_key(whole, options.variable)
        if len(shape := variables[key].shape) < 2:
            raise InputError(
                f"the variable {quoted(options.variable)} of {name} has shape {shape}, but a "
                "matrix needs two dimensions or more"
            )
        return [key] if variables[key].dims else []
    found = [key for key in data if len(variables[key].dims or ()) > 1]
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


def read_labelled(matrix: Labelled, job: Job) -> Iterator[Dense]:
    """The cells as a table, which keeps the order of its coordinates and its empty lines."""
    name, namings = matrix.cells.name, [matrix.naming(axis) for axis in (ROWS, COLS)]
    if job.options.layout == "triples" or job.options.columns != (None, None, None):
        raise InputError(
            f"{name} is read as a matrix, with no columns to choose; --variable (variable=) and "
            "--row-dims (row_dims=) say how"
        )
    Job(job.options).declare(name, *matrix.shape)
    rows, cols = (side_ids(sizes, matrix.coordinates, job) for sizes in namings)
    if skipped := job.options.skip_columns:
        if len(matrix.col_dims) > 1:
            raise InputError(f"--skip-columns needs the columns of {name} to be one dimension")
        cols = cols and SideIds([cols.whole()[skipped:]])
    _begin(matrix, namings, (rows is not None, cols is not None), job)
    sides = tuple(tuple(map(matrix.dims.index, dims)) for dims in matrix.sides)
    found = dense(matrix.cells, name, sides)._replace(ids=(rows, cols))
    height, width = found.shape(job)
    first = job.stack(name, height, width) if rows is None else 0
    if cols is None:
        job.declare(name, 0, width)
    yield found.starting((first, 0))


def _begin(
    matrix: Labelled, namings: list[dict[Any, int]], named: tuple[bool, bool], job: Job
) -> None:
    name, summary = matrix.cells.name, job.summary
    sides = [
        "the positions along " * (not has_ids) + TIMES.join(map(quoted, dims))
        for dims, has_ids in zip(namings, named, strict=True)
    ]
    if summary.file_count and are_unlike(sides, summary.columns):
        raise InputError(
            f"{name} has {' by '.join(sides)}, but {summary.files[0]} has "
            f"{' by '.join(summary.columns[:2])}; name only the files of one matrix"
        )
    job.applied = frozenset({"variable", "row_dims"})
    values = "the cells" if matrix.key in (None, "") else quoted(matrix.key)
    job.begin(name, matrix.format, "table" if any(named) else "array", [*sides, values], named)


def are_unlike(columns: list[str], others: list[str]) -> bool:
    """Whether the summaries of two sources show that their dimensions were joined differently."""
    return columns[:2] != others[:2] and TIMES in "".join([*columns[:2], *others[:2]])
