"""Standard streams that may be closed, full, or without a reader."""

import errno
import io
import os
import sys
from typing import Any, TextIO

from bigrank.errors import BigrankError


class OutputLost(BigrankError):
    """Standard output could not be written."""


def guard_streams() -> None:
    """Make a failed write to stderr harmless, and the first one to stdout an `OutputLost`."""
    # A closed descriptor would go to the next file that is opened, and so would its messages.
    # Each stand-in is open the wrong way round, so that using it fails as it would have.
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            descriptor = os.open(os.devnull, os.O_RDONLY if number == 1 else os.O_WRONLY)
            os.set_inheritable(descriptor, True)
            stream = open(descriptor, "w" if number else "r", errors="backslashreplace")  # noqa: SIM115
            setattr(sys, name, stream)
    sys.stdout, sys.stderr = _guarded(sys.stdout, _Results), _guarded(sys.stderr, _Log)


def _guarded(stream: Any, guard: type["_Log"]) -> TextIO:
    return io.TextIOWrapper(
        io.BufferedWriter(guard(stream)),
        stream.encoding,
        stream.errors,
        line_buffering=stream.line_buffering or stream.write_through,
    )


class _Log(io.RawIOBase):
    """Drops what it cannot write, and goes on trying, since a full disk may get room again."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._raw = stream, getattr(stream.buffer, "raw", stream.buffer)
        self.name = getattr(stream, "name", None)

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._stream.fileno()

    def isatty(self) -> bool:
        return self._stream.isatty()

    def write(self, data: Any) -> int | None:
        try:
            return self._raw.write(data) or len(data)
        except OSError:
            return len(data)


class _Results(_Log):
    """Fails once, and drops the rest, which Python would try to write again at exit."""

    _failed = False

    def write(self, data: Any) -> int | None:
        if self._failed:
            return len(data)
        try:
            return self._raw.write(data)
        except OSError as error:
            self._failed = True
            if isinstance(error, BrokenPipeError):
                raise
            reason = "it is closed" if error.errno == errno.EBADF else error.strerror
            raise OutputLost(f"cannot write to standard output: {reason}") from error
