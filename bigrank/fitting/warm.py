"""An earlier model, laid over a store that may have gained entries, rows and columns."""

from dataclasses import replace

import numpy as np

from bigrank.errors import InputError
from bigrank.linalg import Factored
from bigrank.model import Result, SidePosterior
from bigrank.sampling.view import View
from bigrank.solver.base import Solution


def carry_over(model: Result, view: View) -> Solution:
    """`model` in the lines and units of `view`. A new line is zero, or the prior."""
    store = view.store
    rows, cols = model.row_ids.lookup(store.row_ids), model.col_ids.lookup(store.col_ids)
    if (rows < 0).all() or (cols < 0).all():
        raise InputError("the earlier model has none of this data's rows, or none of its columns")
    if model.is_complex and not store.is_complex:
        raise InputError("the earlier model is complex, and this data is real")
    U, V = (_moved(part, at, 0, view.dtype) for part, at in ((model.U, rows), (model.V, cols)))
    X = Factored(U, (model.s / view.scale).astype(U.real.dtype), V)
    posterior = model.posterior
    if posterior is not None and (posterior.offset, posterior.scale) == (view.offset, view.scale):
        posterior = replace(
            posterior, rows=_beliefs(posterior.rows, rows), cols=_beliefs(posterior.cols, cols)
        )
    else:
        posterior = None
    reg = model.details.get("reg")
    return Solution(X, posterior=posterior, mu=None if reg is None else reg / view.scale)


def _moved(array: np.ndarray, at: np.ndarray, new: np.ndarray | int, dtype: np.dtype) -> np.ndarray:
    moved = array[at].astype(dtype, copy=False)
    moved[at < 0] = new
    return moved


def _beliefs(old: SidePosterior, at: np.ndarray) -> SidePosterior:
    mean = _moved(old.mean, at, old.prior_mean, old.mean.dtype)
    return replace(
        old, mean=mean, variance=_moved(old.variance, at, old.prior_variance, mean.dtype)
    )
