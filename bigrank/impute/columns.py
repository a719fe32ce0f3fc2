"""Tables with columns of several kinds: which hold numbers to fill, and their cells."""

import logging
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import BigrankError, InputError, warn
from bigrank.impute.filling.entries import Memory, store_rows
from bigrank.impute.filling.layers import STD
from bigrank.impute.table import Part, Table, nullable
from bigrank.impute.times import AXES, Ordered, Times, columns_of_dates, time_column
from bigrank.ingest import names
from bigrank.ingest.arrow import from_text, is_text, plain
from bigrank.ingest.batches import counted
from bigrank.ingest.cells import (
    are_times,
    ascend,
    is_integer,
    is_missing,
    is_number,
    is_numeric,
    is_word,
)
from bigrank.ingest.columns import Columns
from bigrank.ingest.job import Job
from bigrank.ingest.layout import find_column
from bigrank.ingest.margins import Margins, are_spacing, blank_lines, closing_notes
from bigrank.ingest.odd_columns import code_columns, derived_columns
from bigrank.ingest.records import _parse_cells
from bigrank.ingest.sheets import Chunk, Sheet
from bigrank.ingest.values import Parsed, ValueParser
from bigrank.serve.predicting import pieces
from bigrank.store import COLS, ROWS, Store

Keep = Sequence[str | int]
# Cells in one run of rows. The writers of text turn each into a Python object.
_RUN = 2**17
_CHECKED = 200
# A number with a currency, a unit, a flag or a bound.
_DRESSED = r"[-+(<>~]?\s*[$€£¥]?\s*-?\d[\d.,]*(?:\s*[-%$€£°*†)][CF*]*|\s+[a-zA-Zµ/]{1,4}|[kmep])?"


class Columned(Table):
    """A table that can be read as a sheet, any number of times."""

    # Whether its columns have types, so that text is never a number.
    typed = False
    # The columns of a pandas index, if it has one.
    index: list[int] | None = None

    def __init__(self, job: Job) -> None:
        self.job = job

    @abstractmethod
    def sheet(self) -> AbstractContextManager[Sheet]:
        """The table from its start."""

    def holds_numbers(self, sheet: Sheet, column: int) -> bool:
        return is_numeric(sheet.cells(column), self.job.options.markers)

    def name_column(self, sheet: Sheet) -> int | None:
        return _name_column(sheet, self.job)

    def load(self, keep: Keep, ordered: Ordered, path: str, memory: Memory) -> None:
        """Find the columns of numbers, and put their entries in a store at `path`."""
        with self.sheet() as sheet:
            if not sheet.sample:
                raise InputError(f"{sheet.name} is empty")
            self.job.begin(sheet.name, sheet.format, "table", [])
            self.head = sheet
            numbers = [c for c in range(sheet.width) if self.holds_numbers(sheet, c)]
        self.named, self._time = self.name_column(sheet), time_column(sheet, ordered, self.index)
        self.named = self._time if self.named is None else self.named
        kept = {self.named, self._time, _name_column(sheet, self.job)}
        kept |= {*range(self.job.options.skip_columns)}
        kept |= {find_column(sheet, column, "--keep") for column in keep}
        self.fills_empty_columns = self.axis_of(ordered) == COLS
        self._texts = {*range(sheet.width)} - {*numbers} - kept
        self.columns = [c for c in numbers if c not in kept and not _is_id(sheet, c, self.job)]
        self._is_time_asked = ordered is not None
        if ordered is None and len(dates := {*columns_of_dates(sheet)} - {*self.columns}) == 1:
            self._time = dates.pop()
        while (store := self._stored(path, memory)) is None:
            pass
        self.store = store
        pa.default_memory_pool().release_unused()
        self._doubt_columns()
        sheet.sample.clear()
        self.kept = tuple(self.label(c) for c in sorted({*range(sheet.width)} - {*self.columns}))
        for line in self.job.summary.lines():
            logging.getLogger("bigrank").info(line)

    def _doubt_columns(self) -> None:
        """Warn of gaps that are filled among codes, and of those left among dressed-up numbers."""
        sheet, markers = self.head, self.job.options.markers
        gapped = np.array(self.columns)[self.store.counts(COLS) < self.records].tolist()
        for column in [c for c in code_columns(sheet, self.columns) if c in gapped][:1]:
            warn(
                f"{sheet.label(column)} looks like codes or times, yet its gaps are filled as if "
                "it held amounts; --keep passes a column through"
            )
        for column in sorted(self._texts - {self.named})[:_CHECKED]:
            cells = [cell for cell in sheet.cells(column) if not is_missing(cell, markers)]
            dressed = [cell for cell in cells if re.fullmatch(_DRESSED, cell) and is_word(cell)]
            if dressed and len(dressed) + sum(map(is_number, cells)) > 0.9 * len(cells):
                problem = self.parser.problem(dressed[0])
                warn(f"{sheet.label(column)} is passed through as text, since {problem}")
                break

    def _stored(self, path: str, memory: Memory) -> Store | None:
        """None if a column has proved to be text, or to be worked out from the others."""
        if not self.columns:
            raise InputError(f"{self.head.name} has no columns of numbers; see --delimiter")
        counts, problems = np.zeros((2, len(self.columns)), int), dict[int, str]()

        derived: dict[int, str] = {}
        asides, blanks = list[np.ndarray](), list[np.ndarray]()
        decimal = self.job.options.decimal
        times = None if self._time is None else Times(self.head, self._time, decimal)
        # The columns with a fraction in any line, even one that is not fitted, such as of means.
        self._fractional = np.zeros(len(self.columns), bool)

        def runs() -> Iterator[np.ndarray]:
            nonlocal times
            for chunk, parsed, values, aside, blank in self._judged():
                if all(earlier.all() for earlier in asides):
                    derived.update(derived_columns(values, ~np.isnan(values)))
                asides.append(aside)
                blanks.append(blank)
                try:
                    if times is not None:
                        times.read(chunk, aside)
                except InputError:
                    if self._is_time_asked:
                        raise
                    times = None
                self._fractional |= (np.floor(values) < values).any(axis=0)
                counts[:] += (~np.isnan(values)).sum(axis=0), parsed.bad.sum(axis=0)
                for j in {*np.flatnonzero(parsed.bad.any(axis=0)).tolist()} - problems.keys():
                    i, column = int(parsed.bad[:, j].argmax()), self.columns[j]
                    problem = self.parser.problem(chunk.columns[column][i])
                    problems[j] = f"{chunk.where(i)}: in {self.head.label(column)}, {problem}"
                yield np.where(aside[:, None], np.nan, values) if aside.any() else values

        self.job.summary.bad_lines = 0
        store = store_rows(runs(), path, self.head.name, memory)
        if not self.typed and (text := counts[1] > counts[0]).any():
            self._texts.update(np.array(self.columns)[text].tolist())
            self.columns = np.array(self.columns)[~text].tolist()
            return None
        for j, what in list(derived.items())[:1]:
            label = self.head.label(self.columns.pop(j))
            warn(f"{label} is passed through, as it is the {what} of the other values in its row")
            return None
        for problem in list(problems.values())[:1]:
            if not self.job.options.skip_bad_lines:
                raise InputError(
                    f"{problem}. --keep passes a column through, and --skip-bad-lines such cells"
                )
            warn(f"left {counted(int(counts[1].sum()), 'cell')} alone; the first: {problem}")
        self.aside = np.concatenate(asides)
        if times is not None and self._time is not None:
            self.times, self.time_name = times.numbers(), self.label(self._time)
        self.is_bare = self.head.untyped and len(self.columns) == self.head.width
        if self.is_bare:
            self.aside &= ~_rows_of_gaps(np.concatenate(blanks), store)
        return store

    def _parsed(self, sheet: Sheet) -> Iterator[tuple[Chunk, Parsed, np.ndarray]]:
        """Each chunk with its numbers, which are NaN where it has none."""
        # A column late in the file may be the first to show the decimal mark.
        self.parser: ValueParser = getattr(self, "parser", None) or ValueParser(
            self.job, sheet.name, sheet.delimiter
        )
        # Each cell of a sample is a Python object, and a wide table's has a great many.
        sheet.sample.clear()
        for chunk in sheet.chunks(range(sheet.width)):
            parsed = _parse_cells(self.parser, Columns(chunk.columns.__getitem__, self.columns))
            values = np.where(parsed.empty | parsed.bad, np.nan, parsed.values)
            yield chunk, parsed, values.astype(np.float64, copy=False)

    def _judged(self) -> Iterator[tuple[Chunk, Parsed, np.ndarray, np.ndarray, np.ndarray]]:
        """Also which lines are not records of the table, and which of those are blank."""
        with self.sheet() as sheet:
            margins = Margins(sheet, self.job)
            for chunk, parsed, values in self._parsed(sheet):
                observed, blank = ~np.isnan(values), np.zeros(len(values), bool)
                labels = None if self.named is None else chunk.columns[self.named]
                labels = plain(labels) if labels is not None and is_text(labels.type) else None
                aside = margins.in_table(chunk, labels, values, observed)
                # Spreadsheets save spacing and footnotes as records with no numbers.
                if sheet.untyped and not observed.any(axis=1).all():
                    blank = blank_lines(chunk, observed)
                    aside |= blank if labels is None else blank | closing_notes(labels, observed)
                yield chunk, parsed, values, aside, blank

    def runs(self) -> Iterator[Part]:
        top = 0
        with self.sheet() as sheet:
            for chunk, parsed, values in self._parsed(sheet):
                aside, top = self.aside[top : top + len(values)], top + len(values)
                if len(aside) < len(values):
                    break
                gaps = parsed.empty & ~aside[:, None]
                for at in pieces(len(values), len(chunk.columns), _RUN):
                    yield Part(_sliced(chunk.columns, at), values[at], gaps[at])
        if top != len(self.aside):
            raise BigrankError(f"{self.head.name} changed while it was being read")

    def place_of(self, axis: int, position: int) -> str:
        if axis == COLS:
            return self.head.label(self.columns[position])
        with self.sheet() as sheet:
            for chunk in sheet.chunks(range(sheet.width)):
                if position < len(chunk.columns[0]):
                    break
                position -= len(chunk.columns[0])
            return chunk.where(position)

    def labels(self, axis: int) -> Sequence[Any]:
        return list(map(self.label, self.columns)) if axis == COLS else super().labels(axis)

    def coordinate(self, axis: int) -> pa.Array | None:
        """The rows are evenly spaced, unless they are ordered by a column."""
        return self.col_ids() if axis == COLS else None

    def axis_of(self, ordered: Ordered) -> int:
        return AXES.get(ordered, ROWS)

    def label(self, column: int) -> str:
        return self.head.header[column] if self.head.header else str(column)

    def col_ids(self) -> pa.Array | None:
        return from_text([self.label(c) for c in self.columns]) if self.head.header else None

    def row_ids(self, part: Part) -> pa.Array | None:
        return None if self.named is None else plain(part.cells[self.named])

    def arrow(self, part: Part) -> pa.Table:
        cells = list(part.cells)
        for j, column in enumerate(self.columns):
            cells[column] = self.column(part, j)
        return pa.Table.from_arrays(cells, [self.label(c) for c in range(len(cells))])

    def column(self, part: Part, j: int) -> Any:
        """The j-th column of numbers, filled."""
        column = nullable(part.values[:, j])
        is_whole = self.layer.kind != STD and self.layer.whole[j] and not self._fractional[j]
        return column.cast(pa.int64()) if is_whole and self.is_exact else column

    @property
    def is_exact(self) -> bool:
        """Whether doubles hold all integers of the table's size."""
        return max(-self.store.min, self.store.max) < 2**53


def _rows_of_gaps(blank: np.ndarray, store: Store) -> np.ndarray:
    """With nothing but numbers, a blank line is a row of gaps, except below a dense table."""
    end = int(np.flatnonzero(store.counts(ROWS))[-1]) + 1
    if are_spacing(len(blank) - end, store.entries, (end, store.shape[1])):
        blank[end:] = False
    return blank


def _sliced(columns: Sequence[Any], rows: slice) -> Columns:
    return Columns(lambda column: columns[column][rows], range(len(columns)))


def _name_column(sheet: Sheet, job: Job) -> int | None:
    """The column that names the rows. Unlike `ingest`, a wrong guess here loses no cell."""
    options = job.options
    if options.row_column is not None:
        return find_column(sheet, options.row_column, "--row-column")
    first = min(options.skip_columns, sheet.width - 1)
    if options.row_names is not None:
        return first if options.row_names else None
    cells = sheet.cells(first)
    counts = len(cells) >= 5 and ascend(cells) and int(cells[-1]) - int(cells[0]) == len(cells) - 1
    is_text = not is_numeric(cells, options.markers)
    return first if is_text or counts or _is_id(sheet, first, job) else None


def _is_id(sheet: Sheet, column: int, job: Job) -> bool:
    """Whole numbers with leading zeros, or under a name such as `user_id` or `zip`."""
    options, cells = job.options, sheet.cells(column)
    present = [cell for cell in cells if not is_missing(cell, options.markers)]
    if column == options.skip_columns and options.row_names is False:
        return False
    if not present or not all(is_integer(cell.removesuffix(".0")) for cell in present):
        return False
    if any(re.match(r"0\d", cell) for cell in present):
        return True
    name = sheet.header[column] if sheet.header else "values"
    if names.is_code(name) or (names.is_time(name) and are_times(present)):
        return True
    # A column `sample` or `player` with gaps is likelier to be a count than an id.
    return names.is_label(name) and (len(present) == len(cells) or name.lower().endswith("id"))
