"""Ids in any container and of any type, as the integers or the text that an axis holds."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from bigrank.errors import InputError
from bigrank.store.id_buffers import Values, are_true, as_arrow, integers_of
from bigrank.store.spelling import each, spelled, spelling

if TYPE_CHECKING:
    import pyarrow as pa

_INT64_MAX = 2**63 - 1


def normalised(ids: Any) -> Values:
    """An int64 NumPy array if every id is such an integer, and otherwise Arrow text."""
    if isinstance(ids, str | bytes) or not hasattr(ids, "__iter__"):
        ids = [ids]
    if isinstance(ids, np.ndarray):
        ids = ids.ravel()
        if np.can_cast(ids.dtype, np.int64) and ids.dtype.kind != "b":
            return ids.astype(np.int64, copy=False)
    import pyarrow as pa

    array = _any_arrow(ids)
    if not len(array):
        return np.empty(0, np.int64)
    if pa.types.is_floating(array.type):
        return _from_floats(array.to_numpy(zero_copy_only=False))
    if pa.types.is_integer(array.type) and not array.null_count:
        integers = integers_of(array)
        if array.type != pa.uint64() or integers.min() >= 0:
            return integers
    return as_text(array)


def _from_floats(numbers: np.ndarray) -> Any:
    """pandas turns a column of integers into floats as soon as one is missing."""
    if np.all((np.abs(numbers) < np.float64(2**63)) & (numbers == np.trunc(numbers))):
        return numbers.astype(np.int64)
    return each(numbers, spelling)


def _any_arrow(ids: Any) -> pa.Array:
    import pyarrow as pa

    if hasattr(ids, "to_arrow"):
        ids = ids.to_arrow()
    if not isinstance(ids, pa.Array | pa.ChunkedArray):
        ids = _from_python(ids if hasattr(ids, "dtype") else list(ids))
    if isinstance(ids, pa.ChunkedArray):
        # Together, the parts may have more text than 32-bit offsets can hold.
        ids = (ids.cast(pa.large_string()) if ids.type == pa.string() else ids).combine_chunks()
    return ids.dictionary_decode() if pa.types.is_dictionary(ids.type) else ids


def _from_python(ids: Any) -> pa.Array | pa.ChunkedArray:
    """Arrow's guess at the type of Python objects rounds times, so they are spelled one by one."""
    import pyarrow as pa

    kind = getattr(getattr(ids, "dtype", None), "kind", "O")
    types = set(map(type, ids)) if kind == "O" else set()
    # Arrow's conversion would import pandas, which text does not need.
    if all(map(_is_plain, types)) and (types != {str} or "pandas" in sys.modules):
        with suppress(pa.ArrowException, OverflowError, TypeError):  # Huge integers, odd units.
            return pa.array(ids, from_pandas=True)
    return each(ids, spelling)


def _is_plain(kind: type) -> bool:
    plain = str | int | float | np.integer | np.float64 | None
    return issubclass(kind, plain) and not issubclass(kind, np.timedelta64)


def as_text(ids: Any) -> pa.Array:
    import pyarrow as pa

    array = as_arrow(ids)
    if array.type == pa.large_string():
        return array
    try:
        return spelled(array)
    except pa.ArrowException as error:
        raise InputError(f"ids must be integers or text, not {array.type}") from error


def parsed_integers(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The integers that are spelled exactly as Python prints them, and which those are."""
    import pyarrow as pa
    import pyarrow.compute as pc

    matches = pc.match_substring_regex(text, r"^(0|-?[1-9][0-9]{0,18})$")
    valid = are_true(matches)
    integers = np.zeros(len(text), np.int64)
    candidates = text.filter(matches)
    try:
        integers[valid] = integers_of(candidates.cast(pa.int64()))
    except pa.ArrowInvalid:  # Some have 19 digits and are beyond 64 bits.
        numbers = [int(one) for one in candidates.to_pylist()]
        fits = [-_INT64_MAX - 1 <= number <= _INT64_MAX for number in numbers]
        integers[valid] = [number * fit for number, fit in zip(numbers, fits, strict=True)]
        valid[np.flatnonzero(valid)] = fits
    return integers, valid
