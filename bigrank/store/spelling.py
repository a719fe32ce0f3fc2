"""Ids that are neither integers nor text, as text: times, periods, decimals, UUIDs and bytes."""

from __future__ import annotations

import datetime
import re
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pyarrow as pa

CONTROL = r"[\x00-\x08\x0b\x0c\x0e-\x1f]"
_ZEROS = r"( 00:00:00)?(\.0+)?$"


def spelling(one: Any) -> str | None:
    """One id as text, or None if it is missing."""
    if isinstance(one, str):
        return one
    if one is None or type(one).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(one, float | np.floating):
        return None if np.isnan(one) else str(int(one) if float(one).is_integer() else one)
    if isinstance(one, bool | np.bool_):
        return str(one).lower()
    if isinstance(one, bytes):
        return _bytes(one)
    if isinstance(one, Decimal):
        text = f"{one:f}" if one else "0"
        return text.rstrip("0").rstrip(".") if "." in text else text
    if isinstance(one, np.datetime64):
        seconds = one.astype(np.promote_types(one.dtype, "M8[s]"))
        return None if np.isnat(one) else re.sub(_ZEROS, "", str(seconds).replace("T", " "))
    if isinstance(one, datetime.datetime):
        return str(one).removesuffix(" 00:00:00")
    if isinstance(one, datetime.timedelta | np.timedelta64):
        return _duration(one)
    return str(one)


def _bytes(one: bytes) -> str:
    """Text if the bytes are text; otherwise a UUID if they are 16, or else hexadecimal."""
    text = one.decode(errors="surrogateescape")
    if not re.search(f"{CONTROL}|[\udc80-\udcff]", text):
        return text
    return str(uuid.UUID(bytes=one)) if len(one) == 16 else f"0x{one.hex()}"


def _duration(one: Any) -> str | None:
    """As pandas prints it, whatever the unit."""
    span = one.to_timedelta64() if hasattr(one, "to_timedelta64") else np.timedelta64(one)
    if np.isnat(span):
        return None
    days, rest = divmod(span, np.timedelta64(1, "D"))
    clock = str(np.datetime64(0, "ns") + rest).partition("T")[2]
    return f"{days} days {'+' * int(days < 0)}{re.sub(r'[.]0+$|000$', '', clock)}"


def spelled(column: pa.Array) -> pa.Array:
    """A column of ids as large strings. Arrow raises if its type has no text."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind, types = column.type, pa.types
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name.startswith("pandas."):
            return each(column.to_pandas(), spelling)
        if kind.extension_name == "arrow.uuid":
            return each_distinct(column.storage, lambda one: str(uuid.UUID(bytes=one)))
        return spelled(column.storage)
    if is_binary(kind):
        column = column.cast(pa.large_binary())
        if pc.any(pc.match_substring_regex(column, rf"{CONTROL}|[\x80-\xff]")).as_py():
            return each_distinct(column, _bytes)
    if types.is_duration(kind):
        return each_distinct(
            column.cast(pa.int64()), lambda n: _duration(np.timedelta64(n, kind.unit))
        )
    text = column.cast(pa.large_string())
    if types.is_decimal(kind):
        if pc.any(pc.match_substring(text, "E")).as_py():
            return each_distinct(text, lambda one: spelling(Decimal(one)))
        return pc.replace_substring_regex(text, r"\.?0*$", "") if kind.scale > 0 else text
    if types.is_timestamp(kind) and kind.tz is None:
        # As pandas writes times in a CSV file.
        return pc.replace_substring_regex(text, _ZEROS, "")
    return text


def is_binary(kind: pa.DataType) -> bool:
    """Whether a type is any of Arrow's byte strings."""
    import pyarrow as pa

    variable = kind in (pa.binary(), pa.large_binary(), pa.binary_view())
    return variable or pa.types.is_fixed_size_binary(kind)


def each(ids: Any, spell: Callable[[Any], str | None]) -> pa.Array:
    """What `spell` gives for each id, as large strings. `pa.array` would import pandas."""
    import pyarrow as pa

    texts = list(map(spell, ids))
    cells = [(text or "").encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, cells)], dtype=np.int64)
    valid = np.packbits(np.array([text is not None for text in texts], bool), bitorder="little")
    buffers = [pa.py_buffer(part) for part in (valid, offsets, b"".join(cells))]
    return pa.Array.from_buffers(pa.large_string(), len(cells), buffers)


def each_distinct(column: pa.Array, spell: Callable[[Any], str | None]) -> pa.Array:
    """Like `each`, with one call for each distinct id that is not null."""
    encoded = column.dictionary_encode()
    return each(encoded.dictionary.to_pylist(), spell).take(encoded.indices)
