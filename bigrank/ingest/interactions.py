"""The columns of interactions: two of ids, and one of values only where that is plain."""

import re
from statistics import median

from bigrank.ingest import names
from bigrank.ingest.batches import quoted
from bigrank.ingest.cells import (
    BOOLEANS,
    are_codes,
    are_times,
    as_floats,
    is_fraction,
    is_missing,
    is_number,
)
from bigrank.ingest.job import Job
from bigrank.ingest.sheets import Sheet
from bigrank.ingest.triples import (
    doubt_ids,
    given_columns,
    no_column,
    triple_columns,
    undecided,
    with_known_header,
    with_weight,
)

# As the column of values, this says that there is none.
NO_VALUES = "none"
_MILLIONS = re.compile(r"\d{1,3}(?:\D\d{3}){2,}")
_LIST = re.compile(r"\[.*,.*\]|[^\s,;|]*\d(?:(?:[,;|] ?| )[^\s,;|]*\d){2,}")


def entry_columns(sheet: Sheet, job: Job) -> list[int]:
    """The row and the column column, and that of the values if they are to be read."""
    sheet = with_weight(with_known_header(sheet, job), job)
    if not job.implicit:
        return triple_columns(sheet, job)
    wanted = job.options.columns
    known = map(names.simple, sheet.header or [])
    ones = wanted[names.VALUE] == NO_VALUES and NO_VALUES not in known
    given = given_columns(sheet, wanted[: 2 if ones else 3])
    free = [
        c for c in range(job.options.skip_columns, sheet.width) if c not in (*given, sheet.weight)
    ]
    columns, guessed = _id_columns(sheet, given[:2], free)
    spare = [c for c in free if c not in (*columns, sheet.time)]
    if not ones:
        value = given[names.VALUE]
        columns += _value_column(sheet, job, columns, spare) if value is None else [value]
    if not job.header:
        rivals = [c for c in spare if c not in columns and _may_be_ids(sheet, c)]
        doubt_ids(sheet, job, guessed, [*columns, max(columns)], rivals)
    _doubt_lists(sheet, job, columns[names.COL])
    return columns


def _doubt_lists(sheet: Sheet, job: Job, column: int) -> None:
    """A basket or a history is often saved in one cell."""
    cells = sheet.cells(column)
    lists = [cell for cell in cells if _LIST.fullmatch(cell[:1000])]
    if 3 * len(lists) > len(cells):
        job.warn(
            f"{sheet.name}: {sheet.label(column)} seems to hold lists, such as {quoted(lists[0])}, "
            "but each cell is read as one id; write one line for each interaction",
            "lists",
        )


def _name(sheet: Sheet, column: int) -> str:
    return sheet.header[column] if sheet.header else ""


def _id_columns(
    sheet: Sheet, given: list[int | None], free: list[int]
) -> tuple[list[int], dict[int, int]]:
    """The columns of the ids, and by axis those of them that only their position chose."""
    fitting = names.candidates([n if c in free else "" for c, n in enumerate(sheet.header or [])])
    chosen = list(given)
    for role in (names.ROW, names.COL):
        if chosen[role] is None and len(fitting[role]) == 1:
            chosen[role] = fitting[role][0]
        elif chosen[role] is None and fitting[role] and len(free) > 2:
            raise undecided(sheet, role, fitting[role])
    open_roles = [role for role, column in enumerate(chosen) if column is None]
    free = [c for c in free if c not in chosen]
    if len(free) < len(open_roles):
        raise no_column(sheet, open_roles[len(free)], 2)
    tests = [_may_be_ids, _is_named_as_ids] if open_roles else []
    for is_likelier in tests:
        likelier = [c for c in free if is_likelier(sheet, c)]
        free = likelier if len(likelier) >= len(open_roles) else free
    if sheet.header and len(open_roles) == 1 < len(free):
        raise undecided(sheet, open_roles[0], free)
    guessed = dict(zip(open_roles, free, strict=False))
    return [guessed[role] if c is None else c for role, c in enumerate(chosen)], guessed


def _may_be_ids(sheet: Sheet, column: int) -> bool:
    name, cells = _name(sheet, column), sheet.cells(column)
    if column == sheet.time:
        return False
    if _is_named_as_ids(sheet, column):
        return True
    other = names.is_period(name) or names.is_count(name) or names.is_event(name)
    if other or (sheet.header and names.is_index(name)) or any(map(is_fraction, cells)):
        return False
    # Ten digits, as ISBNs have, may look like a Unix time; but ids come again sooner than times.
    numbers = all(map(is_number, cells))
    return not are_times(cells) or (numbers and column < 2 and not _rise(as_floats(cells)))


def _is_named_as_ids(sheet: Sheet, column: int) -> bool:
    name = _name(sheet, column)
    return not names.is_index(name) and (names.is_label(name) or names.is_code(name))


def _value_column(sheet: Sheet, job: Job, ids: list[int], spare: list[int]) -> list[int]:
    """The column that plainly holds counts or ratings, if there is one."""
    numeric = [c for c in spare if _holds_amounts(sheet, job, c)]
    narrow = len(spare) <= 2
    named = [c for c in numeric if names.is_count(_name(sheet, c), narrow)]
    if len(named) > 1:
        best = names.candidates([_name(sheet, c) for c in named])[names.VALUE]
        if len(best) != 1:
            raise undecided(sheet, names.VALUE, named)
        return [named[best[0]]]
    if named:
        return named
    numeric = [c for c in numeric if not _are_times_or_ids(sheet.cells(c))]
    third = max(ids) + 1 + (sheet.weight == max(ids) + 1)
    unnamed = third in numeric and _name(sheet, third) in ("", str(third))
    if unnamed and narrow and not _are_prices(sheet.cells(third)):
        return [third]
    _tell_of_unread(sheet, job, numeric)
    return []


def _holds_amounts(sheet: Sheet, job: Job, column: int) -> bool:
    """Whether a column has numbers, and neither its name nor its cells make them times or ids."""
    name = _name(sheet, column)
    cells = [cell for cell in sheet.cells(column) if not is_missing(cell, job.options.markers)]
    if sheet.header and (names.is_label(name) or names.is_code(name) or names.is_period(name)):
        return False
    if not cells:
        return names.is_count(name)
    # A flag or a unit after the numbers is for the parser to explain.
    numbers = sum(
        is_number(cell) or cell.lower() in BOOLEANS or (names.is_count(name) and cell[0].isdigit())
        for cell in cells
    )
    return 2 * numbers > len(cells) and not are_times(cells)


def _rise(numbers: list[float]) -> bool:
    return numbers == sorted(numbers) and 2 * len(set(numbers)) > len(numbers)


def _are_times_or_ids(cells: list[str]) -> bool:
    """Counts and ratings are mostly small, and come again. Times and serial numbers do not."""
    numbers = as_floats(
        re.sub(r"\D", "", cell) if _MILLIONS.fullmatch(cell) else cell for cell in cells
    )
    if not numbers:
        return False
    # Years, months such as 202001, and a spreadsheet's days since 1900.
    dates = min(numbers) >= 1900 and max(numbers) <= 1.5 * min(numbers)
    serial = len(numbers) >= 20 and _rise(numbers)
    return dates or serial or median(numbers) >= 10**6 or are_codes(cells)


def _are_prices(cells: list[str]) -> bool:
    cents = [cell[-2:] for cell in cells if cell[-3:-2] in (".", ",")]
    return 4 * sum(cent in ("99", "95", "49") for cent in cents) > len(cells)


def _tell_of_unread(sheet: Sheet, job: Job, numeric: list[int]) -> None:
    if not numeric:
        return
    unread = ", ".join(map(sheet.label, numeric[:5]))
    job.note(f"The numbers in {unread} are not read; --value-column names the values.", "unread")
    answers = {cell.lower() for cell in sheet.cells(numeric[0])}
    if len(numeric) == 1 and answers in ({"0", "1"}, {"-1", "1"}, {*BOOLEANS}):
        job.warn(
            f"{sheet.name}: every line counts as an interaction, but {unread} may say which lines "
            f"are; if so, name it with --value-column, and if not, give --value-column {NO_VALUES}",
            "answers",
        )
