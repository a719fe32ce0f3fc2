"""Delimited files and workbooks, written back with nothing changed but their gaps."""

import codecs
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from typing import IO, Any

import numpy as np

from bigrank.errors import BigrankError, require, warn
from bigrank.impute.columns import Columned
from bigrank.impute.filling.layers import FILLS, STD, Layer
from bigrank.impute.table import Part
from bigrank.ingest.batches import counted
from bigrank.ingest.dialect import BLANKS, Record, _cell_pattern, split_records
from bigrank.ingest.excel import _as_text, _cells, _choose
from bigrank.ingest.files import Stream
from bigrank.ingest.job import Job
from bigrank.ingest.reading import stream_sheet
from bigrank.ingest.sheets import Sheet
from bigrank.ingest.text import Lines, encoding_of, from_line, read_lines

Opener = Callable[[], AbstractContextManager[Stream]]
# The new numbers of a record's cells, by column. None empties a cell.
Changes = dict[int, float | None]
# A fill is written to this many digits of its column's spread, or of its own if it is smaller.
_DIGITS = 6
# What keeps a line from being cut at its delimiters; the second is for one delimited by tabs.
_INTRICATE = re.compile('[" \t\ufeff]'), re.compile('[" \ufeff]')


class SheetFile(Columned):
    """A file that the readers take as text, and that `opener` opens afresh each time."""

    def __init__(self, opener: Opener, job: Job) -> None:
        super().__init__(job)
        self.opener = opener

    @contextmanager
    def sheet(self) -> Iterator[Sheet]:
        with self.opener() as stream, stream_sheet(stream, self.job) as sheet:
            yield sheet

    def edits(self, layer: Layer, lines: Iterable[Lines]) -> Iterator[tuple[Record, Changes]]:
        """Each record of `lines` that the layer changes, with its new numbers.

        The sheet's rows are found again among all records, so the readers alone decide what is a
        title, a comment or a bad line.
        """
        delimiter, width = self.head.delimiter or "", self.head.width
        blocks = from_line(lines, self.job.options.skip_lines + 1)
        records = (r for b in blocks for r in split_records(b.data.decode(), b.first, delimiter))
        columns = np.array(self.columns)
        for part in self.parts(layer):
            texts = [cell.strip(BLANKS) for column in part.cells for cell in column.to_pylist()]
            at = np.nonzero(part.filled)[1]
            changes = zip(columns[at].tolist(), _rounded(part, at, layer), strict=True)
            for row, count in enumerate(part.filled.sum(axis=1).tolist()):
                cells = texts[row :: len(part.values)]
                record = next((r for r in records if r.cells[:width] == cells), None)
                if record is None:
                    raise BigrankError(f"{self.head.name} changed while it was being read")
                if count:
                    yield record, dict(islice(changes, count))


def _rounded(part: Part, columns: np.ndarray, layer: Layer) -> Iterator[float | None]:
    """The cells that change, which lie in `columns`, with no more digits than matter."""
    values = part.values[part.filled]
    spread, sizes = layer.spread[columns], abs(values)
    sizes = np.where(spread > 0, np.fmin(spread, sizes), sizes)
    kept = _DIGITS - 1 - np.floor(np.log10(np.where(sizes > 0, sizes, 1))).astype(int)
    whole = layer.whole[columns] & (layer.kind != STD) & (abs(values) < 2**53)
    for value, digits, is_whole in zip(values.tolist(), kept.tolist(), whole.tolist(), strict=True):
        yield None if value != value else round(value) if is_whole else round(value, digits) + 0.0


class Delimited(SheetFile):
    """Every byte outside the gaps stays: encoding, line ends, quotes, comments and spelling."""

    def rewrite(self, format: str, layer: Layer, file: IO[bytes]) -> bool:
        if not self.head.delimiter or not self._stays(format):
            return False
        file.writelines(self._text(layer))
        return True

    def _stays(self, format: str) -> bool:
        """Only a change of name between .csv and .tsv asks for another delimiter."""
        if format == "tsv":
            return self.head.delimiter == "\t"
        named_tabs = re.search(r"(?i)\.(tsv|tab)(\.\w+)?$", self.head.name)
        return format == "text" or (format == "csv" and not named_tabs)

    def _text(self, layer: Layer) -> Iterator[bytes]:
        with self.opener() as stream, self.opener() as again:
            encoding = _exact(encoding_of(stream.head, stream.name, self.job), stream.head)
            raw = io.TextIOWrapper(again, encoding, "surrogateescape", newline="")  # type: ignore[type-var]
            encode, done = codecs.getincrementalencoder(encoding)("surrogateescape").encode, 0
            for record, fills in self.edits(
                layer, read_lines(stream.pieces(), stream.name, self.job)
            ):
                yield from map(encode, islice(raw, record.line - 1 - done))
                lines = list(islice(raw, 1 + record.text.count("\n")))
                done = record.line - 1 + len(lines)
                yield encode(self._spliced("".join(lines), fills))
            yield from map(encode, raw)

    def _spliced(self, line: str, fills: Changes) -> str:
        delimiter, mark = self.head.delimiter or "", self.parser.decimal or "."
        # Between spaces, an empty cell would be no cell.
        nothing, text = "NaN" * (delimiter == " "), line.rstrip("\r\n\x1a")
        numbers = {
            c: nothing if n is None else repr(n).replace(".", mark) for c, n in fills.items()
        }
        if mark != delimiter and not _INTRICATE[delimiter == "\t"].search(text):
            cells = text.split(delimiter)
            for column, number in numbers.items():
                cells[column] = number
            return delimiter.join(cells) + line[len(text) :]
        text, pattern = text + "\n", _cell_pattern(delimiter)
        pieces, done, at = [], 0, int(text.startswith("\ufeff"))
        for column in range(max(fills) + 1):
            match = pattern.match(text, at)
            assert match is not None
            at = match.end()
            if column in fills:
                kind = next(k for k in ("doubled", "escaped", "bare") if match[k] is not None)
                number = numbers[column]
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
    """Other sheets, styles and formulas stay. No fill overwrites a formula."""

    def rewrite(self, format: str, layer: Layer, file: IO[bytes]) -> bool:
        if format == "xlsx":
            self._filled(layer).save(file)
        return format == "xlsx"

    def _filled(self, layer: Layer) -> Any:
        load = require("openpyxl", "excel", "a workbook").load_workbook
        with self.opener() as stream, stream.seekable_file() as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Of styles that openpyxl does not know.
                book, shown = load(file, rich_text=True), load(file, read_only=True, data_only=True)
            source = _choose(shown, stream.name, self.job)
            target, margin, refused = book[source.title], None, 0
            for record, fills in self.edits(layer, _as_text(source, stream.name)):
                if margin is None:
                    # The readers leave out the empty columns to the left of a table.
                    row = next(source.iter_rows(min_row=record.line, max_row=record.line))
                    margin = _first(_cells(row)) - _first(record.cells)
                for column, value in fills.items():
                    cell = target.cell(record.line, margin + column + 1)
                    is_formula = cell.data_type == "f"
                    if type(cell).__name__ == "MergedCell" or (is_formula and layer.kind != STD):
                        refused += 1
                    else:
                        # A formula in a gap gets no fill, and so no standard deviation.
                        cell.value = None if is_formula and value else value
        self.filled -= refused
        if layer.kind != FILLS:
            return book
        if refused:
            warn(f"left {counted(refused, 'gap')} alone, in formulas or merged cells")
        if any(cell.data_type == "f" for sheet in book.worksheets for row in sheet for cell in row):
            warn(
                "the workbook's formulas are kept, but have no values until a spreadsheet opens it"
            )
        return book


def _first(cells: list[str]) -> int:
    return next((n for n, cell in enumerate(cells) if cell), 0)
