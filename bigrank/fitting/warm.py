"""An earlier model, laid over a store that may have gained entries, rows and columns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.fitting.result import asked
from bigrank.linalg import Factored
from bigrank.linalg.sharded import sharded
from bigrank.model import Lines, Result, SidePosterior
from bigrank.sampling.operator import Sampling
from bigrank.solver.base import Settings, Solution
from bigrank.solver.posterior import Variational, VariationalSide
from bigrank.store import Ids, Store


def earlier_positions(earlier: Ids, ids: Ids) -> Iterator[np.ndarray]:
    """Where each of `ids` is among the `earlier` ones, or -1, a piece at a time.

    A store that is appended to keeps its positions, so most pieces need no search.
    """
    start, theirs = 0, earlier.pieces()
    for piece in ids.pieces():
        before = next(theirs, piece[:0])
        if piece.equals(before) and not piece.null_count:
            yield np.arange(start, start + len(piece))
        else:
            yield earlier.lookup(piece)
        start += len(before)


def require_overlap(model: Result, store: Store) -> None:
    for sides in ((model.row_ids, store.row_ids), (model.col_ids, store.col_ids)):
        if not any((at >= 0).any() for at in earlier_positions(*sides)):
            raise InputError(
                "the earlier model has none of this data's rows, or none of its columns"
            )


def carry_over(model: Result, data: Sampling, settings: Settings) -> Solution:
    """`model` in the lines and units of `data`. A new line is zero, or the prior.

    It keeps its details only if it was fitted to the same entries with the same settings.
    """
    view, store = data.view, data.view.store
    places = _Places(model.row_ids, store.row_ids), _Places(model.col_ids, store.col_ids)
    long = int(view.transposed)

    def moved(lines: Lines, axis: int, new: Any, dtype: np.dtype) -> Any:
        found = _Moved(lines, places[axis], new, dtype, view.transposed)
        return sharded(data.rows, found) if axis == long else np.asarray(found)

    def side(old: SidePosterior, axis: int) -> VariationalSide:
        mean, variance = old.mean_lines, old.variance_lines
        return VariationalSide(
            moved(mean, axis, old.prior_mean, mean.dtype),
            moved(variance, axis, old.prior_variance, mean.dtype),
            old.prior_mean,
            old.prior_variance,
            None if axis == long or old.level is None else old.levels(places[axis][:]),
        )

    factors = model.rows.factors, model.cols.factors
    U, V = (moved(factors[axis], axis, 0, view.dtype) for axis in (long, 1 - long))
    X = Factored(U, (model.s / view.scale).astype(np.finfo(view.dtype).dtype), V)
    known, posterior = model.posterior, None
    if known is not None and (known.offset, known.scale) == (view.offset, view.scale):
        sides = known.rows, known.cols
        rows, cols = (side(sides[n], n) for n in (long, 1 - long))
        posterior = Variational(known.noise, rows, cols, known.robust, known.nonnegative)
    reg = model.details.get("reg")
    feedback = model.feedback
    if feedback and view.transposed:
        feedback = feedback.transposed(model.s)
    mu = None if reg is None or feedback else reg / view.scale / model.data.get("mean_weight", 1.0)
    same = (model.data.get("fingerprint"), model.settings) == (store.fingerprint, asked(settings))
    details = model.details if same and not model.details.get("warnings") else {}
    return Solution(X, posterior=posterior, mu=mu, feedback=feedback, details=details)


class _Places:
    """`earlier_positions`, kept as shifts: pages of zeros that are never written take no memory."""

    def __init__(self, earlier: Ids, ids: Ids) -> None:
        self._shifts = np.zeros(len(ids), np.min_scalar_type(-max(len(earlier), len(ids)) - 1))
        start = 0
        for at in earlier_positions(earlier, ids):
            if (shifts := at - np.arange(start, start + len(at))).any():
                self._shifts[start : start + len(at)] = shifts
            start += len(at)

    def __len__(self) -> int:
        return len(self._shifts)

    def __getitem__(self, part: slice) -> np.ndarray:
        return np.arange(*part.indices(len(self))) + self._shifts[part]


@dataclass(frozen=True, eq=False)
class _Moved:
    """The lines at some positions, a slice at a time, with `new` at position -1."""

    lines: Lines
    at: _Places
    new: Any
    dtype: np.dtype
    conjugate: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.at), *self.lines.shape[1:]

    def __getitem__(self, part: slice) -> np.ndarray:
        at = self.at[part]
        moved = self.lines.take(at).astype(self.dtype, copy=False)
        moved[at < 0] = self.new
        return moved.conj() if self.conjugate else moved

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self[:]
