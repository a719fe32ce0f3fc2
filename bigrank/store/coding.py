"""Dictionary coding of ids in memory: the distinct ones in ascending order, and a code for each.

Text ascends by its bytes.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from bigrank.store.id_buffers import (
    Values,
    are_equal,
    integers_of,
    taken,
    text_of,
    text_parts,
)
from bigrank.store.id_values import as_text
from bigrank.store.shards import index_type, position_type

if TYPE_CHECKING:
    import pyarrow as pa

# About the most memory that coding takes for an integer id, and for a text beside its bytes.
_INTEGER_BYTES, _TEXT_BYTES, _COPIES = 24, 80, 4
# Integers whose range is at most this much wider than their number are coded through a table.
_TABLE_SLACK = 2**16
# Text is hashed if the ids in a sample of this size come so many times on average.
_BLOCK, _REPEATS = 2**16, 3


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
    return ids[firsts], _codes(order, firsts)


def _codes(order: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """From the order that sorts some ids, and which of the sorted differ from the one before."""
    codes = np.empty(len(order), position_type(len(order)))
    codes[order] = np.cumsum(firsts, dtype=codes.dtype) - 1
    return codes


def _encode_text(parts: list[pa.Array]) -> tuple[pa.Array, np.ndarray]:
    """Hashing is faster than sorting, but takes some 300 bytes for each distinct id."""
    import pyarrow as pa

    ids = pa.concat_arrays(parts)
    sample = taken(ids, np.arange(0, len(ids), 1 + len(ids) // _BLOCK))
    if len(sample) < _REPEATS * len(sample.unique()):
        return _sorted_text(ids)
    hashed = ids.dictionary_encode()
    distinct, codes = _sorted_text(hashed.dictionary)
    return distinct, codes.take(integers_of(hashed.indices))


def _sorted_text(ids: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Most ids differ within 8 bytes of their common start, and sort as integers."""
    import pyarrow.compute as pc

    order = np.argsort(keys := _leading_bytes(ids))
    keys = keys.take(order)
    firsts = np.append(True, keys[1:] != keys[:-1])
    del keys
    tied = np.flatnonzero(~firsts)
    if len(unequal := tied[_differ(ids, order, tied)]):
        groups = np.cumsum(firsts)
        mixed = np.flatnonzero(np.isin(groups, groups[unequal], kind="table"))
        order[mixed] = order[mixed].take(integers_of(pc.sort_indices(taken(ids, order[mixed]))))
        tied = mixed[~firsts[mixed]]
        firsts[tied] = _differ(ids, order, tied)
    return taken(ids, order[firsts]), _codes(order, firsts)


def _leading_bytes(ids: pa.Array) -> np.ndarray:
    """The 8 bytes of each id that follow what all have in common, with zeros past its end."""
    import pyarrow.compute as pc

    ends = [end.encode() for end in pc.min_max(ids).as_py().values()]
    common = sum(takewhile(bool, map(operator.eq, *ends)))
    offsets, utf8 = text_parts(ids)
    padded = np.append(utf8, np.zeros(8, np.uint8))
    keys = np.ndarray(len(utf8) + 1, ">u8", padded, strides=(1,))[offsets[:-1] + common]
    masks = np.array([2**64 - 2 ** (64 - 8 * length) for length in range(9)], np.uint64)
    return keys & masks.take(np.diff(offsets) - common, mode="clip")


def _differ(ids: pa.Array, order: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Whether the ids at these places in `order` differ from those just before them."""
    blocks = np.split(places, range(_BLOCK, len(places), _BLOCK))
    return ~np.concatenate(
        [are_equal(taken(ids, order[at]), taken(ids, order[at - 1])) for at in blocks]
    )


def from_arrow(ids: pa.Array) -> Values:
    return integers_of(ids) if ids.type == "int64" else as_text(ids)


def to_vectors(ids: Values) -> list[np.ndarray]:
    """Ids as one vector of integers, or as the offsets and the bytes of their text."""
    if isinstance(ids, np.ndarray):
        small = ids.min(initial=0) >= 0 and ids.max(initial=0) < 2**31
        return [ids.astype(np.int32) if small else ids]
    return list(text_parts(ids))


def from_vectors(vectors: Sequence[np.ndarray]) -> Values:
    return vectors[0] if len(vectors) == 1 else text_of(*vectors)
