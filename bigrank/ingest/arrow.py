"""To Arrow and back through buffers: `pa.array`, `pa.scalar` and `to_numpy` import pandas."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.store.spelling import is_binary, spelled

# The bytes of text that one `string` array can hold.
MOST_TEXT = 2**31 - 2


def from_numpy(values: np.ndarray) -> pa.Array:
    """A one-dimensional array of numbers or booleans."""
    if values.dtype == bool:
        bits = np.packbits(values, bitorder="little")
        return pa.Array.from_buffers(pa.bool_(), len(values), [None, pa.py_buffer(bits)])
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])


def from_bytes(cells: Sequence[bytes]) -> pa.Array:
    """A string array of cells in UTF-8."""
    offsets = np.zeros(len(cells) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, cells), np.int32, len(cells)), out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(cells))]
    return pa.Array.from_buffers(pa.string(), len(cells), buffers)


def from_text(cells: Sequence[str]) -> pa.Array:
    """A string array."""
    return from_bytes([cell.encode(errors="replace") for cell in cells])


def to_numpy(numbers: pa.Array) -> np.ndarray:
    """A read-only view of an array of numbers, or a copy with NaN if it has nulls."""
    code = "f" if pa.types.is_floating(numbers.type) else str(numbers.type)[0]
    dtype = np.dtype(f"{code}{numbers.type.bit_width // 8}")
    data = numbers.buffers()[1] or b""
    values = np.frombuffer(data, dtype, len(numbers), numbers.offset * dtype.itemsize)
    return np.where(flags(numbers.is_null()), np.nan, values) if numbers.null_count else values


def flags(mask: pa.Array) -> np.ndarray:
    """A boolean Arrow array without nulls, in NumPy."""
    if not len(mask):
        return np.zeros(0, bool)
    bits = np.unpackbits(np.frombuffer(mask.buffers()[1], np.uint8), bitorder="little")
    return bits[mask.offset : mask.offset + len(mask)].view(bool)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match an RE2 pattern from start to end."""
    import pyarrow.compute as pc

    return flags(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def text_buffers(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and the bytes of a string array."""
    _, offsets, data = cells.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    return bounds, np.frombuffer(data or b"", np.uint8)


def holds(cells: pa.Array, character: str) -> bool:
    """Whether any cell has this ASCII character."""
    bounds, data = text_buffers(cells)
    return bool((data[bounds[0] : bounds[-1]] == ord(character)).any())


def concatenated(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, copied only if the column is in several parts."""
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 0:
        return pa.nulls(0, column.type)
    if column.num_chunks == 1:
        return column.chunk(0)
    if column.type in (pa.string(), pa.binary()) and column.nbytes > MOST_TEXT:
        column = column.cast(pa.large_string() if is_text(column.type) else pa.large_binary())
    return pa.concat_arrays(column.chunks)


def is_text(kind: pa.DataType) -> bool:
    """Whether a type is any of Arrow's strings."""
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def plain(column: pa.Array) -> pa.Array:
    """Categories decoded, and all text, bytes, UUIDs and periods as `string` with "" for null."""
    if pa.types.is_dictionary(column.type):
        labels = column.dictionary
        labels = labels.cast(pa.large_string()) if is_text(labels.type) else labels
        column = labels.take(column.indices)
    if isinstance(column.type, pa.BaseExtensionType) or is_binary(column.type):
        with suppress(pa.ArrowNotImplementedError):
            column = spelled(column)
    if column.type != pa.string() and (is_text(column.type) or column.type == pa.null()):
        column = _as_string(column.cast(pa.large_string()))
    if column.type == pa.string() and column.null_count:
        column = column.fill_null(from_text([""])[0])
    return column


def _as_string(text: pa.Array) -> pa.Array:
    """Arrow casts no slice that ends past 2 GiB, however short it is, but it casts a copy."""
    if not len(text):
        return from_text([])
    bounds = np.frombuffer(text.buffers()[1], np.int64, len(text) + 1, 8 * text.offset)
    if bounds[-1] - bounds[0] > MOST_TEXT:
        raise InputError(
            f"{len(text):,} cells of one column hold more than 2 GiB of text, which is too long "
            "for ids or numbers; leave that column out"
        )
    return (pa.concat_arrays([text]) if bounds[-1] > MOST_TEXT else text).cast(pa.string())
