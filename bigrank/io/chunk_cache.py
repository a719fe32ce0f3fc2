"""The chunks of on-disk ids and of models' on-disk arrays that this process keeps in memory."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from bigrank.budget import LIBRARIES, memory_budget, spare

_DEFAULT_BYTES = 256 * 10**6
# Kept whatever their size, because a pass reads a few arrays side by side.
_LEAST_CHUNKS = 4


def allowance(memory: str | int | None) -> int:
    """The bytes that one cache may hold under this budget. With no budget it stays modest."""
    budget = memory_budget(memory)
    # Numba and its kernels may be yet to load.
    share = min(spare(budget), max(budget - LIBRARIES, budget // 4)) // 4
    return min(share, _DEFAULT_BYTES) if memory is None else share


class Chunks:
    """The cached chunks of one array, by number. They are freed with the array."""

    def __init__(self) -> None:
        self.held: dict[int, np.ndarray] = {}


class ChunkCache:
    """Bounds the chunks of all arrays together, dropping the least recently used. Thread-safe."""

    def __init__(self) -> None:
        # Reentrant, because the garbage collector may close a generator that is inside `within`.
        self._lock = threading.RLock()
        self._sizes: OrderedDict[tuple[weakref.ref[Chunks], int], int] = OrderedDict()
        self._limits: list[int] = []
        self.nbytes = 0

    def get(self, chunks: Chunks, number: int, read: Callable[[int], np.ndarray]) -> np.ndarray:
        """This chunk, read-only: from memory, or else from `read(number)`."""
        key = weakref.ref(chunks), number
        with self._lock:
            if (chunk := chunks.held.get(number)) is not None:
                self._sizes.move_to_end(key)
                return chunk
        chunk = read(number)
        chunk.flags.writeable = False
        with self._lock:
            self.nbytes += chunk.nbytes - self._sizes.pop(key, 0)
            chunks.held[number], self._sizes[key] = chunk, chunk.nbytes
            self._trim()
        return chunk

    def within(self, memory: str | int | None) -> AbstractContextManager[None]:
        """Size the cache for this budget. Of several at once, the smallest counts."""
        return self.limited(allowance(memory))

    @contextmanager
    def limited(self, limit: int) -> Iterator[None]:
        """The same, for a caller that knows its allowance."""
        try:
            with self._lock:
                self._limits.append(limit)
                self._trim()
            yield
        finally:
            with self._lock:
                self._limits.remove(limit)
                self._trim()

    def _trim(self) -> None:
        with self._lock:
            limit = min(self._limits, default=_DEFAULT_BYTES)
            while self.nbytes > limit and len(self._sizes) > _LEAST_CHUNKS:
                (owner, number), size = self._sizes.popitem(last=False)
                self.nbytes -= size
                if (chunks := owner()) is not None:
                    del chunks.held[number]


CHUNKS = ChunkCache()
