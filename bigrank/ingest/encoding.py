"""Gives ids dense integer codes as they stream past, and their final order at the end."""

import numpy as np
import pyarrow as pa

from bigrank.ingest.arrow import concatenated, from_numpy, to_numpy
from bigrank.store import Ids

# Integer ids below this are looked up in a table, whose untouched pages cost nothing.
_TABLE_SIZE = 2**23


class Encoder:
    """Codes for the ids of one axis. It holds each distinct id once, and nothing for an entry."""

    def __init__(self) -> None:
        self._known = from_numpy(np.zeros(0, np.int64))
        # For each small id, one more than its code. None once any other id has come.
        self._table: np.ndarray | None = np.zeros(0, np.int32)

    @property
    def hashed(self) -> int:
        """How many known ids each call of `encode` hashes again."""
        return len(self._known) if self._table is None else 0

    def encode(self, parts: list[pa.Array]) -> np.ndarray:
        """The codes of the ids in `parts`."""
        if self._table is not None and all(part.type == pa.int64() for part in parts):
            ids = to_numpy(concatenated(pa.chunked_array(parts)))
            if not len(ids) or (ids.min() >= 0 and ids.max() < _TABLE_SIZE):
                return self._look_up(ids, self._table)
        self._table = None
        # Arrow numbers distinct values in order of appearance, so known ids keep their codes.
        encoded = _alike([self._known, *parts]).dictionary_encode()
        codes = np.concatenate([to_numpy(chunk.indices) for chunk in encoded.chunks])
        codes, self._known = codes[len(self._known) :], encoded.chunks[-1].dictionary
        return codes

    def _look_up(self, ids: np.ndarray, table: np.ndarray) -> np.ndarray:
        needed = int(ids.max(initial=0)) + 1
        if needed > len(table):
            self._table = np.zeros(min(2 * needed, _TABLE_SIZE), np.int32)
            self._table[: len(table)] = table
            table = self._table
        codes = table.take(ids)
        if not codes.all():
            absent = np.flatnonzero(codes == 0)
            unseen, places = ids[absent], np.arange(len(absent), dtype=np.int32)
            # Of the places written for one id, exactly one stays: a `unique` without a sort.
            table[unseen] = places
            new = unseen[table[unseen] == places]
            table[new] = np.arange(1, len(new) + 1) + len(self._known)
            codes[absent] = table[unseen]
            self._known = pa.concat_arrays([self._known, from_numpy(new)])
        codes -= 1
        return codes

    def finish(self) -> tuple[Ids, np.ndarray]:
        """The ids in ascending order, and the position of each code among them."""
        known, self._table = self._known, None
        if known.type == pa.int64():
            order = np.argsort(to_numpy(known))
            ids = Ids(to_numpy(known)[order])
        else:
            import pyarrow.compute as pc

            order = to_numpy(pc.sort_indices(known))
            ids = Ids(known.take(from_numpy(order)))
        positions = np.empty(len(order), np.int64)
        positions[order] = np.arange(len(order))
        return ids, positions


class Lister:
    """Codes for the names of a table's rows or columns, which keep their order."""

    def __init__(self) -> None:
        self._parts: list[pa.Array] = []
        self._last_code = self.count = 0

    def add(self, names: pa.Array) -> int:
        """The code of the first of these names. The same array again gets the same codes."""
        if not self._parts or names is not self._parts[-1]:
            self._parts.append(names)
            self._last_code, self.count = self.count, self.count + len(names)
        return self._last_code

    def finish(self) -> tuple[Ids, np.ndarray]:
        """The distinct names, and the position of each code among them."""
        encoded = _alike(self._parts).dictionary_encode()
        self._parts = []
        positions = np.concatenate([to_numpy(chunk.indices) for chunk in encoded.chunks])
        return Ids(encoded.chunks[-1].dictionary), positions


def _alike(parts: list[pa.Array]) -> pa.ChunkedArray:
    """Integers become text as soon as any id is text."""
    parts = [part for part in parts if len(part)]
    if any(part.type != pa.int64() for part in parts):
        parts = [part.cast(pa.large_string()) for part in parts]
    return pa.chunked_array(parts)
