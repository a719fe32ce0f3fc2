"""What single cells look like. Detection uses these tests on a sample."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import pairwise

MISSING = ("", "na", "n/a", "nan", "-nan", "null", "none", "?", "#n/a", "<na>", "\\n")
BOOLEANS = ("false", "true")

_NUMBER = re.compile(
    r"[+\-\u2212]?(?:(?:\d+(?:[.,' \xa0\u202f\u2019]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?"
    r"|inf|infinity)",
    re.IGNORECASE,
)
_INTEGER = re.compile(r"-?[0-9]{1,30}")
_CODE = re.compile(r"[0-9]{8,}(?:\.0)?")
_WHOLE = re.compile(r"-?[0-9]+(?:[.,]0*)?")
# Such as 2020-01-31 and 31.1.20, or a month such as 2020-01 and 2020Q1, with any time after it.
_DATE = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|[12]\d{3}-?[-QMW]\d\d?)(?:[ T].*)?"
)
_TIME = re.compile(
    # Unix times from 1995 to 2033, in seconds to nanoseconds; and 20200131, perhaps with hours.
    rf"{_DATE}|(?:[89]|1\d)\d{{8}}(?:\d{{3}}){{0,3}}(?:\.\d+)?"
    r"|(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01])(?:\d\d){0,3}(?:\.0)?"
)
# A value, then what statistical offices put after it: 6.1 e, 6.1*, 6.1 (p), 6.1 [a].
FLAGGED = r"^(.*[\d:.-])(?:\s*[*†‡]+|\s*[(\[][A-Za-z]{1,3}[)\]]|\s+[a-z]{1,3}|[eprEPR])$"
# These letters multiply the number, and so cannot be dropped.
SCALED = r"(?i:.*\d\s*(?:k|m|mn|mm|mio|bn|tn))"


def is_missing(cell: str, markers: Collection[str] = ()) -> bool:
    return cell.lower() in MISSING or cell in markers


def is_number(cell: str) -> bool:
    return len(cell) < 400 and _NUMBER.fullmatch(cell) is not None


def is_word(cell: str, markers: Collection[str] = ()) -> bool:
    """Neither a number nor a mark for a missing one."""
    return not is_number(cell) and not is_missing(cell, markers)


def unflagged(cell: str) -> str:
    """A cell without the flag after its value."""
    plain = cell[-1:] in "0123456789" or re.fullmatch(SCALED, cell)
    return cell if plain else re.sub(FLAGGED, r"\1", cell)


def is_flagged(cell: str) -> bool:
    return not is_number(cell) and is_number(unflagged(cell))


def is_integer(cell: str) -> bool:
    return _INTEGER.fullmatch(cell) is not None


def is_fraction(cell: str) -> bool:
    """A number that is not whole, and so hardly an id."""
    if _WHOLE.fullmatch(cell) or not is_number(cell):
        return False
    try:
        return not float(cell.replace(",", ".")).is_integer()
    except ValueError:
        return True


def as_floats(cells: Iterable[str]) -> list[float]:
    """The cells that are plain, finite numbers."""
    numbers = []
    for cell in cells:
        with suppress(ValueError):
            numbers.append(float(cell.replace(",", ".")))
    return [number for number in numbers if math.isfinite(number)]


def is_numeric(cells: Iterable[str], markers: Collection[str] = ()) -> bool:
    """Whether a column holds numbers, allowing for gaps and for some bad cells."""
    present = [cell for cell in cells if not is_missing(cell, markers)]
    return 2 * sum(map(is_number, present)) >= len(present)


def are_distinct(cells: Sequence[str]) -> bool:
    return "" not in cells and len(set(cells)) == len(cells)


def ascend(cells: Sequence[str]) -> bool:
    """Whether the cells are integers that rise strictly."""
    return all(map(is_integer, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))


def are_times(cells: Sequence[str]) -> bool:
    """Whether the cells, gaps aside, are dates or Unix times."""
    if not all(_TIME.fullmatch(cell) or is_missing(cell) for cell in cells):
        return False
    return sum(not is_missing(cell) for cell in cells) > 2


def are_codes(cells: Sequence[str]) -> bool:
    """Whether the cells, gaps aside, are long integers of one length, as ISBNs are."""
    if not all(_CODE.fullmatch(cell) or is_missing(cell) for cell in cells):
        return False
    present = [cell.removesuffix(".0") for cell in cells if not is_missing(cell)]
    # Amounts of that size are mostly round, and codes are not.
    rounded = sum(cell.endswith("00") for cell in present)
    return len(set(map(len, present))) == 1 and len(present) > max(4, 2 * rounded)


def are_values(cells: list[str], least_gaps: int, marked: bool = False) -> bool:
    """Numbers with fractions or gaps among them are not ids. With `marked`, NA is a gap too."""
    if sum(map(is_word, cells)) > 0.1 * len(cells):
        return False
    gaps = sum(is_missing(cell) if marked else cell in ("", "nan", "NaN") for cell in cells)
    return any(map(is_fraction, cells)) or (gaps >= least_gaps and gaps > 0.02 * len(cells))
