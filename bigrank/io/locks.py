"""One writer for a folder at a time, by locks that a killed holder does not leave stuck."""

import errno
import json
import logging
import os
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Protocol

import psutil

from bigrank.errors import BigrankError
from bigrank.io.places import Local, Place

LOCK = "lock"
# A lease is renewed this often, and counts as abandoned after this long without a renewal.
RENEWAL_SECONDS = 3.0
EXPIRY_SECONDS = 30.0


class Lock(Protocol):
    def is_held(self) -> bool: ...

    def release(self) -> None: ...


class Busy(Exception):
    """A living process holds the lock."""


def acquire(folder: Place) -> Lock:
    """Lock `folder`, creating it if need be, or raise `Busy`."""
    if isinstance(folder, Local) and sys.platform != "win32":
        try:
            return _FileLock(folder)
        except OSError as error:  # Some cluster file systems are mounted without locks.
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            (folder / LOCK).unlink()
    return _Lease(folder)


class _FileLock:
    """An flock, which the kernel releases when its holder dies."""

    def __init__(self, folder: Local) -> None:
        self._folder, self._file = folder, folder / LOCK
        while not self._take():
            pass

    def _take(self) -> bool:
        """False if the last holder removed the file in the meantime."""
        import fcntl

        os.makedirs(self._folder.path, exist_ok=True)
        try:
            self._descriptor = os.open(self._file.path, os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:
            return False
        held = False
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = self.is_held()
        except BlockingIOError:
            raise Busy from None
        finally:
            if not held:
                os.close(self._descriptor)
        return held

    def is_held(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), os.stat(self._file.path))
        except FileNotFoundError:
            return False

    def release(self) -> None:
        with suppress(OSError):
            if self.is_held():
                self._file.unlink()
        os.close(self._descriptor)
        self._folder.prune()


class _Lease:
    """A numbered file that its holder keeps rewriting.

    A successor creates the next number exclusively, so only one of several can take over.
    """

    def __init__(self, folder: Place) -> None:
        self._folder = folder
        self._holder = {
            "token": uuid.uuid4().hex,
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        while not self._take():
            pass
        self._done = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="bigrank-lease", daemon=True)
        self._renewer.start()

    def _take(self) -> bool:
        last = max(self._numbers(), default=-1)
        if last >= 0 and not _await_end(self._file(last)):
            return False
        self._number = last + 1
        try:
            self._file(self._number).write(self._content(), exclusive=True)
        except FileExistsError:
            raise Busy from None
        return True

    def _numbers(self) -> list[int]:
        parts = (name.partition(".") for name in self._folder.names())
        return [int(number) for stem, _, number in parts if stem == LOCK and number.isdecimal()]

    def _file(self, number: int) -> Place:
        return self._folder / f"{LOCK}.{number}"

    def _content(self) -> bytes:
        return json.dumps({**self._holder, "renewed": time.time()}).encode()

    def _renew(self) -> None:
        while not self._done.wait(RENEWAL_SECONDS):
            with suppress(OSError, BigrankError):
                if not self.is_held():
                    return
                self._file(self._number).write(self._content())

    def is_held(self) -> bool:
        # An empty file is this holder's own, caught in mid-renewal on a plain file system.
        own = self._file(self._number).read()
        if own is None or (own and str(self._holder["token"]).encode() not in own):
            return False
        return self._file(self._number + 1).read() is None

    def release(self) -> None:
        self._done.set()
        self._renewer.join()
        with suppress(OSError, BigrankError):
            if self.is_held():
                for number in range(self._number + 1):
                    self._file(number).unlink()
        self._folder.prune()


def _await_end(file: Place) -> bool:
    """True if the lease was abandoned, False if it was released; `Busy` if it is in use."""
    first = file.read()
    if first is None:
        return False
    with suppress(ValueError, KeyError, TypeError):
        holder = json.loads(first)
        if holder["machine"] == _machine():
            if _is_running(holder["pid"], holder["started"]):
                raise Busy
            return True
    # Machines' clocks disagree, so watch for a renewal instead of comparing times.
    logging.getLogger("bigrank").info(
        f"Waiting up to {EXPIRY_SECONDS:.0f} s to see whether the holder of {file.path} is alive."
    )
    deadline = time.monotonic() + EXPIRY_SECONDS
    while time.monotonic() < deadline:
        time.sleep(RENEWAL_SECONDS / 3)
        now = file.read()
        if now is None:
            return False
        if now != first:
            raise Busy
    return True


def _is_running(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        same = abs(process.create_time() - started) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


@cache
def _machine() -> str:
    """Names the set of processes that this one can see: containers may share a host name."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(os.readlink("/proc/self/ns/pid"))
    return " ".join(parts)
