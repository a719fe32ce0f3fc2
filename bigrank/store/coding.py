"""Dictionary coding of ids in memory: the distinct ones in ascending order, and a code for each.

Text ascends by its bytes.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from bigrank.store.id_buffers import Values, as_arrow, integers_of, taken, text_of, text_parts
from bigrank.store.shards import index_type, position_type

if TYPE_CHECKING:
    import pyarrow as pa

# About the most memory that coding takes for an integer id, and for a text beside its bytes.
_INTEGER_BYTES, _TEXT_BYTES, _COPIES = 24, 110, 3
# Integers whose range is at most this much wider than their number are coded through a table.
_TABLE_SLACK = 2**16


def coding_bytes(count: int, text: int | None) -> int:
    """The memory in which to code so many ids, with so many bytes if they are text."""
    return _INTEGER_BYTES * count if text is None else _TEXT_BYTES * count + _COPIES * text


def text_bytes(ids: Values) -> int | None:
    return None if isinstance(ids, np.ndarray) else len(text_parts(ids)[1])


def encode(parts: Sequence[Values]) -> tuple[Values, np.ndarray]:
    """The distinct ids of all parts, and the code of each id. Beside text, integers are text."""
    if not all(isinstance(part, np.ndarray) for part in parts):
        return _encode_text([as_text(part) for part in parts if len(part)])
    parts, count = [part for part in parts if len(part)], sum(map(len, parts))
    low, high = min(int(part.min()) for part in parts), max(int(part.max()) for part in parts)
    if high - low < 2 * count + _TABLE_SLACK:
        present = np.zeros(high - low + 1, bool)
        for part in parts:
            present[np.subtract(part, low, dtype=np.int64)] = True
        distinct = np.flatnonzero(present)
        table = np.empty(len(present), index_type(len(distinct)))
        table[distinct] = np.arange(len(distinct), dtype=table.dtype)
        codes = [table.take(np.subtract(part, low, dtype=np.int64)) for part in parts]
        return distinct + low, np.concatenate(codes)
    ids = np.concatenate(parts, dtype=np.int64)
    order = np.argsort(ids)
    ids = ids.take(order)
    firsts = np.append(True, ids[1:] != ids[:-1])
    places = np.empty(count, position_type(count))
    places[order] = np.cumsum(firsts, dtype=places.dtype) - 1
    return ids[firsts], places


def _encode_text(parts: list[pa.Array]) -> tuple[pa.Array, np.ndarray]:
    import pyarrow as pa

    chunks = pa.chunked_array(parts).dictionary_encode().chunks
    distinct = chunks[-1].dictionary
    order = _text_order(distinct)
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order), dtype=np.int32)
    codes = np.concatenate([ranks.take(integers_of(chunk.indices)) for chunk in chunks])
    return taken(distinct, order), codes


def _text_order(ids: pa.Array) -> np.ndarray:
    """An argsort. Most ids differ within 8 bytes of their common start, and those sort fastest."""

    import pyarrow.compute as pc

    ends = [end.encode() for end in pc.min_max(ids).as_py().values()]
    common = sum(takewhile(bool, map(operator.eq, *ends)))
    offsets, utf8 = text_parts(ids)
    padded = np.append(utf8, np.zeros(8, np.uint8))
    keys = np.ndarray(len(utf8) + 1, ">u8", padded, strides=(1,))[offsets[:-1] + common]
    masks = np.array([2**64 - 2 ** (64 - 8 * length) for length in range(9)], np.uint64)
    keys = keys & masks.take(np.diff(offsets) - common, mode="clip")
    order = np.argsort(keys)
    keys = keys.take(order)
    equal = keys[1:] == keys[:-1]
    if len(tied := np.flatnonzero(np.append(equal, False) | np.append(False, equal))):
        order[tied] = order[tied].take(integers_of(pc.sort_indices(taken(ids, order[tied]))))
    return order


def from_arrow(ids: pa.Array) -> Values:
    return integers_of(ids) if ids.type == "int64" else as_text(ids)


def as_text(ids: Values) -> pa.Array:
    return as_arrow(ids).cast("large_string")


def to_vectors(ids: Values) -> list[np.ndarray]:
    """Ids as one vector of integers, or as the offsets and the bytes of their text."""
    if isinstance(ids, np.ndarray):
        small = ids.min(initial=0) >= 0 and ids.max(initial=0) < 2**31
        return [ids.astype(np.int32) if small else ids]
    return list(text_parts(ids))


def from_vectors(vectors: Sequence[np.ndarray]) -> Values:
    return vectors[0] if len(vectors) == 1 else text_of(*vectors)
