"""What `ordered` means for a table: which lines are its records, and how far apart they are."""

import numpy as np

from bigrank.errors import InputError, warn
from bigrank.impute.filling.request import FEW, UNORDERED, Arrangement, is_series, steps_of
from bigrank.impute.table import Table
from bigrank.impute.times import Ordered, times_of
from bigrank.store import COLS, ROWS

_PANELS = "several series, such as stations, must each be in one piece"


def arrange(table: Table, ordered: Ordered) -> Arrangement:
    """Lines that are not records take no time, so the series runs on across them."""
    if ordered == UNORDERED or (ordered is None and table.times is None):
        return Arrangement()
    axis = ROWS if ordered is None else table.axis_of(ordered)
    times = _times(table, axis)
    steps = np.zeros(table.store.shape[axis])
    steps[~table.aside if axis == ROWS else slice(None)] = own = steps_of(times)
    steps[0] = np.inf
    if ordered is None:
        assumed = Arrangement(steps=steps, assumed=table.time_name)
        return assumed if is_series(own) else Arrangement()
    _check(table, axis, steps)
    return Arrangement(axis, axis == COLS, steps)


def _times(table: Table, axis: int) -> np.ndarray:
    if table.times is not None and axis == ROWS:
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
    if len(back) > FEW * len(later):
        raise InputError(
            f"--ordered: the {lines} are not in order, as the time turns back {len(back):,} times "
            f"in {len(later):,} steps (the first: {table.place_of(axis, int(back[0]))}); sort them "
            f"by time, and {_PANELS}"
        )
    if len(still) > FEW * len(later):
        warn(
            f"{len(still):,} {lines} have the time of the one before, and are taken to be like it "
            f"(the first: {table.place_of(axis, int(still[0]))}); {_PANELS}"
        )
