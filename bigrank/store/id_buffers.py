"""Ids between Arrow and NumPy, through buffers: Arrow's own conversions import pandas."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pyarrow as pa

# Some ids: an int64 NumPy array, or an Arrow array of large strings.
Values = Any


def as_arrow(values: Values) -> pa.Array:
    import pyarrow as pa

    if not isinstance(values, np.ndarray):
        return values
    data = pa.py_buffer(np.ascontiguousarray(values, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(values), [None, data])


def integers_of(array: pa.Array) -> np.ndarray:
    """An integer array as int64. A null gives an arbitrary number."""
    dtype = np.dtype(str(array.type))
    data = np.frombuffer(
        array.buffers()[1] or b"", dtype, len(array), array.offset * dtype.itemsize
    )
    return data.astype(np.int64, copy=False)


def are_true(array: pa.Array) -> np.ndarray:
    """A boolean array, in which a null is false."""
    bits = np.unpackbits(np.frombuffer(array.buffers()[1] or b"", np.uint8), bitorder="little")
    flags = bits[array.offset : array.offset + len(array)].view(bool)
    return flags & are_true(array.is_valid()) if array.null_count else flags


def text_parts(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The offsets, from 0, and the bytes of large strings."""
    _, offsets, data = text.buffers()
    ends = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
    return ends - ends[0], np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]


def text_of(offsets: np.ndarray, utf8: np.ndarray) -> pa.Array:
    """The inverse of `text_parts`. It checks nothing."""
    import pyarrow as pa

    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(utf8)]
    return pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)


def with_nulls(array: pa.Array, nulls: np.ndarray) -> pa.Array:
    """The array, which is not a slice of another, with nulls where these flags are set."""
    import pyarrow as pa

    valid = pa.py_buffer(np.packbits(~nulls, bitorder="little"))
    return pa.Array.from_buffers(array.type, len(array), [valid, *array.buffers()[1:]])


def taken(values: Values, positions: np.ndarray) -> Values:
    return values.take(positions if isinstance(values, np.ndarray) else as_arrow(positions))


def are_equal(some: Values, others: Values) -> np.ndarray:
    """For each pair of ids of one type, whether they are the same. A null equals nothing."""
    if isinstance(some, np.ndarray):
        return some == others
    if not some.null_count and some.equals(others):
        return np.ones(len(some), bool)
    import pyarrow.compute as pc

    return are_true(pc.equal(some, others))
