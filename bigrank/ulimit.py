"""Working under `ulimit -v` or `ulimit -d`, which count memory that is mapped and never used.

Libraries meet such a limit badly: LLVM aborts, and OpenBLAS retries for ever, deaf to signals.
So a limit that is too low is refused before they load, and under any other they map little.
"""

import ctypes
import errno
import os
import platform
import sys
from functools import cache
from typing import NamedTuple

import psutil

from bigrank.errors import BigrankError

# What each library maps in a small fit, with one thread for BLAS. About half is data.
_MAPPED = {"numpy": 130e6, "pyarrow": 150e6, "numba": 270e6, "scipy.linalg": 160e6}
# A thread maps a stack, a buffer for each BLAS and a heap. Threads get at most half of the room.
_THREAD = 128e6
_LEAST_ROOM = 50e6
_ARENA_MAX = -8


class Limit(NamedTuple):
    """A limit on this process, and the bytes that it leaves beside the libraries."""

    flag: str
    size: int
    room: int

    def __str__(self) -> str:
        return f"`ulimit {self.flag} {self.size // 1024}`"

    @property
    def threads(self) -> int:
        return max(1, int(self.room / 2 / _THREAD))


@cache
def tightest() -> Limit | None:
    """The limit that leaves the least room, if there is any."""
    if sys.platform != "linux":
        return None
    import resource

    used, limits = psutil.Process().memory_info(), []
    to_load = sum(size for module, size in _MAPPED.items() if module not in sys.modules)
    kinds = (
        ("-v", resource.RLIMIT_AS, used.vms + to_load),
        ("-d", resource.RLIMIT_DATA, used.data + to_load / 2),
    )
    for flag, kind, taken in kinds:
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(Limit(flag, size, int(size - taken)))
    return min(limits, key=lambda limit: limit.room, default=None)


@cache
def prepare() -> Limit | None:
    """Get ready to work within the tightest limit, which is returned, or refuse it."""
    if (limit := tightest()) is None:
        return None
    if limit.room < _LEAST_ROOM:
        least = -int((limit.room - limit.size - _LEAST_ROOM) // 1024e5) * 100_000
        raise BigrankError(
            f"{limit} is too low for bigrank's libraries, which map far more memory than they "
            f"use; raise it to at least {least}, and use --memory to bound what is used"
        )
    # Workers inherit these. Arrow's own allocator would map a gigabyte at a time.
    os.environ.update(OPENBLAS_NUM_THREADS="1", ARROW_DEFAULT_MEMORY_POOL="system")
    if limit.threads < (os.cpu_count() or 1):
        os.environ.setdefault("OMP_NUM_THREADS", str(limit.threads))
    os.environ["MALLOC_ARENA_MAX"] = str(limit.threads)
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_ARENA_MAX, limit.threads)
    _map_blas()
    return limit


def is_exhausted(error: Exception) -> bool:
    """Whether this is one of the ways in which Python and its libraries report meeting a limit."""
    signs = ("failed to map segment", "can't start new thread", os.strerror(errno.ENOMEM))
    plain = isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)
    return plain and tightest() is not None


def _map_blas() -> None:
    """Have NumPy's and SciPy's BLAS take their buffers now, while there is room."""
    import numpy as np
    from scipy.linalg import lu_factor

    np.linalg.inv(np.eye(2))
    lu_factor(np.eye(2))
