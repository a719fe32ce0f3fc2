"""The factors in a model's exported vectors."""

import numpy as np

from bigrank.model.lines import gather
from bigrank.model.result import Result


def vector_factors(model: Result, axis: int, positions: np.ndarray) -> np.ndarray:
    """These lines of U or V times the roots of s, or of W or H, in the model's frame if it has one.

    The frame has orthonormal rows, so it changes no product of a row's and a column's.
    """
    side = (model.rows, model.cols)[axis]
    known = side.known(positions)
    if model.posterior and len(model.posterior.parts):
        factors = model.posterior.nonnegative_factors(axis, known)
    else:
        factors = gather(side.factors, known) * np.sqrt(model.s.astype(float))
    return factors if model.frame is None else factors @ model.frame
