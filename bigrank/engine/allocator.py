"""Tuning of glibc's allocator for passes. With another C library this does nothing."""

import ctypes
import platform
from functools import cache

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
_LARGEST_KEPT = 16 * 2**20
# Each thread's heap keeps free memory at its top, which `malloc_trim` does not return. A pass's
# threads get whichever heaps are idle, so each may keep only this share of a small budget.
_TOP_SHARE = 64
# A thread's memory comes in heaps of this size, which glibc unmaps once they are empty, unless
# its padding is as large. Only a budget with room to spare keeps them.
_HEAP, _USUAL_PAD, _AMPLE = 2**26, 2**17, 4 * 10**9


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def keep_freed_memory(budget: int) -> None:
    """Let one shard's buffers serve the next shard.

    By default each goes back to the kernel, and faulting it in again costs more than decoding
    does. These limits are half of those to which glibc raises them when large arrays are freed.
    """
    if glibc := _glibc():
        glibc.mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT)
        glibc.mallopt(_TRIM_THRESHOLD, min(2 * _LARGEST_KEPT, budget // _TOP_SHARE))
        glibc.mallopt(_TOP_PAD, _HEAP if budget >= _AMPLE else _USUAL_PAD)


def return_freed_memory() -> None:
    if glibc := _glibc():
        glibc.malloc_trim(0)
