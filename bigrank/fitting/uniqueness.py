"""Whether the values determine an exact fit: by counting them, and then by a test of the fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from bigrank.factorize.null_space import least_visibility
from bigrank.fitting.loop import Run
from bigrank.linalg import Factored
from bigrank.linalg.sharded import Tall, rowwise, sharded
from bigrank.model import Result, Status
from bigrank.sampling.operator import Sampling
from bigrank.solver.base import Solver

# Visibilities: |A(Z)|^2 / |Z|^2 for a move Z, relative to a typical matrix's. Under the first, a
# move is lost in rounding. A fit to four digits cannot tell one under the second from that. The
# third is the most that is ever worth a warning.
_ROUNDING, _UNSEEN, _FAINT = 1e-12, 1e-6, 1e-3
# The loosest relative residual that counts as a match, and a share of X that is no component.
_LOOSE, _NEGLIGIBLE = 1e-4, 1e-6
# The test may take this many steps, and two more for each of a converged fit's.
_STEPS = 100


def why_not_unique(model: Result, solver: Solver, run: Run) -> str | None:
    """The warning for an exact fit that is one of many."""
    return _too_few(model, solver.data.count) or _unseen_move(model, solver, run)


def _too_few(model: Result, count: int) -> str | None:
    rank, (m, n) = model.settings["rank"] or model.rank, model.shape
    if count < rank * (m + n - rank):
        return (
            f"the answer is not unique: a {m:,} x {n:,} matrix of rank {rank} has "
            f"{rank * (m + n - rank):,} degrees of freedom, and there are {count:,} values"
        )
    if model.rows.counts is None or model.cols.counts is None:
        return None
    rows, cols = (
        sum(np.count_nonzero(span < model.rank) for span in counts.spans())
        for counts in (model.rows.counts, model.cols.counts)
    )
    if not rows and not cols:
        return None
    return (
        f"the answer is not unique: {rows:,} rows and {cols:,} columns have fewer "
        f"entries than the rank, {model.rank}"
    )


def _unseen_move(model: Result, solver: Solver, run: Run) -> str | None:
    """Enough values may still repeat one another, or tie two parts of the matrix too loosely."""
    data: Any = solver.data
    cut_short = model.status == Status.STEP_LIMIT and model.iterations < _STEPS
    if not model.rank or cut_short or model.status == Status.DIVERGED:
        return None
    residual = min((max(run.state.error, 0) / data.squared_norm) ** 0.5, _LOOSE)
    # Components as small as the residual are the solver's, and not the matrix's.
    rank = int(np.count_nonzero(model.s > max(10 * residual, _NEGLIGIBLE) * model.s[0]))
    X = solver.solution(run.state).X.truncate(rank)
    moves = f"at rank {rank} it can move in"
    if not isinstance(data, Sampling):
        if unseen := data.unseen_directions(X):
            return (
                f"the answer is not unique: {moves} {unseen:,} directions that no measurement sees"
            )
        if unseen is not None:
            return None
    elif data.sampling_ratio == 1:
        return None
    else:
        data = data.in_double()
        X = _in_type(data, X)
    # A move is hidden if a tenth of X, or a third of its least component, could make it within the
    # residual. A fit that has not converged may be far off, so there it must be lost in rounding.
    converged = model.status == Status.CONVERGED
    move = min(0.1, model.s[rank - 1] / model.s[0] / 3)
    hidden = float(np.clip((residual / move) ** 2, _ROUNDING, _FAINT)) if converged else _ROUNDING
    steps = _STEPS + 2 * model.iterations * converged
    visibility = least_visibility(data, X, hidden, steps, solver.settings.seed)
    if visibility is None or visibility >= (_FAINT if converged else hidden):
        return None
    verdict, seen = "is not", "no value shows"
    if not converged or visibility >= min(hidden, _UNSEEN):
        verdict, seen = "may not be", "the values hardly show"
    return (
        f"the answer {verdict} unique: {moves} a direction that {seen}, as when two blocks of "
        "entries share fewer rows or columns than the rank; add values that link such blocks, "
        "or give a lower --rank if the matrix has one"
    )


def _in_type(data: Any, X: Factored) -> Factored:
    """With a left factor of the entries' type, which the passes need not compute again."""
    U = sharded(data.rows, X.U)
    if U.dtype != data.dtype:
        U = rowwise(np.asarray, U.shape[1:], data.dtype, [U], data.dtype)
    return replace(X, U=U.keep() if isinstance(U, Tall) else U)
