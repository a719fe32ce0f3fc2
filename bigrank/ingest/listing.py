"""Gives codes to the names of a table's rows or columns, which keep their order."""

import numpy as np
import pyarrow as pa

from bigrank.ingest.arrow import to_numpy
from bigrank.store import Ids


class Lister:
    """The names of one axis. It holds them all."""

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
