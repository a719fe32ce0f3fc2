"""Decides whether a sheet holds triples or a table, and which column is which."""

from dataclasses import replace

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.batches import Job, quoted
from bigrank.ingest.cells import (
    are_distinct,
    ascend,
    is_fraction,
    is_integer,
    is_missing,
    is_number,
    is_numeric,
    is_word,
)
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.sheets import Sheet

FLAGS = ("--row-column", "--col-column", "--value-column")
_ROLES = ("row ids", "column ids", "values")
# Without names to go by, more columns than this are no longer triples with a few extras.
_WIDEST_TRIPLES = 6


def layout_of(sheet: Sheet, job: Job) -> str:
    """The layout, "triples" or "table", or an error where the sheet could be either."""
    options = job.options
    if options.layout:
        return options.layout
    if options.row_names is not None:
        return "table"
    if any(column is not None for column in options.columns):
        return "triples"
    if job.summary.layout == "triples" and not sheet.header:
        return "triples"
    if not job.values and sheet.width - options.skip_columns == 2:
        return "triples"
    if _names_triples(sheet, job):
        return "triples"
    job.guessed = True
    layout = _layout_by_look(sheet, options)
    if layout is None:
        raise InputError(
            f"cannot tell whether {sheet.name} holds triples or a table ({_outline(sheet)}). "
            "For a table give --layout table, with --missing and --skip-columns if it needs "
            "them; for triples give --layout triples, or --row-column, --col-column and "
            "--value-column"
        )
    return layout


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
    elif values and (rows or cols) and len(free := _unclaimed(sheet, options, [])) <= 3:
        ids, job.guessed = [column for column in free if column != values[0]], not certain
    else:
        return False
    return not any(_are_values(sheet.cells(column), 2) for column in ids)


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
    second_is_values = _are_values(second, 1 if named and header else 2, marked)
    narrow, has_value = width <= _WIDEST_TRIPLES, bool(names.candidates(header)[names.VALUE])
    if header and names.is_index(header[0]):
        if (
            narrow
            and width > 3
            and ascend(first)
            and not (second_is_values or _are_values(third, 1))
        ):
            # An index before triples looks just like the row names of a table of integers.
            return None if numeric and not has_value else "triples"
        return "table"
    if len(header) > 4 and all(map(is_number, header[-3:])):
        return "table"
    if second_is_values:
        return "table" if named or (numeric and _are_values(first, 1, marked)) else None
    if _are_values(first, 2, marked and any(map(is_missing, third))):
        return None
    if header and width > 3 and numeric and are_distinct(first):
        if narrow and any(map(names.is_time, header[1:])):
            return "triples"
        # A record number before triples, or the row names of a table?
        telling = names.roles_named([name for name in header[1:] if len(name) > 1])
        doubtful = narrow and (telling or names.is_time(header[0])) and not _are_values(third, 1)
        return None if doubtful or len(first) == 1 else "table"
    return "triples" if narrow else None


def _are_values(cells: list[str], least_gaps: int, marked: bool = False) -> bool:
    """Numbers with fractions or gaps among them are not ids. With `marked`, NA is a gap too."""
    if sum(map(is_word, cells)) > 0.1 * len(cells):
        return False
    gaps = sum(is_missing(cell) if marked else cell in ("", "nan", "NaN") for cell in cells)
    return any(map(is_fraction, cells)) or (gaps >= least_gaps and gaps > 0.02 * len(cells))


def _outline(sheet: Sheet) -> str:
    cells = sheet.header or (sheet.sample[0] if sheet.sample else [])
    shown = ", ".join(quoted(cell, 30) for cell in cells[:12]) + (", ..." if cells[12:] else "")
    return f"its columns are {shown}" if sheet.header else f"it starts with {shown}"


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
        f"{flag}: {sheet.name} has no column {quoted(text)} ({_outline(sheet)}); "
        f"give a name, or a number from 1 to {sheet.width}"
    )


def triple_columns(sheet: Sheet, job: Job) -> list[int]:
    """The row, the column and, if it is wanted, the value column."""
    options = job.options
    if not sheet.header and job.header and len(job.header) == sheet.width:
        sheet = replace(sheet, header=job.header)
    chosen = [
        None if wanted is None else find_column(sheet, wanted, flag)
        for wanted, flag in zip(options.columns[: 3 if job.values else 2], FLAGS, strict=False)
    ]
    given = [column for column in chosen if column is not None]
    if len(set(given)) < len(given):
        raise InputError(f"{', '.join(FLAGS)} must name different columns")
    header = ["" if c < options.skip_columns else n for c, n in enumerate(sheet.header or [])]
    fitting = names.candidates(header)
    if not all(fitting[role] or chosen[role] is not None for role in (names.ROW, names.COL)):
        named = fitting[names.VALUE]
        if len(named) == 1 and not _names_values(sheet, options, named[0], chosen):
            named.clear()
    for role, column in enumerate(chosen):
        free = [c for c in fitting[role] if c not in given]
        if column is None and len(free) == 1:
            chosen[role] = free[0]
        elif column is None and free and len(header) > 3:
            raise _undecided(sheet, role, free)
    if not job.values:
        chosen += fitting[names.VALUE][:1] if sheet.width > 2 else []
    return _fill_by_position(sheet, options, chosen)[: 3 if job.values else 2]


def _names_values(
    sheet: Sheet, options: ReadOptions, column: int, chosen: list[int | None]
) -> bool:
    """Whether to trust a name for values where ids lack names: `drug,target,affinity` misleads."""
    free = _unclaimed(sheet, options, [])
    if not names.is_vague((sheet.header or [])[column]) or column not in free[:2] or not free[2:]:
        return True
    cells, later = sheet.cells(column), sheet.cells(free[2])
    if not is_numeric(cells, options.markers) or len(chosen) < 3:
        return False
    if _are_values(cells, 2) or not is_numeric(later, options.markers) or chosen[2] is not None:
        return True
    if _are_values(later, 2):
        return False
    raise _undecided(sheet, names.VALUE, [column, free[2]])


def _unclaimed(sheet: Sheet, options: ReadOptions, taken: list[int | None]) -> list[int]:
    """The columns that could still have a role. An index or a time is the last choice."""
    free = [c for c in range(options.skip_columns, sheet.width) if c not in taken]
    if not sheet.header:
        return free
    header = sheet.header
    for is_extra in (names.is_index, names.is_time):
        rest = [c for c in free if not is_extra(header[c])]
        if len(rest) >= taken.count(None) and len(rest) >= 3 - len(taken):
            free = rest
    return free


def _fill_by_position(sheet: Sheet, options: ReadOptions, chosen: list[int | None]) -> list[int]:
    free = _unclaimed(sheet, options, chosen)
    open_roles = [role for role, column in enumerate(chosen) if column is None]
    header = sheet.header or [""] * sheet.width
    if names.VALUE in open_roles and len(open_roles) == 1:
        free = [c for c in free if not names.is_time(header[c]) and not names.is_index(header[c])]
        free = [c for c in free if is_numeric(sheet.cells(c), options.markers)] or free[:1]
    elif (value := chosen[names.VALUE :][:1]) and value[0] is not None:
        # A time after the value is when the entry was made. Before it, it may be an axis.
        free = [c for c in free if c < value[0] or not names.is_time(header[c])]
    if len(free) < len(open_roles):
        raise InputError(
            f"{sheet.name} has no column for the {_ROLES[open_roles[len(free)]]} "
            f"({_outline(sheet)}). Triples need {len(chosen)} columns; see --delimiter, "
            f"{FLAGS[open_roles[len(free)]]} and --layout table"
        )
    if sheet.header and 0 < len(open_roles) < min(len(chosen), len(free)):
        # The names settle some roles, so the order of the rest is only safe if it is the usual one.
        usual = sorted([c for c in chosen if c is not None] + free)[: len(chosen)]
        in_order = all(c in (None, usual[role]) for role, c in enumerate(chosen))
        if not in_order or open_roles == [names.VALUE]:
            raise _undecided(sheet, open_roles[0], free)
    rest = iter(free)
    return [next(rest) if column is None else column for column in chosen]


def _undecided(sheet: Sheet, role: int, columns: list[int]) -> InputError:
    choices = " or ".join(sheet.label(column) for column in columns[:8])
    return InputError(
        f"{sheet.name}: the {_ROLES[role]} could be {choices}; choose with {FLAGS[role]}"
    )


def table_columns(sheet: Sheet, job: Job) -> tuple[int | None, list[int]]:
    """A table's column of row names, if it has one, and its columns of values."""
    options = job.options
    named = name_column(sheet, options)
    columns = [c for c in range(options.skip_columns, sheet.width) if c != named]
    ends = sorted({*columns[:50], *columns[-50:]}) if sheet.header else []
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
