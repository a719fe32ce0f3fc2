"""Excel workbooks. A worksheet becomes delimited text, and so follows the same rules."""

import re
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import IO, Any

from bigrank.errors import InputError, require
from bigrank.ingest.batches import quoted
from bigrank.ingest.delimited import delimited_sheet
from bigrank.ingest.job import Job
from bigrank.ingest.sheets import Sheet
from bigrank.ingest.text import Lines
from bigrank.ingest.uncalculated import doubt_formulas

_BLOCK_ROWS = 2000


@contextmanager
def excel_sheet(file: IO[bytes], name: str, job: Job) -> Iterator[Sheet]:
    """The worksheet that the options name, or else the first visible one with cells."""
    openpyxl = require("openpyxl", "excel", f"reading {name}")
    with _damage(name), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions that openpyxl does not know.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    with closing(book):
        with _damage(name):
            worksheet = _choose(book, name, job)
            doubt_formulas(file, worksheet.title, name, job)
        sheet = delimited_sheet(_as_text(worksheet, name), name, job, "\t")
        sheet.format = "Excel"
        yield sheet


@contextmanager
def _damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, IndexError, ValueError, TypeError, SyntaxError) as error:
        raise InputError(f"cannot read {name} as a workbook: {error}") from error


def _choose(book: Any, name: str, job: Job) -> Any:
    sheets, wanted = {sheet.title: sheet for sheet in book.worksheets}, job.options.sheet
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Many programs declare them wrongly.
    if wanted is not None:
        if wanted not in sheets:
            known = ", ".join(map(quoted, sheets))
            raise InputError(f"{name} has no sheet {quoted(wanted)}; it has {known}")
        return sheets[wanted]
    visible = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    widths = {sheet.title: _width(_first_rows(sheet)) for sheet in visible}
    # A cover sheet or a page of notes has one column.
    filled = [title for title in widths if widths[title] > 1] or [t for t in widths if widths[t]]
    if not filled:
        raise InputError(f"{name} is empty")
    if len(filled) > 1:
        job.warn(
            f"{name}: only the sheet {quoted(filled[0])} is read, not "
            f"{', '.join(map(quoted, filled[1:]))}; choose with --sheet",
            "sheets",
        )
    return sheets[filled[0]]


def _first_rows(worksheet: Any) -> list[list[str]]:
    return [_cells(row) for row in islice(worksheet.iter_rows(), 100)]


def _width(rows: list[list[str]]) -> int:
    return max(map(len, rows), default=0)


def _as_text(worksheet: Any, name: str) -> Iterator[Lines]:
    rows, first, width, margin = worksheet.iter_rows(), 1, 0, 0
    while True:
        with _damage(name):
            block = [_cells(row) for row in islice(rows, _BLOCK_ROWS)]
        if not block:
            return
        if not width:
            width = _width(block)
            starts = (next(n for n, cell in enumerate(row) if cell) for row in block if row)
            margin = min(starts, default=0)
        padded = (row + [""] * (width - len(row)) if row else [] for row in block)
        lines = ("\t".join(row if any(row[:margin]) else row[margin:]) for row in padded)
        yield Lines(("\n".join(lines) + "\n").encode(errors="replace"), first)
        first += len(block)


def _cells(row: Any) -> list[str]:
    cells = [_text(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, int | float):
        if not float(value).is_integer() or abs(value) >= 1e19:
            return repr(value)
        # The format 000 shows the id 7 as 007.
        zeros = cell.number_format if re.fullmatch("0+", cell.number_format or "") else ""
        return str(int(value)).zfill(len(zeros))
    text = re.sub(r"[\r\n]+", " ", str(value).removesuffix(" 00:00:00")).strip()
    return '"' + text.replace('"', '""') + '"' if '"' in text or "\t" in text else text
