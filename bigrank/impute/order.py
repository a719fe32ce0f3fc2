"""What `ordered` means for a table: which lines are its records, and how far apart they are."""

import numpy as np

from bigrank.errors import InputError, warn
from bigrank.impute.request import Arrangement, steps_of
from bigrank.impute.table import Table
from bigrank.impute.times import Ordered, times_of
from bigrank.store import COLS, ROWS

# With a larger share of steps that go back or stand still, the lines are not a few long series.
_FEW = 0.2
_PANELS = "several series, such as stations, must each be in one piece"


def arrange(table: Table, ordered: Ordered) -> Arrangement:
    """Lines that are not records take no time, so the series runs on across them."""
    if ordered is None:
        return Arrangement()
    axis = table.axis_of(ordered)
    times = _times(table, axis)
    steps = np.zeros(table.store.shape[axis])
    steps[~table.aside if axis == ROWS else slice(None)] = steps_of(times)
    steps[0] = np.inf
    _check(table, axis, steps)
    return Arrangement(axis, axis == COLS, steps)


def _times(table: Table, axis: int) -> np.ndarray:
    if table.times is not None:
        return table.times
    ids = table.store.col_ids if axis == COLS else table.store.row_ids
    labels = table.coordinate(axis)
    times = None if labels is None else times_of(labels)
    if ids.kind != "positions" and (times is None or np.isinf(steps_of(times)[1:]).any()):
        lines = "columns" if axis == COLS else "rows"
        problem = "not numbers or dates" if times is None else "not sorted"
        raise InputError(
            f"--ordered: the {lines} have no order, since their ids are {problem}; read entries "
            "that are sorted by ids that are times, or fill a table that has one line a row"
        )
    return np.arange(len(ids) if axis == COLS else table.records) if times is None else times


def _check(table: Table, axis: int, steps: np.ndarray) -> None:
    lines = "columns" if axis == COLS else "rows"
    later = (np.flatnonzero(~table.aside) if axis == ROWS else np.arange(len(steps)))[1:]
    back, still = later[np.isinf(steps[later])], later[steps[later] == 0]
    if len(back) > _FEW * len(later):
        raise InputError(
            f"--ordered: the {lines} are not in order, as the time turns back {len(back):,} times "
            f"in {len(later):,} steps (the first: {table.place_of(axis, int(back[0]))}); sort them "
            f"by time, and {_PANELS}"
        )
    if len(still) > _FEW * len(later):
        warn(
            f"{len(still):,} {lines} have the time of the one before, and are taken to be like it "
            f"(the first: {table.place_of(axis, int(still[0]))}); {_PANELS}"
        )
