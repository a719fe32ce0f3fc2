"""Delimited files and workbooks, written back with nothing changed but their gaps."""

import codecs
import io
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from typing import IO, Any

import numpy as np

from bigrank.errors import BigrankError, require, warn
from bigrank.impute.columns import Columned
from bigrank.impute.filler import Filler
from bigrank.ingest.batches import counted
from bigrank.ingest.dialect import BLANKS, Record, _cell_pattern, split_records
from bigrank.ingest.excel import _as_text, _cells, _choose
from bigrank.ingest.files import Stream
from bigrank.ingest.job import Job
from bigrank.ingest.reading import stream_sheet
from bigrank.ingest.sheets import Sheet
from bigrank.ingest.text import Lines, encoding_of, from_line, read_lines

Opener = Callable[[], AbstractContextManager[Stream]]
# A fill is written to this many digits of its column's spread.
_DIGITS = 6


class SheetFile(Columned):
    """A file that the readers take as text, and that `opener` opens afresh each time."""

    def __init__(self, opener: Opener, job: Job) -> None:
        super().__init__(job)
        self.opener = opener

    @contextmanager
    def sheet(self) -> Iterator[Sheet]:
        with self.opener() as stream, stream_sheet(stream, self.job) as sheet:
            yield sheet

    def edits(
        self, filler: Filler, lines: Iterable[Lines]
    ) -> Iterator[tuple[Record, dict[int, float]]]:
        """Each record of `lines` that has gaps, with the fills of its cells.

        The sheet's rows are found again among all records, so the readers alone decide what is a
        title, a comment or a bad line.
        """
        delimiter, width = self.head.delimiter or "", self.head.width
        blocks = from_line(lines, self.job.options.skip_lines + 1)
        records = (r for b in blocks for r in split_records(b.data.decode(), b.first, delimiter))
        places = [_DIGITS - 1 - math.floor(math.log10(s or 1)) for s in filler.units.spread]
        for part in self.parts(filler):
            texts = [cell.strip(BLANKS) for column in part.cells for cell in column.to_pylist()]
            for row, (values, filled) in enumerate(zip(part.values, part.filled, strict=True)):
                cells = texts[row :: len(part.values)]
                record = next((r for r in records if r.cells[:width] == cells), None)
                if record is None:
                    raise BigrankError(f"{self.head.name} changed while it was being read")
                if at := np.flatnonzero(filled).tolist():
                    yield (
                        record,
                        {self.columns[j]: round(float(values[j]), places[j]) + 0.0 for j in at},
                    )


class Delimited(SheetFile):
    """Every byte outside the gaps stays: encoding, line ends, quotes, comments and spelling."""

    def rewrite(self, format: str, filler: Filler, file: IO[bytes]) -> bool:
        if not self.head.delimiter or not self._stays(format):
            return False
        file.writelines(self._text(filler))
        return True

    def _stays(self, format: str) -> bool:
        """Only a change of name between .csv and .tsv asks for another delimiter."""
        if format == "tsv":
            return self.head.delimiter == "\t"
        named_tabs = re.search(r"(?i)\.(tsv|tab)(\.\w+)?$", self.head.name)
        return format == "text" or (format == "csv" and not named_tabs)

    def _text(self, filler: Filler) -> Iterator[bytes]:
        with self.opener() as stream, self.opener() as again:
            encoding = _exact(encoding_of(stream.head, stream.name, self.job), stream.head)
            raw = io.TextIOWrapper(again, encoding, "surrogateescape", newline="")  # type: ignore[type-var]
            encode, done = codecs.getincrementalencoder(encoding)("surrogateescape").encode, 0
            for record, fills in self.edits(
                filler, read_lines(stream.pieces(), stream.name, self.job)
            ):
                yield from map(encode, islice(raw, record.line - 1 - done))
                lines = list(islice(raw, 1 + record.text.count("\n")))
                done = record.line - 1 + len(lines)
                yield encode(self._spliced("".join(lines), fills))
            yield from map(encode, raw)

    def _spliced(self, line: str, fills: dict[int, float]) -> str:
        delimiter, mark = self.head.delimiter or "", self.parser.decimal or "."
        text, pattern = line.rstrip("\r\n\x1a") + "\n", _cell_pattern(delimiter)
        pieces, done, at = [], 0, int(text.startswith("\ufeff"))
        for column in range(max(fills) + 1):
            match = pattern.match(text, at)
            assert match is not None
            at = match.end()
            if column in fills:
                kind = next(k for k in ("doubled", "escaped", "bare") if match[k] is not None)
                number = repr(fills[column]).replace(".", mark)
                quote = '"' if kind == "bare" and delimiter in number else ""
                pieces += [line[done : match.start(kind)], quote, number, quote]
                done = match.end(kind)
        return "".join([*pieces, line[done:]])


def _exact(encoding: str, head: bytes) -> str:
    """A codec that treats a byte-order mark as text, and so neither adds nor drops one."""
    if encoding in ("utf-16", "utf-32"):
        return encoding + (
            "-be" if head.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)) else "-le"
        )
    return encoding.removesuffix("-sig")


class Workbook(SheetFile):
    """Other sheets, styles and formulas stay. A cell with a formula is never overwritten."""

    def rewrite(self, format: str, filler: Filler, file: IO[bytes]) -> bool:
        if format == "xlsx":
            self._filled(filler).save(file)
        return format == "xlsx"

    def _filled(self, filler: Filler) -> Any:
        load = require("openpyxl", "excel", "a workbook").load_workbook
        with self.opener() as stream, stream.seekable_file() as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Of styles that openpyxl does not know.
                book, shown = load(file, rich_text=True), load(file, read_only=True, data_only=True)
            source = _choose(shown, stream.name, self.job)
            target, margin, refused = book[source.title], None, 0
            for record, fills in self.edits(filler, _as_text(source, stream.name)):
                if margin is None:
                    # The readers leave out the empty columns to the left of a table.
                    row = next(source.iter_rows(min_row=record.line, max_row=record.line))
                    margin = _first(_cells(row)) - _first(record.cells)
                for column, value in fills.items():
                    cell = target.cell(record.line, margin + column + 1)
                    if cell.data_type == "f" or type(cell).__name__ == "MergedCell":
                        refused += 1
                    else:
                        cell.value = value
        self.filled -= refused
        if refused:
            warn(f"left {counted(refused, 'gap')} alone, in formulas or merged cells")
        if any(cell.data_type == "f" for sheet in book.worksheets for row in sheet for cell in row):
            warn(
                "the workbook's formulas are kept, but have no values until a spreadsheet opens it"
            )
        return book


def _first(cells: list[str]) -> int:
    return next((n for n, cell in enumerate(cells) if cell), 0)
