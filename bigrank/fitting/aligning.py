"""The frame in which a model's exported vectors are nearest to those of an earlier model."""

import numpy as np

from bigrank.fitting.warm import earlier_positions
from bigrank.model import Result
from bigrank.model.lines import pieces
from bigrank.model.vectors import vector_factors

# Numbers in one piece of vectors.
_PIECE = 2**20


def aligned_frame(model: Result, earlier: Result) -> np.ndarray | None:
    """A rotation (orthogonal Procrustes), or for non-negative factors a permutation.

    The vectors stay as long as the earlier ones, unless they must grow or the user's rank is lower.
    """
    if model.is_complex or earlier.is_complex:
        return None
    overlap = _overlap(model, earlier, 0) + _overlap(model, earlier, 1)
    own, theirs = overlap.shape
    width = max(own, min(theirs, model.settings["rank"] or theirs))
    if not width or model.settings["rank"] == 0:
        return None
    overlap = np.pad(overlap[:, :width], ((0, 0), (0, max(width - theirs, 0))))
    if model.posterior and model.posterior.nonnegative:
        from scipy.optimize import linear_sum_assignment

        return np.eye(width)[linear_sum_assignment(overlap, maximize=True)[1]]
    left, _, right = np.linalg.svd(overlap, full_matrices=False)
    return left @ right


def _overlap(model: Result, earlier: Result, axis: int) -> np.ndarray:
    """The products of the two models' coordinates, over the first piece of ids that they share."""
    ids = ((both.row_ids, both.col_ids)[axis] for both in (earlier, model))
    start, none = 0, np.empty(0, np.int64)
    total = vector_factors(model, axis, none).T @ vector_factors(earlier, axis, none)
    for before in earlier_positions(*ids):
        if len(shared := np.flatnonzero(before >= 0)):
            for piece in pieces(len(shared), max(total.shape), _PIECE):
                ours = vector_factors(model, axis, start + shared[piece])
                total += ours.T @ vector_factors(earlier, axis, before[shared[piece]])
            break
        start += len(before)
    return total
