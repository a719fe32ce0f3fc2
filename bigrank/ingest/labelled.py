"""A matrix with coordinates for ids: an xarray object, or a Zarr that follows its conventions."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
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
from bigrank.ingest.variables import Variable


class Variables(NamedTuple):
    """Arrays by name, the names of those that hold data, and the attributes of the whole."""

    by_key: dict[Any, Variable]
    data: list[Any]
    attrs: dict[Any, Any]


@dataclass
class Labelled:
    """A variable of two named dimensions, and the variables that describe its rows and columns."""

    key: Any
    cells: Variable
    dims: tuple[Any, ...]
    coordinates: dict[Any, Variable]
    # Those of the group or Dataset.
    attrs: dict[Any, Any]

    @property
    def has_ids(self) -> bool:
        return any(dim in self.coordinates for dim in self.dims)

    def ids(self, axis: int, job: Job) -> pa.Array | None:
        """The ids along an axis, if it has a coordinate."""
        dim = self.dims[axis]
        if dim not in self.coordinates:
            return None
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


def variables_of(source: Any, name: str) -> Variables:
    """The variables of a Dataset; or a DataArray, under the key None, and its coordinates."""
    if hasattr(source, "data_vars"):
        variables = {key: Variable(each, name) for key, each in source.variables.items()}
        return Variables(variables, data_keys(source.data_vars, variables), dict(source.attrs))
    if not hasattr(source, "dims") or not hasattr(source, "encoding"):
        raise InputError(f"cannot read a {type(source).__name__}; pass one of its variables")
    coordinates = getattr(source, "coords", {})
    variables = {key: Variable(coordinates[key].variable, name) for key in coordinates}
    variables[None] = Variable(getattr(source, "variable", source), name)
    return Variables(variables, [None], {})


def data_keys(candidates: Iterable[Any], variables: Mapping[Any, Variable]) -> list[Any]:
    """The candidates that no variable names as its coordinates or as the bounds of its cells."""
    described = set()
    for variable in variables.values():
        notes = {**getattr(variable.array, "encoding", {}), **variable.attrs}
        for key in ("coordinates", "bounds", "climatology"):
            described |= {*str(notes.get(key, "")).split()}
    return [key for key in candidates if key not in described]


def labelled_matrix(whole: Variables, name: str) -> Labelled | None:
    """The one variable of several dimensions, or None if there is none, or there are triples."""
    variables, data = whole.by_key, whole.data
    found = [key for key in data if len(variables[key].dims or ()) > 1]
    vectors = [str(key) for key in data if len(variables[key].shape) == 1]
    if not found or names.roles_named(vectors) == 3:
        return None
    if len(found) > 1:
        raise InputError(
            f"{name} has several variables, {', '.join(map(quoted, found))}; pass one, as "
            f"dataset[{found[0]!r}] in Python, or in a Zarr by its path, as in DATA.zarr/{found[0]}"
        )
    cells = variables[found[0]]
    dims = cells.dims or ()
    if len(dims) > 2:
        raise InputError(
            f"{name} has the dimensions {', '.join(map(quoted, dims))}, but a matrix has two; in "
            f"xarray, join some with array.stack(cell={list(dims[1:])}), or drop some with isel"
        )
    sizes = dict(zip(dims, cells.shape, strict=True))
    coordinates = {
        key: each
        for key, each in variables.items()
        if (key in dims or key not in data)
        and (each.dims is not None or not each.shape)
        and [sizes.get(dim) for dim in each.dims or ()] == list(each.shape)
        and (key not in dims or each.dims == (key,))
    }
    return Labelled(found[0], cells, dims, coordinates, whole.attrs)


def read_labelled(matrix: Labelled, format: str, job: Job) -> Iterator[Grid]:
    """The entries as a table, which keeps the order of its coordinates and its empty lines."""
    name, skipped = matrix.cells.name, job.options.skip_columns
    rows, cols = matrix.ids(0, job), matrix.ids(1, job)
    named = rows is not None, cols is not None
    labels = [
        quoted(d) if has else "their positions" for d, has in zip(matrix.dims, named, strict=True)
    ]
    values = "the cells" if matrix.key is None else quoted(matrix.key)
    job.begin(name, format, "table", [*labels, values], named)
    height, width = matrix.cells.shape[0], max(matrix.cells.shape[1] - skipped, 0)
    if rows is None:
        rows = from_numpy(job.stack(name, height, width) + np.arange(height))
    if cols is None:
        job.declare(name, 0, width)
    cols = from_numpy(np.arange(width)) if cols is None else cols[skipped:]
    for batch in dense_entries(matrix.cells, name, 0, job):
        yield Grid(rows, cols, to_numpy(batch.rows), to_numpy(batch.cols), batch.values)
