"""One writer for a folder at a time, by locks that a killed holder does not leave stuck."""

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
from typing import Any

import psutil

from bigrank.errors import BigrankError
from bigrank.io.places import Local, Place

LOCK = "lock"
# A lease is renewed this often, and counts as abandoned after this long without a renewal.
RENEWAL_SECONDS = 3.0
EXPIRY_SECONDS = 30.0
# The same for one who does not wait and watch, and so has to allow for clocks that disagree.
_STALE_SECONDS = 3600.0

# The tokens of the leases that this process holds.
_tokens: set[str] = set()


class Busy(Exception):
    """A living process holds the lock."""


class Lock:
    """Locks `folder`, creating it if need be, or raises `Busy`.

    The lease decides who holds it, because a shared disk may have no flock, or one that other
    nodes do not see. Where an flock works, it also guards a holder that is suspended.
    Without `wait`, a holder on another machine is not watched for signs of life.
    """

    def __init__(self, folder: Place, wait: bool = True) -> None:
        self._folder = folder
        self._descriptor = _flock(folder)
        try:
            self._lease = _Lease(folder, wait, flocked=self._descriptor is not None)
        except BaseException:
            self._leave()
            raise

    def is_held(self) -> bool:
        return self._lease.is_held()

    def release(self) -> None:
        try:
            self._lease.release()
        finally:
            self._leave()

    def _leave(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                if _is_at(self._descriptor, self._folder / LOCK):
                    (self._folder / LOCK).unlink()
            os.close(self._descriptor)
        self._folder.prune()


def _flock(folder: Place) -> int | None:
    """A descriptor that holds an flock until it is closed; None where there is no such thing."""
    if not isinstance(folder, Local) or sys.platform == "win32":
        return None
    import fcntl

    file = folder / LOCK
    while True:  # The last holder may remove the file, and the folder, in the meantime.
        try:
            os.makedirs(folder.path, exist_ok=True)
        except FileExistsError:
            if os.path.isfile(folder.path) or os.path.islink(folder.path):
                raise
            continue
        try:
            descriptor = os.open(file.path, os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:
            continue
        held = False
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if held := _is_at(descriptor, file):
                return descriptor
        except BlockingIOError:
            raise Busy from None
        except OSError:  # File systems without locks each have an error number of their own.
            file.unlink()
            return None
        finally:
            if not held:
                os.close(descriptor)


def _is_at(descriptor: int, file: Place) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(file.path))
    except FileNotFoundError:
        return False


class _Lease:
    """A numbered file that its holder keeps rewriting.

    A successor creates the next number exclusively, so only one of several can take over.
    """

    def __init__(self, folder: Place, wait: bool, flocked: bool) -> None:
        self._folder, self._wait, self._flocked = folder, wait, flocked
        self._token = uuid.uuid4().hex
        self._holder = {
            "token": self._token,
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        # The garbage collector may release a lease in any thread, so that must not join the
        # renewer, nor set an Event, whose own lock the interrupted code may hold.
        self._writing, self._running = threading.RLock(), threading.Lock()
        self._running.acquire()
        _tokens.add(self._token)
        try:
            while not self._take():
                pass
            with suppress(RuntimeError):  # With no thread to be had, `is_held` still tells.
                threading.Thread(target=self._renew, name="bigrank-lease", daemon=True).start()
        except BaseException:
            _tokens.discard(self._token)
            raise

    def _take(self) -> bool:
        last = max(self._numbers(), default=-1)
        if last >= 0 and not self._await_end(self._file(last)):
            return False
        self._number = last + 1
        file, content = self._file(self._number), self._content()
        try:
            file.write(content, exclusive=True)
        except (OSError, BigrankError) as error:
            # A request that is sent again after a lost reply meets the file that it made itself.
            found = file.read()
            if found is None and isinstance(error, FileExistsError):
                return False
            if found is None:
                raise
            if found != content:
                raise Busy from None
        return True

    def _await_end(self, file: Place) -> bool:
        """True if the lease was abandoned, False if it was released; `Busy` if it is in use."""
        first = file.read()
        if first is None:
            return False
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            if self._has_ended(json.loads(first)):
                return True
        if first and not self._wait:
            raise Busy
        # Machines' clocks disagree, so watch for a renewal instead of comparing times.
        if self._wait:
            logging.getLogger("bigrank").info(
                f"Waiting up to {EXPIRY_SECONDS:.0f} s to see whether the holder of {file.path} "
                "is alive."
            )
        # An empty file may have been caught in mid-renewal, so even a hasty caller looks twice.
        deadline = time.monotonic() + (EXPIRY_SECONDS if self._wait else RENEWAL_SECONDS / 3)
        while time.monotonic() < deadline:
            time.sleep(RENEWAL_SECONDS / 3)
            now = file.read()
            if now is None:
                return False
            if now != first:
                raise Busy
        return True

    def _has_ended(self, holder: dict[str, Any]) -> bool:
        """Whether that is known without waiting. `Busy` if the holder is known to be alive."""
        machine = _machine()
        if holder["machine"] == machine:
            # This process may itself have failed to remove a lease, while the network was down.
            own = holder["pid"] == os.getpid()
            if holder["token"] in _tokens if own else _is_running(holder["pid"], holder["started"]):
                raise Busy
            return True
        # A container that was restarted on this host would still have its flock if it were alive.
        if self._flocked and holder["machine"].split(" pid:")[0] == machine.split(" pid:")[0]:
            return True
        return not self._wait and time.time() - holder["renewed"] > _STALE_SECONDS

    def _numbers(self) -> list[int]:
        parts = (name.partition(".") for name in self._folder.names())
        return [int(number) for stem, _, number in parts if stem == LOCK and number.isdecimal()]

    def _file(self, number: int) -> Place:
        return self._folder / f"{LOCK}.{number}"

    def _content(self) -> bytes:
        return json.dumps({**self._holder, "renewed": time.time()}).encode()

    def _renew(self) -> None:
        while not self._running.acquire(timeout=RENEWAL_SECONDS):
            with self._writing, suppress(OSError, BigrankError):
                if self._token not in _tokens or not self.is_held():
                    return
                self._file(self._number).write(self._content())

    def is_held(self) -> bool:
        with self._writing:
            own = self._file(self._number).read()
        # An empty file is this holder's own, after a renewal that met a full disk.
        if own is None or (own and self._token.encode() not in own):
            return False
        return self._file(self._number + 1).read() is None

    def release(self) -> None:
        self._running.release()
        try:
            with self._writing, suppress(OSError, BigrankError):
                if self.is_held():
                    for number in range(self._number + 1):
                        self._file(number).unlink()
        finally:
            _tokens.discard(self._token)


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
