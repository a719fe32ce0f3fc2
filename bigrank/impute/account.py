"""What the user is told of a table's gaps, and of how they were filled."""

import logging
from typing import Any

import numpy as np

from bigrank.errors import warn
from bigrank.impute.filling.request import Arrangement
from bigrank.impute.table import Table
from bigrank.ingest.batches import counted, quoted
from bigrank.store import COLS, ROWS

_LISTED = 20
_TRANSFORMS = {"log": "logarithms", "sqrt": "square roots"}
# The mark of a note in the log that the command's summary has too.
IN_SUMMARY = "in_summary"


def check_gaps(table: Table, arrangement: Arrangement) -> int:
    """Warn of series with no values and of a table with no gaps. Counts what nothing can fill."""
    sizes = table.records, table.store.shape[1]
    empty = (
        _empty_rows(table),
        np.flatnonzero(table.store.counts(COLS) == 0),
    )
    series = 1 - arrangement.records
    if len(lost := empty[series]):
        lines = counted(len(lost), "column" if series == COLS else "row")
        first = table.place_of(series, int(lost[0]))
        warn(f"{lines} with no values cannot be filled; the first: {first}")
    elif table.store.entries == sizes[ROWS] * sizes[COLS]:
        warn(
            "the table's numbers have no gaps; --missing names a marker for them, and "
            "--layout triples reads one entry a line"
        )
    return sizes[arrangement.records] * len(lost)


def warn_of_empty_rows(table: Table, arrangement: Arrangement) -> None:
    """Unless the user has said that they are in order. `arrangement` is the one that was used."""
    if not len(rows := _empty_rows(table)):
        return
    line = "a line with no cells" if table.is_bare else "a row with no values"
    start = f"{table.place_of(ROWS, int(rows[0]))}: {line} is filled from nothing but"
    others = f" (like {len(rows) - 1:,} more)" * (len(rows) > 1)
    if arrangement.assumed is not None:
        warn(f"{start} its neighbours{others}; {assumed_order(arrangement.assumed)}")
    elif arrangement.steps is None:
        warn(
            f"{start} the columns' averages{others}; "
            f"{'remove such lines if they are only spacing, and ' * table.is_bare}"
            "if the rows are in order, --ordered (ordered=) uses their neighbours"
        )


def assumed_order(name: str) -> str:
    return f"the order of {quoted(name)} was assumed; --ordered (ordered=) with it confirms that"


def _empty_rows(table: Table) -> np.ndarray:
    return np.flatnonzero((table.store.counts(ROWS) == 0) & ~table.aside)


def named_summary(
    table: Table, arrangement: Arrangement, summary: dict[str, Any]
) -> dict[str, Any]:
    """A filler's summary, with the names of the series that were transformed."""
    found = {name: at for name, at in summary["transforms"].items() if len(at)}
    labels = table.labels(1 - arrangement.records) if found else []
    return {**summary, "transforms": {name: [labels[n] for n in at] for name, at in found.items()}}


def told(done: dict[str, Any]) -> dict[str, Any]:
    """Log how the gaps were filled, and give what was done without what is only for the log."""
    log_transforms(done["transforms"])
    if len(done.get("whole", ())):
        logging.getLogger("bigrank").info(
            "Gaps among whole numbers get fractions; --whole-numbers (whole_numbers=True) fills "
            "them with whole numbers."
        )
    return {key: value for key, value in done.items() if key != "whole"}


def log_transforms(transforms: dict[str, list[Any]]) -> None:
    for line in describe_transforms(transforms):
        logging.getLogger("bigrank").info(line, extra={IN_SUMMARY: True})


def describe_transforms(transforms: dict[str, list[Any]]) -> list[str]:
    return [f"Fitted as {_TRANSFORMS[name]}: {listed(at)}" for name, at in transforms.items() if at]


def listed(names: list[Any]) -> str:
    return ", ".join(map(str, names[:_LISTED])) + ", ..." * (len(names) > _LISTED)
