"""Putting solved rows into a model, whose factors stay a singular value decomposition."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.ingest.arrow import from_numpy
from bigrank.model.checks import check_array
from bigrank.model.lines import Lines, gather
from bigrank.model.patched import patched
from bigrank.model.posterior import OPTIONAL_LINES, SidePosterior
from bigrank.model.result import Result, SideFactors
from bigrank.store import Ids
from bigrank.store.extended_ids import ExtendedIds

# If the rows that stay have less than this share of some direction of U, subtracting the others
# from the identity would magnify the rounding in U, and so U is decomposed afresh.
_LEAST_SHARE = 0.5
_NAME = "solution for the new entries"


class Solved(NamedTuple):
    """Rows of U @ diag(s), their biases, and any of their arrays in a `SidePosterior`, by name."""

    factors: np.ndarray
    bias: np.ndarray
    posterior: dict[str, np.ndarray] | None = None

    def take(self, which: np.ndarray) -> "Solved":
        moments = self.posterior and {name: part[which] for name, part in self.posterior.items()}
        return Solved(self.factors[which], self.bias[which], moments)

    @classmethod
    def joined(cls, parts: list["Solved"]) -> "Solved":
        factors, bias, each = zip(*parts, strict=True)
        moments = each[0] and {name: np.concatenate([p[name] for p in each]) for name in each[0]}
        return cls(np.concatenate(factors), np.concatenate(bias), moments)


def admitted(ids: Ids, labels: pa.Array) -> tuple[Ids, np.ndarray]:
    """`ids` followed by the labels that it lacks, and the position of each label there."""
    positions = ids.lookup(labels)
    new = labels.filter(from_numpy(positions < 0))
    positions[positions < 0] = added = np.arange(len(ids), len(ids) + len(new))
    if not len(new):
        return ids, positions
    if ids.kind == "positions" and new.equals(from_numpy(added)):
        return Ids.positions(len(ids) + len(new)), positions
    return ExtendedIds(ids, new), positions


def with_rows(
    model: Result, row_ids: Ids, rows: np.ndarray, counts: np.ndarray | None, solved: Solved
) -> Result:
    """The model with `row_ids`, in which `rows` were solved from `counts` entries.

    Without `counts` they come from their features alone. The other rows keep their predictions.
    Only the new numbers are checked.
    """
    total, old = len(row_ids), model.rows
    from_features = np.full(len(rows), counts is None, np.uint8)
    if counts is None:
        counts = np.zeros(len(rows), np.int64)
    else:
        # A row whose entries were all of no use is still best described by its features.
        moves = (counts > 0) | ~old.are_from_features(np.where(rows < model.shape[0], rows, -1))
        rows, counts, from_features = rows[moves], counts[moves], from_features[moves]
        solved = solved if moves.all() else solved.take(moves)
        solved.factors[counts == 0] = solved.bias[counts == 0] = 0
    factors, bias, moments = solved
    check_array(_NAME, factors, factors.shape)
    U, s, rotation = _decomposed(model, total, rows, factors)
    V = _placed(model.cols.factors, model.shape[1], rows[:0], rotation[:0], rotation)
    posterior = model.posterior
    if posterior is not None and moments is not None:
        posterior = replace(posterior, rows=_posterior_with(posterior.rows, total, rows, moments))
    marks = old.from_features
    if marks is None and from_features.any():
        marks = Lines(from_features[:0])
    # A non-negative model exports the coordinates of its posterior, which do not turn.
    fixed = model.frame is None or (posterior is not None and len(posterior.parts))
    return model.with_parts(
        frame=model.frame if fixed else rotation.real.T @ model.frame,
        rows=SideFactors(
            U,
            _placed(old.bias, total, rows, bias),
            None if old.counts is None else _placed(old.counts, total, rows, counts),
            None if marks is None else _placed(marks, total, rows, from_features),
        ),
        s=s,
        cols=replace(model.cols, factors=V),
        row_ids=row_ids.lasting(),
        col_ids=model.col_ids.lasting(),
        posterior=posterior,
        feedback=model.feedback and model.feedback.rotated(rotation),
    )


def _posterior_with(
    side: SidePosterior, total: int, rows: np.ndarray, moments: dict[str, np.ndarray]
) -> SidePosterior:
    """An array that `moments` lacks keeps its lines, and has zeros for the new ones."""
    arrays: dict[str, Any] = {"mean": side.mean_lines, "variance": side.variance_lines}
    arrays |= {name: old for name in OPTIONAL_LINES if (old := getattr(side, name)) is not None}
    for name, old in arrays.items():
        at, new = (rows, moments[name]) if name in moments else (rows[:0], old.take(rows[:0]))
        arrays[name] = _placed(old, total, at, new)
    return replace(side, **arrays)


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
