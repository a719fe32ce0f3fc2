"""Reads entries from a sheet, as triples or as a table."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.arrow import from_numpy, from_text
from bigrank.ingest.batches import Batch, Grid, Job, quoted
from bigrank.ingest.cells import BOOLEANS, as_floats, is_integer, is_word
from bigrank.ingest.ids import IdParser
from bigrank.ingest.layout import layout_of, table_columns, triple_columns
from bigrank.ingest.sheets import Chunk, Sheet, reject
from bigrank.ingest.values import Parsed, ValueParser

_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "average", "mean")
# Seconds or milliseconds, from 1995 to 2033.
_UNIX_TIME = r"(?:[89]|1[0-9])[0-9]{8}(?:[0-9]{3})?"


def read_sheet(sheet: Sheet, job: Job) -> Iterator[Batch | Grid]:
    """The entries of a sheet in whichever layout it has."""
    if not sheet.sample:
        return
    if layout_of(sheet, job) == "table":
        yield from _table(sheet, job)
    else:
        yield from read_triples(sheet, job, triple_columns(sheet, job))


def _id_parser(sheet: Sheet, job: Job, column: int) -> IdParser:
    sample = sheet.cells(column) if sheet.untyped else None
    return IdParser(job, f"{sheet.label(column)} of {sheet.name}", sample)


def read_triples(sheet: Sheet, job: Job, columns: list[int]) -> Iterator[Batch]:
    """The entries in the row, column and (if given) value columns."""
    _begin_triples(sheet, job, columns)
    row_ids, col_ids = (_id_parser(sheet, job, column) for column in columns[:2])
    count, last = 0, []
    types = _plain_types(sheet, job, columns)
    numbers = ValueParser(job, sheet.name, sheet.delimiter, "." if pa.float64() in types else None)
    for chunk in sheet.numbers(columns, types) if sheet.numbers else sheet.chunks(columns):
        (rows, no_row), (cols, no_col) = row_ids(chunk.columns[0]), col_ids(chunk.columns[1])
        parsed = numbers(chunk.columns[2]) if job.values else None
        if parsed and sheet.header and job.options.skip_bad_lines and parsed.bad.any():
            _refuse_other_header(sheet.header, chunk, parsed.bad)
        dropped = _unusable(job, chunk, no_row, no_col, parsed, numbers)
        values = parsed.values if parsed else None
        if dropped.any():
            keep = from_numpy(~dropped)
            rows, cols = rows.filter(keep), cols.filter(keep)
            values = None if values is None else values[~dropped]
        count, last = count + len(dropped), rows[-1:].to_pylist()
        yield Batch(row_ids.settled(rows), col_ids.settled(cols), values)
    _refuse_line_of_sizes(sheet, job, count)
    _doubt_totals(sheet, job, last)
    job.header = job.header or sheet.header


def _plain_types(sheet: Sheet, job: Job, columns: list[int]) -> list[pa.DataType]:
    """The columns' types, if a text starts with integer ids and plain values; or else none."""
    ids = [cell for column in columns[:2] for cell in sheet.cells(column)]
    if not sheet.numbers or not all(re.fullmatch("0|-?[1-9][0-9]*", cell) for cell in ids):
        return []
    values = sheet.cells(columns[2]) if job.values else []
    if all(map(is_integer, values)):
        return [pa.int64()] * len(columns)
    # Beside semicolons, a point may separate thousands.
    decimal = job.options.decimal or ("," if sheet.delimiter == ";" else ".")
    plain = all(re.fullmatch(r"-?[0-9]+(\.[0-9]+)?(e-[0-9]+)?", cell) for cell in values)
    return [pa.int64(), pa.int64(), pa.float64()] if plain and decimal == "." else []


def _begin_triples(sheet: Sheet, job: Job, columns: list[int]) -> None:
    labels = [sheet.label(column) for column in columns]
    if job.header and sheet.header:
        known = {names.simple(name) for name in job.header}
        used = [sheet.header[column] for column in columns]
        if names.roles_named(used) < len(used) and not known.issuperset(map(names.simple, used)):
            job.refuse_mixture(sheet.name, labels)
        if sorted(labels) == sorted(job.summary.columns) and labels != job.summary.columns:
            job.refuse_mixture(sheet.name, labels)
    job.begin(sheet.name, sheet.format, "triples", labels)
    if sheet.untyped and job.values and job.options.value_column is None:
        _doubt_values(sheet, job, columns[2])


def _doubt_values(sheet: Sheet, job: Job, column: int) -> None:
    """Refuse a guess at the value column that its cells belie, if there is another column."""
    cells, markers = sheet.cells(column), job.options.markers
    if sheet.width - job.options.skip_columns < 4 or len(cells) < 3:
        return
    words = all(is_word(cell, markers) and cell.lower() not in BOOLEANS for cell in cells)
    unnamed = not sheet.header and not job.header
    if words or (unnamed and all(re.fullmatch(_UNIX_TIME, cell) for cell in cells)):
        raise InputError(
            f"{sheet.name}: {sheet.label(column)} would be the values, but holds "
            f"{'text' if words else 'what looks like times,'} such as {quoted(cells[0])}; "
            "name the column of values with --value-column"
        )
    if not sheet.header:
        _doubt_split_decimals(sheet, job, column)


def _doubt_split_decimals(sheet: Sheet, job: Job, column: int) -> None:
    """With commas for both purposes, 1,2,3,5 is the value 3.5."""
    if sheet.delimiter == "," and column == sheet.width - 2:
        digits = set(sheet.cells(column + 1))
        if "5" in digits and digits <= {"0", "5"} and all(map(is_integer, sheet.cells(column))):
            job.warn(
                f"{sheet.name}: the last column looks like the decimals of the values, but is not "
                "read; write them with a decimal point, or confirm with --value-column",
                "split decimals",
            )


def _refuse_line_of_sizes(sheet: Sheet, job: Job, count: int) -> None:
    """Many programs write "rows columns entries" above triples, where it looks like an entry."""
    if sheet.header or not sheet.untyped or sheet.width != 3 or job.options.header is False:
        return
    if count < 10 or not sheet.sample or sheet.sample[0][2] != str(count - 1):
        return
    columns = [as_floats(sheet.cells(column)) for column in range(3)]
    if all(map(is_integer, sheet.sample[0])) and all(c[0] == max(c) for c in columns):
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
    for chunk in sheet.chunks(columns if named is None else [*columns, named]):
        parsed = _parse_cells(numbers, chunk.columns[: len(columns)])
        bad = np.asarray(parsed.bad.any(axis=1))

        def problem(i: int, chunk: Chunk = chunk, parsed: Parsed = parsed) -> str:
            j = int(parsed.bad[i].argmax())
            return f"in {sheet.label(columns[j])}, {numbers.problem(chunk.columns[j][i])}"

        reject(job, chunk, bad, problem)
        if row_ids is None:
            # A skipped line keeps its place, so that later positions stay right.
            first = job.stack(sheet.name, len(bad), len(columns))
            ids = from_numpy(np.arange(first, first + len(bad)))
            values, observed = parsed.values, ~parsed.empty & ~bad[:, None]
        else:
            ids, blank = row_ids(chunk.columns[-1])
            reject(job, chunk, blank & ~bad & ~parsed.empty.all(axis=1), _no_name)
            keep = ~(bad | blank)
            ids = row_ids.settled(ids.filter(from_numpy(keep)))
            values, observed = parsed.values[keep], ~parsed.empty[keep]
            _doubt_totals(sheet, job, ids[-1:].to_pylist())
        job.summary.empty_values += int(parsed.empty.sum())
        rows, cols = np.nonzero(observed)
        yield Grid(ids, col_ids, rows, cols, values[observed])


def _no_name(_: int) -> str:
    return "the row has no name (--no-row-names reads the first column as values)"


def _doubt_totals(sheet: Sheet, job: Job, last: list[Any]) -> None:
    if last and names.simple(str(last[0])) in _TOTALS:
        job.warn(f"{sheet.name}: {quoted(last[0])} is read as data; remove it if it is not", "sum")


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
    _doubt_totals(sheet, job, labels[-1:])
    parser = IdParser(job, f"the header of {sheet.name}", labels)
    return parser.settled(parser(from_text(labels))[0])


def _parse_cells(numbers: ValueParser, columns: list[Any]) -> Parsed:
    """Parse columns into rows x columns, in one call if they are of one type."""
    kinds = {getattr(column, "type", None) for column in columns}
    if len(kinds) == 1 and None not in kinds and not pa.types.is_dictionary(columns[0].type):
        parsed = numbers(pa.concat_arrays(columns))
        return Parsed(*(part.reshape(len(columns), -1).T for part in parsed))
    each = [numbers(column) for column in columns]
    return Parsed(*(np.stack(parts, axis=1) for parts in zip(*each, strict=True)))
