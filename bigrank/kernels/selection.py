"""Choosing held-out entries, and taking biases off the values."""

from typing import Any

import numpy as np

from bigrank.kernels.compile import kernel
from bigrank.kernels.simd import pointer

_ROW, _COL = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)
_MIX, _HALF = np.uint64(0xD6E8FEB86659FD93), np.uint64(32)


@kernel
def select(block: Any, transposed: bool, rule: Any, own_bias: Any, other_bias: Any) -> int:
    """Keep, in place, the entries that `rule` picks, less their biases. Returns how many.

    `rule` is (key, threshold, held): an entry is held out if the hash of its row, its column and
    the key is below the threshold, and is kept if that equals `held`. Empty
    biases are zero, and `own_bias` is for these lines alone.
    """
    first, offsets, indices, values = block
    key, threshold, held = rule
    own_weight, other_weight = (_COL, _ROW) if transposed else (_ROW, _COL)
    picks, numbers, theirs = pointer(indices), pointer(values), pointer(other_bias)
    kept = start = 0
    for line in range(len(offsets) - 1):
        stop = offsets[line + 1]
        if len(own_bias):
            own = own_bias[line]
            for entry in range(start, stop):
                numbers[entry] -= own + theirs[np.intp(picks[entry])]
        if threshold or held:
            base = key + np.uint64(first + line) * own_weight
            for entry in range(start, stop):
                code = base + np.uint64(picks[entry]) * other_weight
                code = (code ^ (code >> _HALF)) * _MIX
                code = (code ^ (code >> _HALF)) * _MIX
                picks[kept], numbers[kept] = picks[entry], numbers[entry]
                kept += (code < threshold) == held
            offsets[line + 1] = kept
        start = stop
    return offsets[-1]
