"""Turns a column into numbers, and tells the missing ones from the bad ones."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest.arrow import (
    flags,
    from_numpy,
    from_text,
    holds,
    matches,
    plain,
    text_buffers,
    to_numpy,
)
from bigrank.ingest.batches import quoted
from bigrank.ingest.cells import BOOLEANS, FLAGGED, MISSING, SCALED, is_flagged, unflagged
from bigrank.ingest.job import Job

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_SPACES = r" '\x{a0}\x{202f}\x{2019}"
_OTHER = {".": ",", ",": "."}


def _plain(mark: str) -> str:
    return rf"[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"


def _grouped(mark: str) -> str:
    """Such as 1,234.5 or 1 234.5, where `mark` is the decimal mark."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACES}]\d{{3}})+(?:[{mark}]\d*)?"


class Parsed(NamedTuple):
    """`values` is only meaningful where a cell is neither `empty` nor `bad`."""

    values: np.ndarray
    empty: np.ndarray
    bad: np.ndarray


class ValueParser:
    """Reads one source's values. It remembers the decimal mark, so that one file has one."""

    noun = "value"

    def __init__(
        self, job: Job, name: str, delimiter: str | None = None, decimal: str | None = None
    ) -> None:
        self._job, self._name, self._delimiter = job, name, delimiter
        self.decimal = job.options.decimal or decimal
        # The user's markers stand for a missing value, and may well be a weight.
        self._markers = job.options.markers if self.noun == "value" else ()
        self._numbers = []
        for marker in self._markers:
            with suppress(ValueError):
                self._numbers.append(float(marker.replace(",", ".")))

    def __call__(self, column: Any) -> Parsed:
        if isinstance(column, np.ndarray):
            return self._classified(self._from_numpy(column))
        column = plain(column)
        if column.type == pa.string():
            return self._from_text(column)
        return self._classified(self._from_arrow(column))

    def problem(self, cell: object) -> str:
        """Why a cell is bad, and what would settle it."""
        text = str(cell)
        subject = f"the {self.noun} {quoted(text)}"
        with suppress(ValueError):
            if np.isinf(complex(text)):
                return f"{subject} is infinite"
        other = _OTHER[self.decimal or "."]
        if matches(from_text([text]), f"{_plain(other)}|{_grouped(other)}")[0]:
            mark = _OTHER[other]
            return f"{subject} does not have the decimal mark '{mark}' (--decimal)"
        hint = (
            "--missing names a marker for gaps" if self.noun == "value" else "0 leaves a line out"
        )
        if is_flagged(text):
            hint = f"if a flag follows the number, --strip-flags reads it as {unflagged(text)}"
        elif any(map(str.isdecimal, text)) and not text.startswith("#"):
            hint = "write it with no unit, currency or other sign"
        return f"{subject} is not a number ({hint})"

    def _classified(self, values: np.ndarray, bad: np.ndarray | None = None) -> Parsed:
        inexact = values.dtype.kind in "fc"
        empty = np.isnan(values) if inexact else np.zeros(values.shape, bool)
        for number in self._numbers:
            with np.errstate(over="ignore"):
                empty |= values == number
        infinite = np.isinf(values) & ~empty if inexact else np.zeros(values.shape, bool)
        if bad is None:
            return Parsed(values, empty, infinite)
        return Parsed(values, empty & ~bad, infinite | bad)

    def _from_numpy(self, values: np.ndarray) -> np.ndarray:
        kind, size = values.dtype.kind, values.dtype.itemsize
        if kind not in "biufc":
            raise InputError(f"{self._name} holds values of type {values.dtype}, not numbers")
        if kind == "b":
            return values.astype(np.uint8)
        widths = {"f": min(max(size, 4), 8), "c": min(size, 16)}
        with np.errstate(over="ignore"):
            return values.astype(f"={kind}{widths.get(kind, size)}", copy=False)

    def _from_arrow(self, column: pa.Array) -> np.ndarray:
        kind = column.type
        if pa.types.is_decimal(kind):
            # Arrow's direct cast is off by a last digit for such values as 0.1.
            column = column.cast(pa.string()).cast(pa.float64())
        elif pa.types.is_boolean(kind):
            column = column.cast(pa.uint8())
        elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
            raise InputError(
                f"{self._name} holds {self.noun}s of type {kind}, not numbers; "
                f"see --{self.noun}-column and --skip-columns"
            )
        return self._from_numpy(to_numpy(column))

    def _from_text(self, cells: pa.Array) -> Parsed:
        values = self._cast(cells)
        if values is not None:
            return self._classified(values)
        import pyarrow.compute as pc

        cells = pc.utf8_trim_whitespace(cells)
        if self._job.options.strip_flags:
            stripped = pc.replace_substring_regex(cells, FLAGGED, r"\1")
            cells = pc.if_else(from_numpy(matches(cells, SCALED)), cells, stripped)
        gaps = flags(pc.is_in(pc.ascii_lower(cells), from_text(MISSING)))
        if self._markers:
            gaps = gaps | flags(pc.is_in(cells, from_text(self._markers)))
        present = cells.filter(from_numpy(~gaps))
        values, bad = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
        found = self._cast(present)
        values[~gaps] = self._localized(present) if found is None else found
        bad[~gaps] = np.isnan(values[~gaps])
        return self._classified(values, bad)

    def _cast(self, cells: pa.Array) -> np.ndarray | None:
        """The fast route: every cell is a plain number, or empty."""
        if self.decimal == ",":
            return None
        bounds, _ = text_buffers(cells)
        if not (filled := bounds[1:] != bounds[:-1]).all():
            if (present := self._cast(cells.filter(from_numpy(filled)))) is None:
                return None
            values = np.full(len(cells), np.nan)
            values[filled] = present
            return values
        try:
            # A failing cast is slow, so a few cells go first.
            cells[:100].cast(pa.float64())
            values = to_numpy(cells.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None
        if self.decimal is None and holds(cells, "."):
            self.decimal = "."
            if self._delimiter == ";":
                self._doubt_points(cells)
        return values

    def _doubt_points(self, cells: pa.Array) -> None:
        grouped, whole = matches(cells, _grouped(",")), matches(cells, r"[+-]?\d{1,3}")
        if (grouped | whole).all():
            example = quoted(cells[int(grouped.argmax())])
            self._job.warn(
                f"{self._name}: the point in {self.noun}s such as {example} is read as a decimal "
                "point; if it separates thousands, give --decimal ,",
                "points",
            )

    def _localized(self, cells: pa.Array) -> np.ndarray:
        """Numbers with decimal commas or grouped digits, and booleans; NaN for anything else."""
        import pyarrow.compute as pc

        cells = pc.replace_substring(cells, "\u2212", "-")
        fits = {mark: matches(cells, f"{_plain(mark)}|{_grouped(mark)}") for mark in _OTHER}
        self.decimal = self.decimal or self._find_decimal(cells, fits["."], fits[","])
        mark = self.decimal or "."
        good = cells.filter(from_numpy(fits[mark]))
        if holds(good, _OTHER[mark]) or matches(good, f".*[{_SPACES}].*").any():
            good = pc.replace_substring_regex(good, f"[{_OTHER[mark]}{_SPACES}]", "")
        values = np.full(len(cells), np.nan)
        values[fits[mark]] = to_numpy(pc.replace_substring(good, ",", ".").cast(pa.float64()))
        for number, word in enumerate(() if fits[mark].all() else BOOLEANS):
            values[matches(cells, f"(?i:{word})")] = number
        return values

    def _find_decimal(self, cells: pa.Array, point: np.ndarray, comma: np.ndarray) -> str | None:
        only_point, only_comma = int((point & ~comma).sum()), int((comma & ~point).sum())
        if only_point and only_point >= only_comma:
            return "."
        either = point & comma & matches(cells, ".*,.*")
        if only_comma or (either.any() and self._delimiter == ";"):
            self._job.note("Commas in values are decimal commas (--decimal).")
            return ","
        if either.any():
            raise InputError(
                f"{self._name}: the comma in the {self.noun} {quoted(cells[int(either.argmax())])} "
                "could mark decimals or thousands; give --decimal , or --decimal ."
            )
        return "." if holds(cells.filter(from_numpy(point)), ".") else None
