"""Local files that are kept open, so that they stay readable when their folder is replaced."""

import os
import sys
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress

# Open files may take this share of the process's limit on descriptors, all together.
_SHARE = 0.25

_lock = threading.Lock()
_descriptors: set[int] = set()


class OpenFiles:
    """Files that any thread may read. They are closed when this object is collected."""

    def __init__(self, paths: Sequence[str]) -> None:
        self._descriptors: list[int] = []
        weakref.finalize(self, _close, self._descriptors)
        for path in paths:
            self._descriptors.append(os.open(path, os.O_RDONLY))
            _descriptors.add(self._descriptors[-1])

    def read(self, number: int) -> bytes:
        descriptor = self._descriptors[number]
        size, data = os.fstat(descriptor).st_size, b""
        while len(data) < size and (more := os.pread(descriptor, size - len(data), len(data))):
            data += more
        return data


def keep_open(paths: Sequence[str]) -> OpenFiles | None:
    """The files, open; or None if they are too many, or one of them cannot be opened."""
    with _lock, suppress(OSError):
        if len(_descriptors) + len(paths) <= _SHARE * _limit():
            return OpenFiles(paths)
    return None


def _limit() -> int:
    # On Windows an open file would keep its folder from being replaced.
    return 0 if sys.platform == "win32" else os.sysconf("SC_OPEN_MAX")


def _close(descriptors: list[int]) -> None:
    for descriptor in descriptors:
        _descriptors.discard(descriptor)
        os.close(descriptor)
