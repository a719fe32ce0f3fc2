"""The decoded entries that a process keeps between passes."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import psutil

from bigrank.budget import LIBRARIES
from bigrank.engine.allocator import return_freed_memory
from bigrank.engine.memory import USABLE

Entry = TypeVar("Entry", bound=tuple)
# A smaller block is not worth a look at the process's memory.
_LARGE = 2**20


class Cache:
    """Keeps what it admitted first.

    Passes are cyclic, so evicting the least recently used shard would evict each one just
    before its next use. Only stale shards give way: those not used since `mark_stale`.
    Factors have a prior `claim` on the same room, since entries can be read again.
    """

    def __init__(self) -> None:
        self.nbytes = 0
        self._limit = 0
        self._ceiling = 0
        # The sizes of the claims that stand, in a list because a finaliser may not take the lock.
        self._claims: list[int] = []
        self._most_claimed = 0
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
            self._ceiling = int(budget * USABLE)
            # Numba and its kernels load later, in the first pass.
            others = max(LIBRARIES, _resident() - self.nbytes - sum(self._claims))
            self._limit = max(0, self._ceiling - others - reserved)
            self._most_claimed = sum(self._claims)
            self._shrink()

    def claim(self, nbytes: int, force: bool = False) -> bool:
        """Whether there is room for a block of a factor, at the cost of cached entries."""
        with self._lock:
            claimed = sum(self._claims) + nbytes
            if granted := claimed <= self._limit or force:
                self._claims.append(nbytes)
                self._most_claimed = max(self._most_claimed, claimed)
                self._shrink()
            # The last pass's blocks were freed, but perhaps into another thread's heap.
            if nbytes >= _LARGE and _resident() > self._ceiling:
                return_freed_memory()
            return granted

    def give_back(self, nbytes: int) -> None:
        self._claims.remove(nbytes)

    def _shrink(self) -> None:
        before = self.nbytes
        for entries in (self._stale, self._fresh):
            while entries and self.nbytes > self._limit - self._most_claimed:
                self._drop(entries)
        # A factor's blocks seldom fit the holes that entries leave.
        if self.nbytes < before:
            return_freed_memory()

    def mark_stale(self) -> None:
        """Let the shards held now give way to others, unless they are used again first."""
        with self._lock:
            self._stale.update(self._fresh)
            self._fresh.clear()

    def drop_stale(self) -> None:
        """Their memory then serves the next shards, which need not fault in more."""
        with self._lock:
            while self._stale:
                self._drop(self._stale)

    def clear(self) -> None:
        """Free everything, and admit nothing until the next `resize`."""
        with self._lock:
            self._fresh.clear()
            self._stale.clear()
            self.nbytes = self._limit = self._ceiling = self._most_claimed = 0

    def _admit(self, key: Hashable, entry: tuple) -> None:
        size = _size(entry)
        with self._lock:
            room = self._limit - self._most_claimed
            if key in self._fresh or key in self._stale or size > room:
                return
            before = self.nbytes
            while self._stale and self.nbytes + size > room:
                self._drop(self._stale)
            if self.nbytes < before:
                return_freed_memory()
            if self.nbytes + size > room:
                return
            # The process may have grown since `resize`, as when kernels are compiled.
            if self.nbytes + size <= before or _resident() <= self._ceiling:
                self._fresh[key] = entry
                self.nbytes += size

    def _drop(self, entries: dict[Hashable, Any]) -> None:
        self.nbytes -= _size(entries.popitem()[1])


def _size(entry: Any) -> int:
    if isinstance(entry, tuple | dict):
        return sum(map(_size, entry.values() if isinstance(entry, dict) else entry))
    return getattr(entry, "nbytes", 8)


def _resident() -> int:
    return psutil.Process().memory_info().rss


CACHE = Cache()


def cached(key: Hashable, load: Callable[[], Entry]) -> Entry:
    """Return `load()`, a tuple of arrays and scalars, from this process's cache if it is there."""
    return CACHE.get(key, load)
