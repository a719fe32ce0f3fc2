"""Other spellings of an axis's ids, to try for an id that is not found as it is spelled.

A time has many spellings. Stores and models of bigrank 0.1 also have decimals with all their
zeros, bytes as they print, and periods and durations as the numbers that pandas holds for them.
"""

import ast
import datetime
import re
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from bigrank.store.id_buffers import are_true
from bigrank.store.id_sources import IdSource, held
from bigrank.store.spelling import CONTROL, each, spelling

Key = Callable[[str], str | None]

_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?)(?:\.(\d+?)0*)?(Z|[+-]\d\d:?\d\d(?::\d\d)?)?"
)
_CLOCK = re.compile(r"(\d\d:\d\d:\d\d)(?:\.(\d*?)0*)?")
_NUMBER = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:E-\d\d?)?")
_BYTES = re.compile(r"""b'(?:[ -&(-\[\]-~]|\\[\\'nrt]|\\x[0-9a-f]{2})*'|b"[ !#-\[\]-~]*\"""")
_DURATION = re.compile(r"(-?\d+) days \+?(\d\d):(\d\d):(\d\d(?:\.\d+)?)")


class Aliases(NamedTuple):
    """A key for each id of an axis, and the rival ways to make such keys of the ids asked for.

    Without `keys`, the ids are their own. Only ids that match the RE2 `pattern` are worth trying.
    """

    keys: IdSource | None
    pattern: str
    readings: list[Key]


def integer_aliases() -> Aliases:
    """Integers may count periods or durations, in a unit that was not kept."""
    periods = [partial(_ordinal, unit=unit) for unit in "hms"]
    durations = [partial(_ticks, digits=digits) for digits in (9, 6, 3, 0)]
    return Aliases(None, r"^\d{4}(Q\d|-\d\d)($|-)| days ", [*periods, *durations])


def aliases_of(
    sample: list[str], pieces: Callable[[], Iterator[list[str | None]]], ordinals: bool
) -> Aliases | None:
    """The aliases of an axis of text ids, if a `sample` of its first is of a kind that has any.

    `pieces` goes through all the ids, with None for a vacant position.
    """

    def keys(key: Key) -> IdSource:
        import pyarrow as pa

        parts = [each(ids, lambda one: None if one is None else key(one)) for ids in pieces()]
        both = pa.concat_arrays(parts)
        return held(both, are_true(both.is_null()).nonzero()[0])

    if not sample:
        return None
    if _time(sample[0]):
        return Aliases(keys(_time), r"^\d\d(\d\d-|:)", [_time])
    if all(re.fullmatch(r"-?\d+", one) for one in sample):
        return integer_aliases() if ordinals else None
    if _BYTES.fullmatch(sample[0]) or any(re.search(CONTROL, one) for one in sample):
        return Aliases(keys(_bytes), "", [str])
    if set(sample) <= {"True", "False"}:
        return Aliases(keys(str.lower), "", [str])
    if all(map(_NUMBER.fullmatch, sample)) and _are_numbers(chain.from_iterable(pieces())):
        return Aliases(keys(_number), r"^-?\d", [_single])
    return None


def _are_numbers(ids: Iterable[str | None]) -> bool:
    """Whether ids were printed from floats or decimals. Typed 1.1 and 1.10 are two codes."""
    scales, padded = set(), False
    for one in filter(_NUMBER.fullmatch, filter(None, ids)):
        scales.add(Decimal(one).as_tuple().exponent)
        padded = padded or bool(re.search(r"\.\d+0$", one))
    return len(scales - {0}) == 1 or not padded


def _time(text: str) -> str | None:
    """One spelling for each ISO time. One with a zone is given in UTC."""
    if clock := _CLOCK.fullmatch(text):
        return f"{clock[1]}.{clock[2] or ''}"
    if not (match := _TIME.fullmatch(text)):
        return None
    try:
        time = datetime.datetime.fromisoformat(match[1] + (match[3] or ""))
        time = time.astimezone(datetime.UTC) if time.tzinfo else time
    except (ValueError, OverflowError):  # A climate model's year may have a 30th of February.
        return text.removesuffix(" 00:00:00")
    return f"{time}.{(match[2] or '').rstrip('0')}"


def _number(text: str) -> str | None:
    return _single(spelling(Decimal(text)) or "") if _NUMBER.fullmatch(text) else None


def _single(text: str) -> str | None:
    """A float32 that Python has widened, such as 0.10000000149011612, as it prints itself."""
    if not re.fullmatch(r"-?\d{1,7}\.\d+", text) or float(np.float32(text)) != float(text):
        return text
    return spelling(np.float32(text))


def _bytes(text: str) -> str | None:
    return spelling(ast.literal_eval(text) if _BYTES.fullmatch(text) else text.encode())


def _ordinal(text: str, unit: str) -> str | None:
    """The number of a period since the start of 1970. One within a day is counted in `unit`."""
    if quarter := re.fullmatch(r"(\d{4})Q([1-4])", text):
        return str(4 * (int(quarter[1]) - 1970) + int(quarter[2]) - 1)
    if not re.fullmatch(r"\d{4}-\d\d(-\d\d( [\d:]+|/[\d-]{10})?)?", text):
        return None
    try:
        time = np.datetime64(text.rpartition("/")[2])
    except ValueError:
        return None
    count = int((time.astype(f"M8[{unit}]") if " " in text else time).astype(np.int64))
    return str((count + 4) // 7 if "/" in text else count)


def _ticks(text: str, digits: int) -> str | None:
    """A duration in the unit that has this many decimals of a second."""
    if not (match := _DURATION.fullmatch(text)):
        return None
    days, hours, minutes, seconds = map(Decimal, match.groups())
    return spelling((((24 * days + hours) * 60 + minutes) * 60 + seconds).scaleb(digits))
