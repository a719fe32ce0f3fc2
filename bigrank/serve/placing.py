"""Putting solved rows into a model, whose factors stay a singular value decomposition."""

from dataclasses import replace

import numpy as np

from bigrank.model import Lines, Result, SideFactors, SidePosterior
from bigrank.model.checks import check_array
from bigrank.model.patched import patched
from bigrank.serve.predicting import gather
from bigrank.serve.solving import Folded
from bigrank.store import Ids

# If the rows that stay have less than this share of some direction of U, subtracting the others
# from the identity would magnify the rounding in U, and so U is decomposed afresh.
_LEAST_SHARE = 0.5
_NAME = "solution for the new entries"


def with_rows(
    model: Result, row_ids: Ids, rows: np.ndarray, counts: np.ndarray, solved: Folded
) -> Result:
    """The model with `row_ids`, in which `rows` were solved from `counts` entries.

    The other rows keep their predictions. Only the new numbers are checked.
    """
    total = len(row_ids)
    solved.factors[counts == 0] = solved.bias[counts == 0] = 0
    check_array(_NAME, solved.factors, solved.factors.shape)
    U, s, rotation = _decomposed(model, total, rows, solved.factors)
    V = _placed(model.cols.factors, model.shape[1], rows[:0], rotation[:0], rotation)
    posterior = model.posterior
    if posterior is not None and solved.posterior is not None:
        old = posterior.rows
        mean = _placed(old.mean_lines, total, rows, solved.posterior[0])
        variance = _placed(old.variance_lines, total, rows, solved.posterior[1])
        side = SidePosterior(mean, variance, old.prior_mean, old.prior_variance)
        posterior = replace(posterior, rows=side)
    bias, old_counts = _placed(model.rows.bias, total, rows, solved.bias), model.rows.counts
    new_counts = None if old_counts is None else _placed(old_counts, total, rows, counts)
    return model.with_parts(
        rows=SideFactors(U, bias, new_counts),
        s=s,
        cols=SideFactors(V, model.cols.bias, model.cols.counts),
        row_ids=row_ids,
        posterior=posterior,
        feedback=model.feedback and model.feedback.rotated(rotation),
    )


def _decomposed(
    model: Result, total: int, rows: np.ndarray, new: np.ndarray
) -> tuple[Lines, np.ndarray, np.ndarray]:
    """U, s and W such that U diag(s) W^H is the model's U diag(s) with `new` at `rows`.

    The rows that stay are Q C for an orthonormal Q, where C^H C is the identity less the Gram
    matrix of the rows that go. So the SVD of C diag(s), stacked on the new rows, gives the whole.
    """
    factors, s = model.rows.factors, model.s.astype(float)
    gone = gather(factors, rows[rows < len(factors)])
    shares, directions = np.linalg.eigh(np.eye(model.rank) - gone.conj().T @ gone)
    if shares.min(initial=1) < _LEAST_SHARE:
        new = new.astype(np.result_type(new, gone))
        whole = patched(factors, total, rows, new, np.diag(s)).whole()
        left, s, rotation = np.linalg.svd(whole, full_matrices=False)
        return Lines(left.astype(_type_for(factors, left), copy=False)), s, rotation.conj().T
    roots = np.sqrt(shares)
    small = np.vstack([roots[:, None] * directions.conj().T * s, new])
    left, s, rotation = np.linalg.svd(small, full_matrices=False)
    U = _placed(factors, total, rows, left[model.rank :], directions / roots @ left[: model.rank])
    return U, s, rotation.conj().T


def _type_for(old: Lines, new: np.ndarray) -> np.dtype:
    """The precision of `old`, and complex if either is."""
    return np.result_type(old.dtype, np.complex64) if np.iscomplexobj(new) else old.dtype


def _placed(
    old: Lines, total: int, rows: np.ndarray, new: np.ndarray, matrix: np.ndarray | None = None
) -> Lines:
    """`old @ matrix`, lengthened to `total` lines, with `new` at `rows`."""
    with np.errstate(over="ignore"):
        new = new.astype(_type_for(old, new))
    check_array(_NAME, new, new.shape, new.dtype.kind)
    return patched(old, total, rows, new, matrix)
