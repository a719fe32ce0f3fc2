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
_WHOLE = re.compile(r"-?[0-9]+(?:[.,]0*)?")


def is_missing(cell: str, markers: Collection[str] = ()) -> bool:
    return cell.lower() in MISSING or cell in markers


def is_number(cell: str) -> bool:
    return len(cell) < 400 and _NUMBER.fullmatch(cell) is not None


def is_word(cell: str, markers: Collection[str] = ()) -> bool:
    """Neither a number nor a mark for a missing one."""
    return not is_number(cell) and not is_missing(cell, markers)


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
