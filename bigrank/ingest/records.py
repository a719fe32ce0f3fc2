"""Reads entries from a sheet, as triples or as a table."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.arrow import from_numpy, from_text
from bigrank.ingest.batches import Batch, Cursor, Grid, TimedBatch, counted, quoted
from bigrank.ingest.cells import as_floats, is_integer
from bigrank.ingest.columns import end_to_end
from bigrank.ingest.ids import IdParser, InteractionIdParser
from bigrank.ingest.interactions import entry_columns
from bigrank.ingest.job import Job
from bigrank.ingest.layout import layout_of, table_columns
from bigrank.ingest.margins import Margins, are_spacing, blank_lines, closing_notes
from bigrank.ingest.odd_columns import doubt_columns
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.sheets import Chunk, Part, Sheet, reject
from bigrank.ingest.times import TimeParser, with_time
from bigrank.ingest.triples import ROLES, with_weight
from bigrank.ingest.values import Parsed, ValueParser
from bigrank.ingest.weights import WeightParser
from bigrank.store.weights import packed

_PLAIN_ID = re.compile("0|-?[1-9][0-9]*")
_PLAIN_VALUE = re.compile(r"-?[0-9]+(\.[0-9]+)?(e-[0-9]+)?")


def read_sheet(sheet: Sheet, job: Job) -> Iterator[Batch | Grid]:
    """The entries of a sheet in whichever layout it has."""
    if not sheet.sample:
        return
    sheet = with_weight(with_time(sheet, job), job)
    if layout_of(sheet, job) == "table":
        yield from _table(sheet, job)
    else:
        yield from read_triples(sheet, job, entry_columns(sheet, job))


def _id_parser(sheet: Sheet, job: Job, column: int, log: bool = False) -> IdParser:
    place = f"{sheet.label(column)} of {sheet.name}"
    if not sheet.untyped:
        return IdParser(job, place, None)
    return (InteractionIdParser if log else IdParser)(job, place, sheet.cells(column))


class Split(NamedTuple):
    """A sheet of triples with all decided about it, and the parts in which tasks read it."""

    sheet: Sheet
    columns: list[int]
    options: ReadOptions
    parts: list[Part]

    def read(self, part: Any, job: Job, cursor: Cursor, *partition: Any) -> Iterator[Batch]:
        job.options, chunks = self.options, partial(part, *partition, job, cursor)
        sheet = replace(self.sheet, chunks=chunks, numbers=self.sheet.numbers and chunks)
        return _parse_triples(sheet, job, self.columns, cursor)

    def finish(self, job: Job, cursor: Cursor) -> None:
        """The check that needs all parts to have been read."""
        _refuse_line_of_sizes(self.sheet, job, cursor.records)


def read_triples(sheet: Sheet, job: Job, columns: list[int]) -> Iterator[Any]:
    """The entries in the row, column and (if given) value columns, as `Batch` or `TimedBatch`.

    A job with a `piece_size` may get one `Split` instead.
    """
    sheet = with_weight(sheet, job)
    _begin_triples(sheet, job, columns)
    job.header = job.header or sheet.header
    if job.piece_size and sheet.parts and (parts := sheet.parts(job.piece_size)):
        frozen = replace(sheet, chunks=_in_parts, numbers=sheet.numbers and _in_parts, parts=None)
        yield Split(frozen, columns, job.options, parts)
        return
    yield from _parse_triples(sheet, job, columns, cursor := Cursor())
    _refuse_line_of_sizes(sheet, job, cursor.records)


def _in_parts(*_: Any) -> Iterator[Chunk]:
    raise RuntimeError("a sheet that has been split is read by its parts")


def _parse_triples(sheet: Sheet, job: Job, columns: list[int], cursor: Cursor) -> Iterator[Any]:
    row_ids, col_ids = (_id_parser(sheet, job, column, job.implicit) for column in columns[:2])
    margins = Margins(sheet, job)
    margins.rows = cursor.records
    # In a log of several kinds of events, only some kinds have a rating or a quantity.
    events = job.implicit and any(map(names.is_event, sheet.header or job.header or []))
    wanted = columns if sheet.weight is None else [*columns, sheet.weight]
    types = _plain_types(sheet, job, wanted)
    given = job, sheet.name, sheet.delimiter
    marks = [mark or ("." if pa.float64() in types else None) for mark in cursor.marks]
    numbers = ValueParser(*given, marks[0])
    weigher = None if sheet.weight is None else WeightParser(*given, marks[1])
    clock = TimeParser(sheet, job, wanted) if job.timing else None
    wanted = [*wanted, clock.column] if clock and clock.column not in wanted else wanted
    chunks = sheet.numbers(wanted, types) if sheet.numbers else sheet.chunks(wanted)
    ahead: list[Chunk] = []

    def is_last() -> bool:
        ahead.extend(islice(chunks, not ahead))
        return cursor.closes and not ahead

    while chunk := ahead.pop() if ahead else next(chunks, None):
        if weigher:
            chunk, weights = weigher.without_zeros(chunk, len(columns))
            if not len(weights.values):
                continue
        (rows, no_row), (cols, no_col) = row_ids(chunk.columns[0]), col_ids(chunk.columns[1])
        parsed = numbers(chunk.columns[2]) if len(columns) > 2 else None
        if parsed and events and parsed.empty.any():
            job.note("An event with no value counts as 1.")
            parsed = Parsed(
                np.where(parsed.empty, 1, parsed.values), np.zeros_like(parsed.bad), parsed.bad
            )
        if parsed and sheet.header and job.options.skip_bad_lines and parsed.bad.any():
            _refuse_other_header(sheet.header, chunk, parsed.bad)
        dropped = _unusable(job, chunk, no_row, no_col, parsed, numbers)
        ones = np.ones(len(dropped), np.float32) if job.implicit else None
        values = parsed.values if parsed else ones
        if job.values:
            dropped = dropped | margins.among_triples(chunk, rows, cols, dropped, is_last)
        if weigher and values is not None:
            dropped = weigher.unusable(chunk, len(columns), weights, dropped)
            values = packed(values, weights.values)
        if clock:
            times, dropped = clock(chunk, wanted.index(clock.column), dropped)
        if dropped.any():
            keep = from_numpy(~dropped)
            rows, cols = rows.filter(keep), cols.filter(keep)
            values = None if values is None else values[~dropped]
        cursor.records += len(dropped)
        batch = Batch(row_ids.settled(rows), col_ids.settled(cols), values)
        yield TimedBatch(*batch, times) if clock else batch
    cursor.marks = [numbers.decimal, weigher.decimal if weigher else None]


def _plain_types(sheet: Sheet, job: Job, columns: list[int]) -> list[pa.DataType]:
    """The columns' types, if a text starts with integer ids and plain numbers; or else none."""
    ids = [cell for column in columns[:2] for cell in sheet.cells(column)]
    if not sheet.numbers or not all(map(_PLAIN_ID.fullmatch, ids)):
        return []
    numbers = [sheet.cells(column) for column in columns[2:]]
    fractions = [not all(map(is_integer, cells)) for cells in numbers]
    types = [pa.float64() if fraction else pa.int64() for fraction in (False, False, *fractions)]
    if not any(fractions):
        return types
    # Beside semicolons, a point may separate thousands.
    decimal = job.options.decimal or ("," if sheet.delimiter == ";" else ".")
    plain = all(_PLAIN_VALUE.fullmatch(cell) for cells in numbers for cell in cells)
    return types if plain and decimal == "." else []


def _begin_triples(sheet: Sheet, job: Job, columns: list[int]) -> None:
    labels = [sheet.label(column) for column in columns]
    if job.implicit and job.summary.file_count and len(labels) != len(job.summary.columns):
        job.refuse_mixture(sheet.name, labels)
    if job.header and sheet.header:
        known = {names.simple(name) for name in job.header}
        used = [sheet.header[column] for column in columns]
        if names.roles_named(used) < len(used) and not known.issuperset(map(names.simple, used)):
            job.refuse_mixture(sheet.name, labels)
        if sorted(labels) == sorted(job.summary.columns) and labels != job.summary.columns:
            job.refuse_mixture(sheet.name, labels)
    weights = None if sheet.weight is None else sheet.label(sheet.weight)
    if sheet.weight in columns:
        raise InputError(
            f"{sheet.name}: {weights} cannot hold both the weights (--weight-column) and the "
            f"{ROLES[columns.index(sheet.weight)]}"
        )
    job.begin(sheet.name, sheet.format, "triples", labels, weights=weights)


def _refuse_line_of_sizes(sheet: Sheet, job: Job, count: int) -> None:
    """Many programs write "rows columns entries" above triples, where it looks like an entry."""
    if sheet.header or not sheet.untyped or sheet.width != 3 or job.options.header is False:
        return
    if count < 10 or not sheet.sample or not all(map(is_integer, sheet.sample[0])):
        return
    sizes = [int(cell) for cell in sheet.sample[0]]
    if count - 1 not in sizes:
        return
    sizes.remove(count - 1)
    largest = sorted(max(as_floats(sheet.cells(c)[1:]), default=0) for c in (0, 1))
    if all(size >= most for size, most in zip(sorted(sizes), largest, strict=True)):
        raise InputError(
            f"{sheet.name}: the first line, {quoted(' '.join(sheet.sample[0]))}, could be the "
            "numbers of rows, columns and entries; give --header to leave it out, or --no-header"
        )


def _refuse_other_header(header: list[str], chunk: Chunk, bad: np.ndarray) -> None:
    """Skipping a header with the columns in another order would misread all that follows."""
    known = {names.simple(name) for name in header} - {""}
    for i in np.flatnonzero(bad)[:1000].tolist():
        if all(names.simple(str(column[i])) in known for column in chunk.columns):
            raise InputError(f"{chunk.where(i)}: a second, different header; give each file apart")


def _unusable(
    job: Job,
    chunk: Chunk,
    no_row: np.ndarray,
    no_col: np.ndarray,
    parsed: Parsed | None,
    numbers: ValueParser,
) -> np.ndarray:
    """Reject the bad records and count the empty ones. Returns both."""
    nameless = no_row | no_col
    if job.implicit:
        # Logs have visits by nobody known, and events that concern no item.
        job.summary.anonymous += int(nameless.sum())
        if parsed is None:
            return nameless
        reject(job, chunk, parsed.bad & ~nameless, lambda i: numbers.problem(chunk.columns[2][i]))
        job.summary.empty_values += int((parsed.empty & ~nameless).sum())
        return nameless | parsed.empty | parsed.bad
    if parsed is None:
        reject(job, chunk, nameless, lambda i: _no_id(chunk, no_row, i))
        return nameless
    dropped = nameless | parsed.empty | parsed.bad
    if dropped.any():

        def problem(i: int) -> str:
            return _no_id(chunk, no_row, i) if nameless[i] else numbers.problem(chunk.columns[2][i])

        bad = (nameless | parsed.bad) & ~(no_row & no_col & parsed.empty)
        reject(job, chunk, bad, problem)
        job.summary.empty_values += int((dropped & ~bad).sum())
        job.nameless += int((bad & nameless).sum())
    return dropped


def _no_id(chunk: Chunk, no_row: np.ndarray, i: int) -> str:
    cells = ", ".join(quoted(column[i]) for column in chunk.columns)
    return f"the {'row' if no_row[i] else 'column'} id is empty in {cells}"


def _table(sheet: Sheet, job: Job) -> Iterator[Grid]:
    named, columns = table_columns(sheet, job)
    labels = [
        "their positions" if named is None else sheet.label(named),
        "the header" if sheet.header else "their positions",
        "the cells",
    ]
    job.begin(sheet.name, sheet.format, "table", labels, (named is not None, bool(sheet.header)))
    col_ids = _column_ids(sheet, job, columns)
    numbers = ValueParser(job, sheet.name, sheet.delimiter)
    row_ids = None if named is None else _id_parser(sheet, job, named)
    margins, end = Margins(sheet, job), 0
    for chunk in sheet.chunks(columns if named is None else [*columns, named]):
        parsed = _parse_cells(numbers, chunk.columns[: len(columns)])
        bad = np.asarray(parsed.bad.any(axis=1))

        def problem(i: int, chunk: Chunk = chunk, parsed: Parsed = parsed) -> str:
            j = int(parsed.bad[i].argmax())
            return f"in {sheet.label(columns[j])}, {numbers.problem(chunk.columns[j][i])}"

        reject(job, chunk, bad, problem)
        observed = ~parsed.empty & ~bad[:, None]
        if not margins.rows:
            doubt_columns(sheet, job, columns, parsed.values, observed)
        if row_ids is None:
            # A skipped line keeps its place, so that later positions stay right.
            first = job.stack(sheet.name, len(bad), len(columns))
            ids, values = from_numpy(np.arange(first, first + len(bad))), parsed.values
            written = np.flatnonzero(~blank_lines(chunk, observed) if sheet.untyped else ~bad)
            end = first + int(written[-1]) + 1 if len(written) else end
            observed &= ~margins.in_table(chunk, None, values, observed)[:, None]
        else:
            ids, blank = row_ids(chunk.columns[-1])
            aside = margins.in_table(chunk, ids, parsed.values, observed)
            reject(job, chunk, blank & observed.any(axis=1) & ~aside, _no_name)
            keep = ~(bad | blank | aside | closing_notes(ids, observed))
            ids = row_ids.settled(ids.filter(from_numpy(keep)))
            values, observed = parsed.values[keep], observed[keep]
        job.summary.empty_values += int(parsed.empty.sum())
        job.lines += len(bad)
        observed = job.among_cells(values, observed)
        rows, cols = np.nonzero(observed)
        yield Grid(ids, col_ids, rows, cols, values[observed])
    # Spreadsheets save empty lines below a table. In a sparse one, or in a part, they are rows.
    lines, alone = job.shape[0] - end, sheet.untyped and job.found == 1
    if alone and are_spacing(lines, job.summary.entries, (end, len(columns))):
        job.note(f"Left out {counted(lines, 'empty line')} below the table.")
        job.shape = (end, job.shape[1])


def _no_name(_: int) -> str:
    return "the row has no name (--skip-columns 1 numbers the rows instead)"


def _column_ids(sheet: Sheet, job: Job, columns: list[int]) -> pa.Array:
    if not sheet.header:
        job.declare(sheet.name, 0, len(columns))
        return from_numpy(np.arange(len(columns)))
    labels = [sheet.header[column] or f"column {column + 1}" for column in columns]
    if len(labels) > 1 == len(set(labels)):
        raise InputError(
            f"{sheet.name}: every column is named {quoted(labels[0])}; if the header has several "
            "lines, leave out the first with --skip-lines, or else give --no-header"
        )
    parser = IdParser(job, f"the header of {sheet.name}", labels)
    return parser.settled(parser(from_text(labels))[0])


def _parse_cells(numbers: ValueParser, columns: Sequence[Any]) -> Parsed:
    """Parse columns into rows x columns, in one call if they are of one type."""
    kinds = {getattr(column, "type", None) for column in columns}
    if len(kinds) == 1 and None not in kinds and not pa.types.is_dictionary(columns[0].type):
        parsed = numbers(end_to_end(columns))
        return Parsed(*(part.reshape(len(columns), -1).T for part in parsed))
    each = [numbers(column) for column in columns]
    return Parsed(*(np.stack(parts, axis=1) for parts in zip(*each, strict=True)))
