"""Finds the column that says when each entry was made, and reads it as numbers or as instants."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.arrow import flags, from_numpy, matches, plain, to_numpy
from bigrank.ingest.batches import quoted
from bigrank.ingest.cells import are_times, is_missing, is_number
from bigrank.ingest.ids import as_integers
from bigrank.ingest.job import Job
from bigrank.ingest.layout import find_column
from bigrank.ingest.sheets import Chunk, Sheet, reject
from bigrank.ingest.triples import with_known_header
from bigrank.ingest.values import ValueParser

_FLAG = "--time-column"
_DAY = r"\d{4}-\d\d-\d\d"
_LOCAL = rf"{_DAY}(?:[T ]\d\d(?::\d\d(?::\d\d(?:\.\d{{1,6}})?)?)?)?"
_ZONED = rf"{_DAY}[T ]\d\d(?::\d\d(?::\d\d(?:\.\d{{1,6}})?)?)?(?:Z|[+-]\d\d(?::?\d\d)?)"
# Other spellings with the year first, and how each becomes ISO 8601.
_RESPELLINGS = (
    (r"^\s+|\s+$", ""),
    (r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-"),
    (r"^(\d{4}-\d\d?)$", r"\1-01"),
    (r"^(\d{4})-(\d)-", r"\1-0\2-"),
    (r"^(\d{4}-\d\d)-(\d)($|[T ])", r"\1-0\2\3"),
    (r"[T ](\d:)", r" 0\1"),
    (r"(:\d\d)[.,](\d{1,6})\d*", r"\1.\2"),
    (r" ?(?:UTC|GMT)$", "Z"),
    (r"(:[\d.]+) ([+-])", r"\1\2"),
)


def with_time(sheet: Sheet, job: Job) -> Sheet:
    """The sheet, knowing the column that the user named for the times."""
    if job.timing is None or job.timing.column is None:
        return sheet
    return replace(sheet, time=find_column(with_known_header(sheet, job), job.timing.column, _FLAG))


def _find_time(sheet: Sheet, taken: list[int]) -> int:
    """The one column that is not read and has the name of a time, or else the look of one."""
    spare = [c for c in range(sheet.width) if c not in taken][:100]
    header = sheet.header or [""] * sheet.width
    found = [c for c in spare if names.is_time(header[c])] or [
        c for c in spare if are_times(sheet.cells(c)) and not names.is_code(header[c])
    ]
    if len(found) == 1:
        return found[0]
    if found:
        choices = " or ".join(map(sheet.label, found[:8]))
        raise InputError(f"{sheet.name}: the times could be {choices}; choose with {_FLAG}")
    raise InputError(
        f"{sheet.name} has no further column that looks like times ({sheet.outline()}); "
        f"name one with {_FLAG}"
    )


class TimeParser:
    """Reads the times of one sheet, whose entries are in the columns `taken`."""

    def __init__(self, sheet: Sheet, job: Job, taken: list[int]) -> None:
        assert job.timing is not None
        sheet = with_known_header(with_time(sheet, job), job)
        self.column = _find_time(sheet, taken) if sheet.time is None else sheet.time
        self._job, self._timing = job, job.timing
        self._place = f"{sheet.label(self.column)} of {sheet.name}"
        self._numbers = ValueParser(job, self._place, sheet.delimiter)
        self._timing.label = self._timing.label or sheet.label(self.column)

    def __call__(self, chunk: Chunk, at: int, dropped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times in column `at` of the lines that are kept, and all lines that are not."""
        column = chunk.columns[at]
        if isinstance(column, np.ndarray):
            raise InputError(f"{self._place} holds {column.dtype} values, which cannot be times")
        column = plain(column)
        if dropped.all():
            return np.empty(0), dropped
        times, unread = self._parse(column.filter(from_numpy(~dropped)))
        bad = np.zeros_like(dropped)
        bad[~dropped] = unread
        reject(self._job, chunk, bad, lambda i: self._problem(column[i].as_py()))
        return times[~unread], dropped | bad

    def _problem(self, cell: Any) -> str:
        if cell is None or is_missing(str(cell), self._job.options.markers):
            return "the time is missing"
        if "number" in self._timing.kinds:
            return f"the time {quoted(cell)} is not a number, as those before it are"
        what = "a date" if self._timing.kinds else "a number or a date"
        return (
            f"the time {quoted(cell)} is not {what} with the year first, such as 2020-01-31 or "
            "2020-01-31 14:30:00"
        )

    def _parse(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """The times, and which cells hold none."""
        kind = cells.type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            self._met("zoned" if getattr(kind, "tz", None) else "local")
            return _instants(cells), flags(cells.is_null())
        if pa.types.is_duration(kind):
            cells = cells.cast(pa.duration("us"), safe=False).cast(pa.int64())
        elif kind == pa.string():
            if not self._are_numbers(cells):
                return self._from_dates(cells)
            integers = as_integers(cells)
            cells = cells if integers is None else integers
        elif not (
            pa.types.is_integer(kind) or pa.types.is_floating(kind) or "decimal" in str(kind)
        ):
            raise InputError(f"{self._place} is of type {kind}, which cannot be times")
        values, empty, bad = self._numbers(cells)
        if not (empty | bad).all():
            self._met("number")
        return values, empty | bad

    def _are_numbers(self, cells: pa.Array) -> bool:
        """The first times decide, so that a number among dates is a bad line, and the reverse."""
        if self._timing.kinds:
            return "number" in self._timing.kinds
        first = cells.filter(from_numpy(matches(cells, r".*\d.*")))[:100].to_pylist()
        return 2 * sum(map(is_number, first)) > len(first)

    def _from_dates(self, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        import pyarrow.compute as pc

        times = np.full(len(cells), np.datetime64("NaT", "us"))
        left = np.arange(len(cells))
        for respellings in ((), _RESPELLINGS):
            for pattern, replacement in respellings:
                cells = pc.replace_substring_regex(cells, pattern, replacement)
            for kind, pattern, zone in (("local", _LOCAL, None), ("zoned", _ZONED, "UTC")):
                if len(left) and (found := matches(cells, pattern)).any():
                    self._met(kind)
                    times[left[found]] = _cast_dates(cells.filter(from_numpy(found)), zone)
                    cells, left = cells.filter(from_numpy(~found)), left[~found]
        return times, np.isnat(times)

    def _met(self, kind: str) -> None:
        kinds = self._timing.kinds
        kinds.add(kind)
        if len(kinds) > 1 and "number" in kinds:
            raise InputError(
                f"{self._place} holds {'numbers' if kind == 'number' else 'dates'}, but the times "
                "before it do not, and the two cannot be put in order; write them alike"
            )
        if len(kinds) > 1:
            self._job.warn(
                f"{self._place} has times with and without a zone; those without are taken as UTC",
                "zones",
            )


def _instants(times: pa.Array) -> np.ndarray:
    """Arrow's dates or timestamps, to the microsecond. A null gives an arbitrary time."""
    import pyarrow.compute as pc

    kind = pa.timestamp("us", getattr(times.type, "tz", None))
    ticks = times.cast(options=pc.CastOptions(kind, allow_time_truncate=True)).cast(pa.int64())
    return to_numpy(ticks.fill_null(from_numpy(np.zeros(1, np.int64))[0])).view("M8[us]")


def _cast_dates(cells: pa.Array, zone: str | None) -> np.ndarray:
    """NaT for what has the form of a date but is none, such as February 30. Halving finds those."""
    try:
        return _instants(cells.cast(pa.timestamp("us", zone)))
    except pa.ArrowInvalid:
        encoded = cells.dictionary_encode()
    distinct, half = encoded.dictionary, len(encoded.dictionary) // 2
    if not half:
        return np.full(len(cells), np.datetime64("NaT", "us"))
    halves = [_cast_dates(part, zone) for part in (distinct[:half], distinct[half:])]
    return np.concatenate(halves)[to_numpy(encoded.indices)]
