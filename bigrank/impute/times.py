"""The times of a table's records: which column has them, and the numbers that they stand for."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.impute.filling.request import UNORDERED
from bigrank.ingest import ReadOptions, names
from bigrank.ingest.batches import Timing
from bigrank.ingest.cells import are_times
from bigrank.ingest.job import Job
from bigrank.ingest.layout import find_column
from bigrank.ingest.sheets import Chunk, Sheet, end_columns
from bigrank.ingest.times import TimeParser
from bigrank.store import COLS, ROWS

Ordered = str | int | None
AXES: dict[Ordered, int] = {"rows": ROWS, "columns": COLS}


def time_column(sheet: Sheet, ordered: Ordered, index: list[int] | None) -> int | None:
    """The column that `ordered` names, or None for an order by position.

    `index` has the columns of a pandas index, if the table has one, and none if it only counts.
    """
    if ordered is None or ordered in (UNORDERED, *AXES):
        return None
    header = sheet.header or [""] * sheet.width
    if ordered in ("index", "time") and ordered not in map(names.simple, header):
        if ordered == "time":
            ends = end_columns([*range(sheet.width)])
            found = columns_of_dates(sheet) or [c for c in ends if names.is_time(header[c])]
        elif index is None:
            found = [0] if sheet.header and names.is_index(header[0]) else []
        elif not (found := index):
            return None
        if len(found) > 1:
            choices = " or ".join(map(sheet.label, found[:8]))
            raise InputError(f"--ordered: the {ordered} of {sheet.name} may be {choices}; name one")
        if found:
            return found[0]
    try:
        return find_column(sheet, ordered, "--ordered")
    except InputError as error:
        raise InputError(f"{error}, or else 'rows' or 'columns'") from None


def columns_of_dates(sheet: Sheet) -> list[int]:
    header, ends = sheet.header or [""] * sheet.width, end_columns([*range(sheet.width)])
    return [c for c in ends if are_times(sheet.cells(c)) and not names.is_code(header[c])]


class Times:
    """Reads a column of times, a chunk at a time. Every record must have one."""

    def __init__(self, sheet: Sheet, column: int, decimal: str | None = None) -> None:
        job = _Strict(ReadOptions(decimal=decimal), timing=Timing())
        self._parser = TimeParser(replace(sheet, time=column), job, [])
        self._column, self._times = column, [np.empty(0)]

    def read(self, chunk: Chunk, aside: np.ndarray) -> None:
        """Take in the lines that are not `aside`."""
        cells = chunk.columns[self._column]
        if getattr(cells.type, "extension_name", "") == "pandas.period":
            cells = cells.storage  # The periods' numbers.
        times = self._parser(Chunk([cells], chunk.where), 0, aside)[0]
        self._times.append(times.astype(np.float64))

    def numbers(self) -> np.ndarray:
        """Whose differences are the distances in time."""
        return _from_digits(np.concatenate(self._times))


class _Strict(Job):
    def reject(self, problem: str, count: int = 1) -> None:
        raise InputError(f"{problem}; correct it, or space the rows evenly with --ordered rows")


def times_of(labels: pa.Array) -> np.ndarray | None:
    """The names of rows or columns as numbers, if they are all numbers or all dates."""
    with suppress(InputError):
        times = Times(Sheet("the names", "", 1, None, [], lambda _: iter(())), 0)
        times.read(Chunk([labels], str), np.zeros(len(labels), bool))
        return times.numbers()
    return None


def _from_digits(times: np.ndarray) -> np.ndarray:
    """Seconds for dates such as 202012 or 202012312330, which leap at the end of a month."""
    digits = len(f"{times.max(initial=0):.0f}")
    if digits not in range(6, 15, 2) or (times % 1).any():
        return times
    stamps = times.astype(np.int64) * 10 ** (14 - digits) + 10**6 * (digits == 6)
    months, seconds = np.zeros((2, len(times)), np.int64)
    # Each field's place, its range, and how many months or seconds it stands for.
    for place, least, most, total, unit in (
        (10, 1800, 2200, months, 12),
        (8, 1, 12, months, 1),
        (6, 1, 31, seconds, 86_400),
        (4, 0, 24, seconds, 3600),
        (2, 0, 59, seconds, 60),
        (0, 0, 60, seconds, 1),
    ):
        field, stamps = np.divmod(stamps, 10**place)
        if field.min() < least or field.max() > most:
            return times
        total += (field - least) * unit
    return (np.datetime64("1800-01") + months).astype("M8[s]").astype(np.float64) + seconds
