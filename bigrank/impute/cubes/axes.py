"""Which of a cube's dimensions make records and series, and what its cells are called."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.impute.cubes.scratch import Unfolding
from bigrank.impute.filling.request import UNORDERED, Arrangement, is_series, steps_of
from bigrank.ingest.batches import quoted
from bigrank.ingest.labelled import Labelled
from bigrank.store import COLS, ROWS

# A store's rows are computed whole, so more series than this are better off as its rows.
_WIDE = 8192


@dataclass(frozen=True)
class Axes:
    """A cube as the matrix that is fitted."""

    matrix: Labelled
    arrangement: Arrangement
    ordered: Any

    @property
    def record_dims(self) -> tuple[Any, ...]:
        return self.matrix.sides[self.arrangement.records]

    @property
    def unfolding(self) -> Unfolding:
        rows, cols = (tuple(map(self.matrix.dims.index, dims)) for dims in self.matrix.sides)
        return Unfolding(self.matrix.cells.shape, rows, cols)

    def name_of(self, axis: int, position: int) -> str:
        """A row or a column of the matrix by its coordinates, such as "lat=50.25, lon=2"."""
        return self.label(self.matrix.sides[axis], position)

    def label(self, dims: tuple[Any, ...], position: int) -> str:
        at = np.unravel_index(position, [self.matrix.sizes[dim] for dim in dims])
        return ", ".join(_label(self.matrix, dim, int(n)) for dim, n in zip(dims, at, strict=True))


def arrange(matrix: Labelled, ordered: str | None, rows_given: bool) -> Axes:
    """The records are the side with the ordered dimension, or else with time, or else the rows."""
    if ordered is None and (time := time_of(matrix)) is not None:
        with suppress(InputError):
            if is_series(steps_of(_positions(matrix, time))):
                axes = _along(matrix, time, rows_given)
                return replace(axes, arrangement=replace(axes.arrangement, assumed=str(time)))
    is_unordered = ordered is None or ordered == UNORDERED
    return _along(matrix, None if is_unordered else _dimension(matrix, str(ordered)), rows_given)


def _along(matrix: Labelled, dim: Any, rows_given: bool) -> Axes:
    if dim is not None and not rows_given:
        matrix = matrix.with_rows([dim])
    records, series = matrix.sides
    turned = (time_of(matrix) if dim is None else dim) in series
    if turned:
        records, series = series, records
    steps = None
    if dim is not None:
        records = (*(other for other in records if other != dim), dim)
        restarts = math.prod(matrix.sizes[other] for other in records[:-1])
        steps = np.tile(steps_of(_positions(matrix, dim)), restarts)
    matrix = replace(matrix, row_dims=records, col_dims=series)
    is_cube, (m, n) = len(matrix.dims) > 2, matrix.shape
    # The columns of a plain table may each have a unit of their own.
    if n > max(m, _WIDE) and (is_cube or turned or dim is not None):
        matrix = replace(matrix, row_dims=series, col_dims=records)
        return Axes(matrix, Arrangement(COLS, True, steps), dim)
    return Axes(matrix, Arrangement(ROWS, is_cube, steps), dim)


def time_of(matrix: Labelled) -> Any:
    """The dimension that is time, unless it has a single step."""
    return matrix.time_dim if matrix.sizes.get(matrix.time_dim, 1) > 1 else None


def _dimension(matrix: Labelled, name: str) -> Any:
    known = {str(dim): dim for dim in matrix.dims}
    sides = dict(zip(("rows", "columns"), matrix.row_dims + matrix.col_dims, strict=False))
    if name in known or (name in sides and len(known) == 2):
        return (sides | known)[name]
    raise InputError(
        f"--ordered (ordered=) names {quoted(name)}, but the dimensions of {matrix.cells.name} "
        f"are {', '.join(map(quoted, known))}"
    )


def _labels(matrix: Labelled, dim: Any) -> Any:
    """A dimension's coordinate as a pandas index, if it has one."""
    return matrix.coordinates[dim].index() if dim in matrix.coordinates else None


def _positions(matrix: Labelled, dim: Any) -> np.ndarray:
    """Where the records lie along the ordered dimension. Those with mere names are equidistant."""
    labels, numbers = _labels(matrix, dim), np.arange(matrix.sizes[dim], dtype=float)
    if labels is None or labels.nlevels > 1 or not len(labels):
        return numbers
    if labels.hasnans:
        raise InputError(
            f"{matrix.cells.name}: the coordinate {quoted(dim)} has no value at position "
            f"{labels.isna().argmax()}, so it gives no order"
        )
    if hasattr(labels, "to_timestamp"):
        labels = labels.to_timestamp()
    if labels.dtype.kind in "iuf":
        numbers = labels.to_numpy(float)
    elif labels.dtype.kind in "Mm" or all(hasattr(label, "year") for label in labels):
        numbers = np.array([(label - labels[0]).total_seconds() for label in labels])
    moves = np.sign(np.diff(numbers))
    if moves.any() and (against := moves == -moves[moves != 0][0]).any():
        at = int(against.argmax())
        raise InputError(
            f"{matrix.cells.name} is not in order along {quoted(dim)}: "
            f"{_label(matrix, dim, at + 1)} follows {_label(matrix, dim, at)}; sort it first, "
            f"in xarray with sortby({dim!r})"
        )
    return numbers


def _label(matrix: Labelled, dim: Any, position: int) -> str:
    labels = _labels(matrix, dim)
    if labels is None:
        return f"{dim}[{position}]"
    label = labels[position]
    if labels.nlevels > 1:
        return ", ".join(map(_spelled, labels.names, label))
    return _spelled(dim, label)


def _spelled(name: Any, label: Any) -> str:
    if isinstance(label, float | np.floating):
        return f"{name}={label:.7g}"
    return f"{name}={str(label).removesuffix(' 00:00:00')}"
