"""Finds a few text ids among many, in a time that does not grow with the many."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pyarrow as pa

# Arrow hashes all the known ids for each search. That is faster for more than this share of them.
_SHARE = 1 / 32
# So many searches go to Arrow first, so that a command that makes only those builds nothing.
_PATIENCE = 2
_PIECE = 2**16


class TextIndex:
    """The sorted hashes of distinct ids, which take 12 bytes each. Safe from many threads."""

    def __init__(self, known: pa.Array) -> None:
        self._known, self._searches, self._lock = known, 0, threading.Lock()
        self._table: tuple[np.ndarray, np.ndarray] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process has other hashes.
        return TextIndex, (self._known,)

    def find(self, asked: pa.Array) -> np.ndarray | None:
        """The position of each id or -1; or None if the caller had better search another way."""
        if len(asked) >= _SHARE * len(self._known) or (table := self._built()) is None:
            return None
        import pyarrow as pa

        (hashes, order), wanted = table, _hashes(asked)
        at = np.minimum(hashes.searchsorted(wanted), len(hashes) - 1)
        positions, hit = order[at].astype(np.int64), hashes[at] == wanted
        taken = pa.Array.from_buffers(pa.int64(), len(at), [None, pa.py_buffer(positions)])
        found = self._known.take(taken)
        if found.equals(asked):
            return positions
        same = [a == b for a, b in zip(found.to_pylist(), asked.to_pylist(), strict=True)]
        # Two ids may have one hash.
        return np.where(hit, positions, -1) if (hit == same).all() else None

    def _built(self) -> tuple[np.ndarray, np.ndarray] | None:
        with self._lock:
            self._searches += 1
            if self._table is None and self._searches > _PATIENCE:
                starts = range(0, len(self._known), _PIECE)
                hashes = np.concatenate([_hashes(self._known[at : at + _PIECE]) for at in starts])
                order = np.argsort(hashes).astype(np.min_scalar_type(len(hashes)))
                self._table = hashes[order], order
            return self._table


def _hashes(ids: pa.Array) -> np.ndarray:
    return np.fromiter(map(hash, ids.to_pylist()), np.int64, len(ids))
