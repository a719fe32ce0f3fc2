"""The fast route for delimited text: whole blocks of regular lines, with no Python in the loop."""

import re
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.csv as csv

from bigrank.ingest.arrow import concatenated, from_bytes, from_numpy, matches, to_numpy
from bigrank.ingest.columns import Columns
from bigrank.ingest.dialect import BLANKS, UNIT_SEPARATOR

# Arrow's parser keeps kilobytes for each column, however few lines a block has.
_WIDE = 1000


def parse_regular(
    data: bytes,
    delimiter: str,
    width: int,
    columns: Sequence[int],
    types: Sequence[pa.DataType] = (),
) -> Sequence[pa.Array] | None:
    """Some columns of lines with `width` cells; None unless `split_records` would give the same.

    The first columns come as numbers of the given `types` if that loses nothing, and else as text.
    """
    single = _single_byte(data, delimiter)
    if single is None:
        return None
    data, delimiter = single
    has_quotes = b'"' in data
    if has_quotes and not _is_well_quoted(data, delimiter):
        return None
    blanks = (blank.encode() for blank in BLANKS if has_quotes or blank != delimiter)
    padded = any(blank[-1:] in data for blank in blanks)
    if len(columns) > _WIDE and (bare := _unquoted(data, delimiter)) is not None:
        return _parse_wide(bare, delimiter, width, columns, padded)
    if types and _has_plain_integers(data):
        cells = _parse(data, delimiter, width, columns, types)
        if cells and all(np.isfinite(to_numpy(column)).all() for column in cells[: len(types)]):
            text = cells[len(types) :]
            return [*cells[: len(types)], *(map(_trimmed, text) if padded else text)]
    cells = _parse(data, delimiter, width, columns, ())
    return [_trimmed(column) for column in cells] if cells and padded else cells


def _parse(
    data: bytes, delimiter: str, width: int, columns: Sequence[int], types: Sequence[pa.DataType]
) -> list[pa.Array] | None:
    wanted = [str(column) for column in columns]
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                column_names=[str(column) for column in range(width)],
                block_size=len(data) + 1,
                use_threads=False,
            ),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in data),
            csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict(zip_longest(wanted, types, fillvalue=pa.string())),
                null_values=[],
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [concatenated(column) for column in table.columns]


def _has_plain_integers(data: bytes) -> bool:
    """Whether no cell is like 007, -0, +7 or 0x7, which Arrow would take for integers too."""
    if any(mark in data for mark in (b"+", b"x", b"X")):
        return False
    if b"-" in data and re.search(rb"-0(?!\.)", data):
        return False
    text = np.frombuffer(data, np.uint8)
    digit = text - ord("0") < 10
    leading = (text[:-1] == ord("0")) & digit[1:]
    leading[1:] &= ~digit[:-2] & (text[:-2] != ord("."))
    return not leading.any()


def _unquoted(data: bytes, delimiter: str) -> bytes | None:
    """Well quoted lines without their quotes, unless a cell needs them."""
    parts = data.split(b'"')
    inside = b"".join(parts[1::2])
    needed = b"\n" in inside or delimiter.encode() in inside or not all(parts[2:-1:2])
    return None if needed else b"".join(parts)


def _parse_wide(
    data: bytes, delimiter: str, width: int, columns: Sequence[int], padded: bool
) -> Sequence[pa.Array] | None:
    """Split all cells into one array, of which each column is then a slice."""
    import pyarrow.compute as pc

    lines = [line for line in data.split(b"\n") if line]
    mark = delimiter.encode()
    if not lines or any(line.count(mark) != width - 1 for line in lines):
        return None
    cells, height = pc.split_pattern(from_bytes(lines), delimiter).values, len(lines)
    order = np.asarray(columns, np.int32)[:, None] + width * np.arange(height, dtype=np.int32)
    cells = cells.take(from_numpy(order.ravel()))
    cells = _trimmed(cells) if padded else cells
    return Columns(lambda start: cells.slice(start, height), range(0, len(cells), height))


def _trimmed(cells: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    return pc.utf8_trim(cells, BLANKS)


def _single_byte(data: bytes, delimiter: str) -> tuple[bytes, str] | None:
    """The block with a delimiter that Arrow takes."""
    if delimiter == " ":
        irregular = b"  " in data or b"\t" in data or b" \n" in data or b"\n " in data
        if not irregular and not data.startswith(b" "):
            return data, delimiter
        if b'"' in data:
            return None
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"  ", b" ")
        if b"\n \n" in data or data.startswith(b" \n"):
            return None
        return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" "), delimiter
    if len(delimiter.encode()) == 1:
        return data, delimiter
    if b'"' in data or UNIT_SEPARATOR.encode() in data:
        return None
    return data.replace(delimiter.encode(), UNIT_SEPARATOR.encode()), UNIT_SEPARATOR


def _is_well_quoted(data: bytes, delimiter: str) -> bool:
    ends = rf"\x{ord(delimiter):02x}\n"
    return bool(matches(from_bytes([data]), rf'(?:(?:"(?:[^"]|"")*"|[^"{ends}]*)[{ends}])*')[0])
