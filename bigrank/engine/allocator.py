"""Tuning of glibc's allocator for passes. With another C library this does nothing."""

import ctypes
import platform
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_LARGEST_KEPT = 16 * 2**20


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def keep_freed_memory() -> None:
    """Let one block's buffers serve the next block.

    By default each goes back to the kernel, and faulting it in again costs more than decoding
    does. These limits are half of those to which glibc raises them when large arrays are freed.
    """
    if glibc := _glibc():
        glibc.mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT)
        glibc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT)


def return_freed_memory() -> None:
    if glibc := _glibc():
        glibc.malloc_trim(0)
