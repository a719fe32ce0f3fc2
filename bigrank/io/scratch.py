"""Scratch space in the system's temporary folder (TMPDIR) that no failure leaves behind."""

import os
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from bigrank.budget import format_bytes
from bigrank.errors import BigrankError
from bigrank.io.locks import Busy, Lock
from bigrank.io.places import Local

_PREFIX = "bigrank-scratch-"
_CONTENT = "files"
_LOCKING_SECONDS = 60


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield an empty folder, and remove it afterwards. Also sweeps those of killed runs."""
    _sweep()
    try:
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
        lock = Lock(Local(str(folder)))
    except OSError as error:
        raise no_room(str(error.strerror)) from error
    try:
        (folder / _CONTENT).mkdir()
        yield folder / _CONTENT
    finally:
        _discard(folder, lock)


def _sweep() -> None:
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError, Busy):
            status = folder.lstat()
            if folder.is_symlink() or (hasattr(os, "getuid") and status.st_uid != os.getuid()):
                continue
            # A new folder with no content may be one that its owner is about to lock.
            if (folder / _CONTENT).exists() or time.time() - status.st_mtime > _LOCKING_SECONDS:
                _discard(folder, Lock(Local(str(folder)), wait=False))


def _discard(folder: Path, lock: Lock) -> None:
    shutil.rmtree(folder / _CONTENT, ignore_errors=True)
    lock.release()


def no_room(reason: str) -> BigrankError:
    return BigrankError(
        f"not enough scratch disk space in {tempfile.gettempdir()} ({reason}); "
        "free some, or set TMPDIR to a folder on a larger disk"
    )


class ScratchFile:
    """A file of arrays, shared by threads. It has no name, so it vanishes with the process."""

    def __init__(self) -> None:
        try:
            self._file = tempfile.TemporaryFile(prefix="bigrank-", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise no_room(str(error.strerror)) from error
        self._lock = threading.Lock()
        self.size = 0

    def write(self, array: np.ndarray, position: int | None = None) -> int:
        """Write at `position`, or else at the end. Returns the position."""
        data = np.ascontiguousarray(array).view(np.uint8).data
        with self._lock:
            if position is None:
                position, self.size = self.size, self.size + len(data)
            self._file.seek(position)
            try:
                while data:
                    data = data[self._file.write(data) :]
            except OSError as error:
                used = format_bytes(self.size)
                raise no_room(f"{error.strerror}, within the first {used}") from error
        return position

    def read_into(self, array: np.ndarray, position: int) -> None:
        data = array.view(np.uint8).data
        with self._lock:
            self._file.seek(position)
            while data:
                count = self._file.readinto(data)
                if not count:
                    raise BigrankError("a scratch file was cut short while in use")
                data = data[count:]

    def close(self) -> None:
        self._file.close()
