"""The largest entries in each row of a product that is never held whole."""

import numpy as np
import scipy.linalg.cython_blas  # noqa: F401  (np.dot runs on it here; only a loaded BLAS can be limited)

from bigrank.kernels.compile import helper, kernel

# One tile of scores is 256 KiB, so that it is still in the cache when it is searched.
TILE_ROWS, TILE_COLS = 128, 256
# Scores that are tested at once against the worst one kept.
_GROUP = 32


@helper
def _replace_worst(scores: np.ndarray, columns: np.ndarray, score: float, column: int) -> None:
    """Replace the root of a heap that has the lowest score, and of equals the last, on top."""
    node, size = 0, len(scores)
    while 2 * node + 1 < size:
        child, other = 2 * node + 1, 2 * node + 2
        if other < size and (
            scores[other] < scores[child]
            or (scores[other] == scores[child] and columns[other] > columns[child])
        ):
            child = other
        if scores[child] >= score:
            break
        scores[node], columns[node] = scores[child], columns[child]
        node = child
    scores[node], columns[node] = score, column


@kernel
def best_columns(
    left: np.ndarray,
    right: np.ndarray,
    thin: np.ndarray,
    caps: np.ndarray,
    offsets: np.ndarray,
    seen: np.ndarray,
    scores: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Keep the largest entries of each row of left @ right.T in `scores` and `columns`, unsorted.

    `right` has a multiple of TILE_COLS rows, of which the first len(thin) count. `scores` starts
    as -inf. Row i skips the ascending columns seen[offsets[i]:offsets[i + 1]], and a thin column
    scores at most caps[i]. Of equal scores the first column is kept.
    """
    buffer = np.empty((TILE_ROWS, TILE_COLS))
    cursors = offsets.copy()
    for start in range(0, len(left), TILE_ROWS):
        rows = left[start : start + TILE_ROWS]
        tile = buffer[: len(rows)]
        for first in range(0, len(right), TILE_COLS):
            np.dot(rows, right[first : first + TILE_COLS].T, tile)
            for t in range(len(rows)):
                i = start + t
                while cursors[i] < offsets[i + 1] and seen[cursors[i]] < first + TILE_COLS:
                    tile[t, seen[cursors[i]] - first] = -np.inf
                    cursors[i] += 1
                worst = scores[i, 0]
                for group in range(TILE_COLS // _GROUP):
                    # No branch in this loop, so that it runs on vectors; few groups pass it.
                    better = False
                    for j in range(_GROUP):
                        better |= tile[t, group * _GROUP + j] > worst
                    if not better:
                        continue
                    for j in range(group * _GROUP, min((group + 1) * _GROUP, len(thin) - first)):
                        score = tile[t, j]
                        if score > worst and (not thin[first + j] or caps[i] > worst):
                            score = min(score, caps[i]) if thin[first + j] else score
                            _replace_worst(scores[i], columns[i], score, first + j)
                            worst = scores[i, 0]
