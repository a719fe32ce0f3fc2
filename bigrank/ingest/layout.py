"""Decides whether a sheet holds triples or a table, and which columns a table has."""

from dataclasses import replace

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.batches import quoted
from bigrank.ingest.cells import (
    BOOLEANS,
    are_distinct,
    are_values,
    ascend,
    is_fraction,
    is_integer,
    is_missing,
    is_number,
    is_numeric,
    is_word,
)
from bigrank.ingest.job import Job
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.sheets import Sheet, end_columns

FLAGS = ("--row-column", "--col-column", "--value-column")
# Without names to go by, more columns than this are no longer triples with a few extras.
_WIDEST_TRIPLES = 6


def layout_of(sheet: Sheet, job: Job) -> str:
    """The layout, "triples" or "table", or an error where the sheet could be either."""
    options = job.options
    if options.layout:
        return options.layout
    sheet = _without_weights(sheet, options)
    if options.row_names is not None:
        return "table"
    if any(column is not None for column in options.columns):
        return "triples"
    if job.summary.layout == "triples" and not sheet.header:
        return "triples"
    if not job.needs_values and sheet.width - options.skip_columns == 2:
        return "triples"
    if job.implicit and _is_binary_table(sheet, options):
        return "table"
    if _names_triples(sheet, job) or (job.implicit and _names_pairs(sheet, options)):
        return "triples"
    job.guessed = True
    layout = _layout_by_look(sheet, options)
    if job.implicit and layout == "triples" and _is_mostly_zeros(sheet, options):
        layout = None
    if layout is None:
        raise InputError(
            f"cannot tell whether {sheet.name} holds triples or a table ({sheet.outline()}). "
            "For a table give --layout table, with --missing and --skip-columns if it needs "
            "them; for triples give --layout triples, or --row-column, --col-column and "
            "--value-column"
        )
    return layout


def _without_weights(sheet: Sheet, options: ReadOptions) -> Sheet:
    """The look of a sheet's other columns."""
    if (at := sheet.weight) is None or at < options.skip_columns:
        return sheet
    header = sheet.header and [*sheet.header[:at], *sheet.header[at + 1 :]]
    sample = [[*record[:at], *record[at + 1 :]] for record in sheet.sample]
    time = sheet.time and sheet.time - (sheet.time > at)
    return replace(
        sheet, width=sheet.width - 1, header=header, sample=sample, time=time, weight=None
    )


def _names_triples(sheet: Sheet, job: Job) -> bool:
    """Whether the header names triples. A table may have a column `score` or `sample` too."""
    options, header = job.options, sheet.header or []
    rows, cols, values = names.candidates(
        [""] * options.skip_columns + header[options.skip_columns :]
    )
    certain = bool(values) and names.is_certain(header[values[0]])
    if rows and cols and certain:
        return True
    if rows and cols and (values or not job.values or len(header) <= _WIDEST_TRIPLES):
        ids = [rows[0], cols[0]]
    elif values and (rows or cols) and len(free := unclaimed(sheet, options, [])) <= 3:
        ids, job.guessed = [column for column in free if column != values[0]], not certain
    else:
        return False
    return not any(are_values(sheet.cells(column), 2) for column in ids)


def _names_pairs(sheet: Sheet, options: ReadOptions) -> bool:
    """Whether two columns are named as ids, and one as a row or column. In a log they have gaps."""
    header = (sheet.header or [])[options.skip_columns :]
    ids = [
        name
        for column, name in list(enumerate(header, options.skip_columns))[:100]
        if (names.is_label(name) or names.is_code(name))
        and not names.is_index(name)
        and not any(map(is_fraction, sheet.cells(column)))
    ]
    return len(ids) > 1 and names.roles_named(ids) > (len(header) > 2 * _WIDEST_TRIPLES)


def _are_binary(cells: list[str], options: ReadOptions) -> bool:
    binary = ("0", "1", "0.0", "1.0", *BOOLEANS)
    return all(cell.lower() in binary or is_missing(cell, options.markers) for cell in set(cells))


def _is_binary_table(sheet: Sheet, options: ReadOptions) -> bool:
    """Whether all columns but the first hold only zeros, ones and gaps."""
    start = options.skip_columns + 1
    cells = [cell for record in sheet.sample for cell in record[start:]]
    if not cells or not _are_binary(cells, options):
        return False
    narrow = sheet.width - start < 4
    # In a log that is sorted by its columns, the first lines all have the id 0 or 1.
    return not narrow or (
        not names.candidates(sheet.header or [])[names.COL]
        and sheet.cells(start) != sorted(sheet.cells(start))
    )


def _is_mostly_zeros(sheet: Sheet, options: ReadOptions) -> bool:
    """Whether what would be ids and values may as well be a table of counts."""
    columns = [sheet.cells(c) for c in range(options.skip_columns + 1, sheet.width)]
    return all(4 * cells.count("0") > len(cells) > 4 for cells in columns)


def _layout_by_look(sheet: Sheet, options: ReadOptions) -> str | None:
    start, markers = options.skip_columns, options.markers
    width = sheet.width - start
    if width < 3:
        pairs = width == 2 and not any(map(is_fraction, sheet.cells(start + 1)))
        return "triples" if pairs or width < 2 else None
    if width > _WIDEST_TRIPLES and not sheet.untyped and not sheet.header:
        return "table"
    first, second, third = (sheet.cells(start + c) for c in range(3))
    header = (sheet.header or [])[start:]
    numeric = all(is_numeric(sheet.cells(c), markers) for c in range(start + 1, sheet.width)[:100])
    named = len(set(first)) >= 0.9 * len(first) and bool(header or not is_numeric(first))
    # NA is an id, unless there is another sign of a table.
    marked = any(map(is_missing, third)) or (named and bool(header))
    second_is_values = are_values(second, 1 if named and header else 2, marked)
    narrow, has_value = width <= _WIDEST_TRIPLES, bool(names.candidates(header)[names.VALUE])
    if header and names.is_index(header[0]):
        if (
            narrow
            and width > 3
            and ascend(first)
            and not (second_is_values or are_values(third, 1))
        ):
            # An index before triples looks just like the row names of a table of integers.
            return None if numeric and not has_value else "triples"
        return "table"
    if len(header) > 4 and all(map(is_number, header[-3:])):
        return "table"
    if second_is_values:
        return "table" if named or (numeric and are_values(first, 1, marked)) else None
    if are_values(first, 2, marked and any(map(is_missing, third))):
        return None
    if header and width > 3 and numeric and are_distinct(first):
        if narrow and any(map(names.is_time, header[1:])):
            return "triples"
        # A record number before triples, or the row names of a table?
        telling = names.roles_named([name for name in header[1:] if len(name) > 1])
        doubtful = narrow and (telling or names.is_time(header[0])) and not are_values(third, 1)
        return None if doubtful or len(first) == 1 else "table"
    return "triples" if narrow else None


def find_column(sheet: Sheet, wanted: str | int, flag: str) -> int:
    """The column with this name, or else with this number counted from 1."""
    text, header = str(wanted).strip(), sheet.header or []
    for form in (str, str.casefold, names.simple):
        found = [c for c, name in enumerate(header) if name and form(name) == form(text)]
        if len(found) > 1:
            raise InputError(f"{sheet.name} has several columns {quoted(text)}; give a number")
        if found:
            return found[0]
    if is_integer(text) and 1 <= int(text) <= sheet.width:
        return int(text) - 1
    raise InputError(
        f"{flag}: {sheet.name} has no column {quoted(text)} ({sheet.outline()}); "
        f"give a name, or a number from 1 to {sheet.width}"
    )


def unclaimed(sheet: Sheet, options: ReadOptions, taken: list[int | None]) -> list[int]:
    """The columns that could still have a role. An index or a time is the last choice."""
    free = [c for c in range(options.skip_columns, sheet.width) if c not in (*taken, sheet.weight)]
    header, extras = sheet.header, [[sheet.time]]
    for is_extra in (names.is_index, names.is_time):
        extras.append([c for c in free if header and is_extra(header[c])])
    for extra in map(set, extras):
        rest = [c for c in free if c not in extra]
        if len(rest) >= taken.count(None) and len(rest) >= 3 - len(taken):
            free = rest
    return free


def table_columns(sheet: Sheet, job: Job) -> tuple[int | None, list[int]]:
    """A table's column of row names, if it has one, and its columns of values."""
    options = job.options
    named = name_column(sheet, options)
    columns = [c for c in range(options.skip_columns, sheet.width) if c != named]
    ends = end_columns(columns) if sheet.header else []
    texts = [c for c in ends if _is_prose(sheet.cells(c), options.markers)]
    if len(texts) < len(columns):
        columns = [c for c in columns if c not in texts]
        if texts and named is None and options.row_names is None and not options.skip_columns:
            named = next((c for c in texts if are_distinct(sheet.cells(c))), None)
        if left := [sheet.label(c) for c in texts if c != named]:
            job.warn(f"{sheet.name}: columns of text are left out: {', '.join(left)}", "text")
    if not columns:
        raise InputError(f"{sheet.name} has no columns of values; see --delimiter")
    return named, columns


def _is_prose(cells: list[str], markers: tuple[str, ...]) -> bool:
    """Whether a column has only words: more than a few bad cells, and not garbled numbers."""
    present = [cell for cell in cells if not is_missing(cell, markers)]
    return len(present) > 2 and all(is_word(cell) and cell[0].isalpha() for cell in present)


def name_column(sheet: Sheet, options: ReadOptions) -> int | None:
    """The column of a table that holds the row names, if there is one."""
    if options.row_column is not None:
        return find_column(sheet, options.row_column, "--row-column")
    start = options.skip_columns
    if start >= sheet.width:
        raise InputError(f"--skip-columns {start} leaves none of the columns of {sheet.name}")
    if options.row_names is not None:
        return start if options.row_names else None
    cells = sheet.cells(start)
    if options.implicit and len(cells) > 2 and _are_binary(cells, options):
        return None
    if not is_numeric(cells, options.markers):
        return start
    if sheet.header and names.is_label(sheet.header[start]):
        return start if "" not in cells or names.is_index(sheet.header[start]) else None
    if start or not are_distinct(cells) or not all(map(is_integer, cells)):
        return None
    if any(len(cell) > 1 and cell.startswith("0") for cell in cells):
        return start
    if not sheet.untyped or (not sheet.header and (len(cells) < 5 or not ascend(cells))):
        return None
    if sheet.header and names.is_time(sheet.header[start]):
        return start
    if ascend(cells) and (len(cells) >= 5 or all(map(is_number, (sheet.header or [])[1:]))):
        return start
    raise InputError(
        f"{sheet.name}: the distinct integers in {sheet.label(start)} could be the names of "
        "the rows or values; give --row-names or --no-row-names"
    )
