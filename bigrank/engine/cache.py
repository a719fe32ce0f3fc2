"""The blocks that a process keeps between passes."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import psutil

from bigrank.budget import LIBRARIES

Entry = TypeVar("Entry", bound=tuple)

# The rest of the budget is left for what tasks and transfers allocate for a moment.
_USABLE = 0.85


class BlockCache:
    """Keeps what it admitted first.

    Passes are cyclic, so evicting the least recently used block would evict each one just
    before its next use. Only stale blocks give way: those not used since `mark_stale`.
    """

    def __init__(self) -> None:
        self.nbytes = 0
        self._limit = 0
        self._ceiling = 0
        self._fresh: dict[Hashable, Any] = {}
        self._stale: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, load: Callable[[], Entry]) -> Entry:
        with self._lock:
            if key in self._stale:
                self._fresh[key] = self._stale.pop(key)
            if key in self._fresh:
                return self._fresh[key]
        entry = load()
        self._admit(key, entry)
        return entry

    def resize(self, budget: int, reserved: int) -> None:
        """Take what `budget` leaves after the rest of the process and `reserved` more bytes."""
        with self._lock:
            self._ceiling = int(budget * _USABLE)
            # Numba and its kernels load later, in the first pass.
            others = max(LIBRARIES, _resident() - self.nbytes)
            self._limit = max(0, self._ceiling - others - reserved)
            for entries in (self._stale, self._fresh):
                while entries and self.nbytes > self._limit:
                    self._drop(entries)

    def mark_stale(self) -> None:
        """Let the blocks held now give way to others, unless they are used again first."""
        with self._lock:
            self._stale.update(self._fresh)
            self._fresh.clear()

    def clear(self) -> None:
        """Free everything, and admit nothing until the next `resize`."""
        with self._lock:
            self._fresh.clear()
            self._stale.clear()
            self.nbytes = self._limit = self._ceiling = 0

    def _admit(self, key: Hashable, entry: tuple) -> None:
        size = _size(entry)
        with self._lock:
            if key in self._fresh or key in self._stale or size > self._limit:
                return
            before = self.nbytes
            while self._stale and self.nbytes + size > self._limit:
                self._drop(self._stale)
            if self.nbytes + size > self._limit:
                return
            # The process may have grown since `resize`, as when kernels are compiled.
            if self.nbytes + size <= before or _resident() <= self._ceiling:
                self._fresh[key] = entry
                self.nbytes += size

    def _drop(self, entries: dict[Hashable, Any]) -> None:
        self.nbytes -= _size(entries.popitem()[1])


def _size(entry: Any) -> int:
    if isinstance(entry, tuple):
        return sum(map(_size, entry))
    return getattr(entry, "nbytes", 8)


def _resident() -> int:
    return psutil.Process().memory_info().rss


CACHE = BlockCache()


def cached(key: Hashable, load: Callable[[], Entry]) -> Entry:
    """Return `load()`, a tuple of arrays and scalars, from this process's cache if it is there."""
    return CACHE.get(key, load)
