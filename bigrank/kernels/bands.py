"""An order for a block's entries in which the table's rows stay in the cache.

Each of a block's long lines picks rows from all over a large table. Taking all lines through one
band of rows before the next lets them share what the processor has fetched. A line's indices
ascend, so its entries in a band are consecutive. If they did not, only the gain would be lost.
"""

from typing import Any

import numpy as np

from bigrank.kernels.compile import kernel

BAND_ROWS = 16_384
# A table of fewer bands mostly stays in the cache as it is.
_LEAST_BANDS = 8
# With fewer entries for each line and band, starting a line costs more than the cache saves.
_LEAST_ENTRIES = 96


def band_count(offsets: np.ndarray, rows: int) -> int:
    """How many bands pay, for these lines and a table of so many rows."""
    if rows < _LEAST_BANDS * BAND_ROWS:
        return 1
    mean = int(offsets[-1]) // (len(offsets) - 1)
    return max(1, min(rows // BAND_ROWS, mean // _LEAST_ENTRIES))


def band_cuts(offsets: np.ndarray, indices: np.ndarray, rows: int, bands: int) -> np.ndarray:
    """In band b, line k has the entries from `cuts[b, k]` up to `cuts[b + 1, k]`."""
    cuts = np.empty((bands + 1, len(offsets) - 1), np.int64)
    cuts[0], cuts[-1] = offsets[:-1], offsets[1:]
    if bands > 1:
        _bisect(cuts, indices, -(-rows // bands))
    return cuts


@kernel
def _bisect(cuts: Any, indices: Any, height: int) -> None:
    for line in range(cuts.shape[1]):
        for band in range(1, len(cuts) - 1):
            low, high = cuts[band - 1, line], cuts[-1, line]
            while low < high:
                middle = (low + high) // 2
                if indices[middle] < band * height:
                    low = middle + 1
                else:
                    high = middle
            cuts[band, line] = low
