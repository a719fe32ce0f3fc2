"""Decides which columns hold the rows, the columns and the values, and checks each guess."""

from collections.abc import Sequence
from dataclasses import replace

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.batches import quoted
from bigrank.ingest.cells import (
    BOOLEANS,
    are_codes,
    are_times,
    are_values,
    ascend,
    is_fraction,
    is_integer,
    is_missing,
    is_numeric,
    is_word,
)
from bigrank.ingest.job import Job
from bigrank.ingest.layout import FLAGS, find_column, unclaimed
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.sheets import Sheet

ROLES = ("row ids", "column ids", "values")
IMPLICIT = "For interactions such as clicks or purchases, give --implicit (implicit=True in Python)"


def with_known_header(sheet: Sheet, job: Job) -> Sheet:
    """A later part without a header has that of the first."""
    follows = not sheet.header and job.header and len(job.header) == sheet.width
    return replace(sheet, header=job.header) if follows else sheet


def with_weight(sheet: Sheet, job: Job) -> Sheet:
    """The sheet, knowing the column that the user named for the weights."""
    if (wanted := job.options.weight_column) is None:
        return sheet
    column = find_column(with_known_header(sheet, job), wanted, "--weight-column")
    return replace(sheet, weight=column)


def given_columns(sheet: Sheet, wanted: Sequence[str | int | None]) -> list[int | None]:
    """The columns that the user chose, and None for each role that is open."""
    chosen = [
        None if column is None else find_column(sheet, column, flag)
        for column, flag in zip(wanted, FLAGS, strict=False)
    ]
    given = [column for column in chosen if column is not None]
    if len(set(given)) < len(given):
        raise InputError(f"{', '.join(FLAGS)} must name different columns")
    return chosen


def triple_columns(sheet: Sheet, job: Job) -> list[int]:
    """The row, the column and, if it is wanted, the value column."""
    options = job.options
    chosen = given_columns(sheet, options.columns[: 3 if job.values else 2])
    given = [column for column in chosen if column is not None]
    header = [
        "" if c < options.skip_columns or c == sheet.weight else name
        for c, name in enumerate(sheet.header or [])
    ]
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
            raise undecided(sheet, role, free)
    if not job.values:
        chosen += fitting[names.VALUE][:1] if sheet.width > 2 else []
    columns = _fill_by_position(sheet, options, chosen)[: 3 if job.values else 2]
    # Later parts are held to the header of the first.
    if job.values and not job.header:
        read = [*columns, sheet.time, sheet.weight]
        spare = [c for c in range(options.skip_columns, sheet.width) if c not in read]
        doubt_ids(sheet, job, {a: columns[a] for a in (0, 1) if chosen[a] is None}, columns, spare)
        if options.value_column is None:
            _doubt_values(sheet, job, columns[names.VALUE], spare)
    return columns


def _names_values(
    sheet: Sheet, options: ReadOptions, column: int, chosen: list[int | None]
) -> bool:
    """Whether to trust a name for values where ids lack names: `drug,target,affinity` misleads."""
    free = unclaimed(sheet, options, [])
    if not names.is_vague((sheet.header or [])[column]) or column not in free[:2] or not free[2:]:
        return True
    cells, later = sheet.cells(column), sheet.cells(free[2])
    if not is_numeric(cells, options.markers) or len(chosen) < 3:
        return False
    if are_values(cells, 2) or not is_numeric(later, options.markers) or chosen[2] is not None:
        return True
    if are_values(later, 2):
        return False
    raise undecided(sheet, names.VALUE, [column, free[2]])


def _fill_by_position(sheet: Sheet, options: ReadOptions, chosen: list[int | None]) -> list[int]:
    free = unclaimed(sheet, options, chosen)
    open_roles = [role for role, column in enumerate(chosen) if column is None]
    if open_roles == [names.VALUE]:
        if not (free := [c for c in free if not _instead_of_values(sheet, options, c)]):
            raise _no_values(sheet, options, chosen)
    elif sheet.header and (value := chosen[names.VALUE :][:1]) and value[0] is not None:
        # A time after the value is when the entry was made. Before it, it may be an axis.
        free = [c for c in free if c < value[0] or not names.is_time(sheet.header[c])]
    if len(free) < len(open_roles):
        if (role := open_roles[len(free)]) == names.VALUE:
            raise _no_values(sheet, options, [*chosen, *free])
        raise no_column(sheet, role, len(chosen))
    if sheet.header and 0 < len(open_roles) < min(len(chosen), len(free)):
        # The names settle some roles, so the order of the rest is only safe if it is the usual one.
        usual = sorted([c for c in chosen if c is not None] + free)[: len(chosen)]
        in_order = all(c in (None, usual[role]) for role, c in enumerate(chosen))
        if not in_order or open_roles == [names.VALUE]:
            raise undecided(sheet, open_roles[0], free)
    rest = iter(free)
    return [next(rest) if column is None else column for column in chosen]


def no_column(sheet: Sheet, role: int, needed: int) -> InputError:
    return InputError(
        f"{sheet.name} has no column for the {ROLES[role]} ({sheet.outline()}). Triples need "
        f"{needed} columns; see --delimiter, {FLAGS[role]} and --layout table"
    )


def undecided(sheet: Sheet, role: int, columns: list[int]) -> InputError:
    choices = " or ".join(sheet.label(column) for column in columns[:8])
    return InputError(
        f"{sheet.name}: the {ROLES[role]} could be {choices}; choose with {FLAGS[role]}"
        + _weights_hint(sheet, columns)
    )


def _weights_hint(sheet: Sheet, columns: list[int]) -> str:
    """For a question about these columns, if one of them is named like weights."""
    named = [c for c in columns if sheet.header and names.is_weight(sheet.header[c])]
    if not named or sheet.weight is not None:
        return ""
    return f". To weigh the entries of a fit by {sheet.label(named[0])}, give --weight-column"


def _no_values(sheet: Sheet, options: ReadOptions, ids: list[int | None]) -> InputError:
    others = [c for c in range(options.skip_columns, sheet.width) if c not in ids][:8]
    held = [f"{sheet.label(c)} holds {_instead_of_values(sheet, options, c)}" for c in others]
    return InputError(
        f"{sheet.name} has no column for the values ({', '.join(held) or sheet.outline()}). "
        "Each pair needs a value, such as a rating or a count; if a column holds them after all, "
        f"name it with --value-column. {IMPLICIT}"
    )


def _instead_of_values(sheet: Sheet, options: ReadOptions, column: int) -> str | None:
    """What a column holds, by its name or its cells, if that cannot be the values."""
    name = sheet.header[column] if sheet.header else "values"
    cells = [cell for cell in sheet.cells(column) if not is_missing(cell, options.markers)]
    if column == sheet.weight:
        return "the weights"
    if column == sheet.time:
        return "times"
    if sheet.header and names.roles_named([name]) and not names.is_label(name):
        return None
    if names.is_period(name) or are_times(cells):
        return "times"
    if names.is_index(name) or (names.is_code(name) and not any(map(is_fraction, cells))):
        return "ids"
    # Words with digits are likelier to be values with a unit or a flag, which the parser explains.
    words = [cell for cell in cells if is_word(cell) and cell.lower() not in BOOLEANS]
    alone = sheet.width - options.skip_columns == 3 + (sheet.weight is not None)
    prose = not alone or (len(cells) > 2 and all(word[0].isalpha() for word in words))
    return "text" if 2 * len(words) > len(cells) and prose else None


def doubt_ids(
    sheet: Sheet, job: Job, guessed: dict[int, int], columns: list[int], spare: list[int]
) -> None:
    """Ids that only their position chose are suspect if another column could have their role."""
    # A time after the values is only when the entry was made.
    spare = [c for c in spare if c < columns[names.VALUE] or not are_times(sheet.cells(c))]
    spare = [c for c in spare if not (sheet.header and names.is_index(sheet.header[c]))]
    if not job.summary.file_count:
        job.guessed_ids, job.spare_columns = list(guessed), len(spare)
    for axis, column in guessed.items():
        timed = are_times(sheet.cells(column))
        late = column > columns[names.VALUE]
        if rivals := [c for c in spare if timed or (late and c < columns[names.VALUE])]:
            job.warn(
                f"{sheet.name}: {sheet.label(column)}{', which holds times,' * timed} is taken for "
                f"the {ROLES[axis]}, and {sheet.label(rivals[0])} is not read; choose or confirm "
                f"with {', '.join(FLAGS)}",
                "guessed ids",
            )


def _doubt_values(sheet: Sheet, job: Job, column: int, spare: list[int]) -> None:
    """Refuse a guess at the values that the column belies, and warn of one that has a rival."""
    options, label, cells = job.options, sheet.label(column), sheet.cells(column)
    if held := _instead_of_values(sheet, options, column):
        raise InputError(
            f"{sheet.name}: {label} would be the values, but holds {held}, such as "
            f"{quoted(max(cells, key=bool))}; name the column of values with --value-column. "
            + IMPLICIT
        )
    name = sheet.header[column] if sheet.header else ""
    named = bool(names.candidates([name])[names.VALUE])
    rivals = [
        c
        for c in spare
        if any(sheet.cells(c))
        and not _instead_of_values(sheet, options, c)
        and not (sheet.header and names.is_label(sheet.header[c]))
    ]
    # A weight is mostly that of another column's values, and other extras follow the values.
    weight = names.simple(name) == "weight"
    if weight and rivals and rivals[0] < column:
        raise undecided(sheet, names.VALUE, [*rivals, column])
    doubt = None
    if names.is_weak(name) and rivals and (weight or rivals[0] < column):
        doubt = f"they could be {sheet.label(rivals[0])}"
    elif not named and (are_codes(cells) or (len(cells) >= 20 and ascend(cells))):
        doubt = f"it looks like ids, such as {quoted(cells[-1])}"
    if doubt:
        job.warn(
            f"{sheet.name}: {label} is taken for the values, but {doubt}; choose or confirm with "
            f"--value-column{_weights_hint(sheet, [column, *rivals])}",
            "guessed values",
        )
    if sheet.untyped and not sheet.header:
        _doubt_split_decimals(sheet, job, column)


def _doubt_split_decimals(sheet: Sheet, job: Job, column: int) -> None:
    """With commas for both purposes, 1,2,3,5 is the value 3.5."""
    if sheet.delimiter == "," and column == sheet.width - 2 and sheet.weight != column + 1:
        digits = set(sheet.cells(column + 1))
        if "5" in digits and digits <= {"0", "5"} and all(map(is_integer, sheet.cells(column))):
            job.warn(
                f"{sheet.name}: the last column looks like the decimals of the values, but is not "
                "read; write them with a decimal point, or confirm with --value-column",
                "split decimals",
            )
