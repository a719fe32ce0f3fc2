"""From a finished run to a model in the user's units."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bigrank.errors import warn
from bigrank.fitting.loop import Run
from bigrank.model import Result, Status
from bigrank.solver.base import Settings, Solution, Solver


def asked(settings: Settings) -> dict[str, Any]:
    """The settings as the model records them."""
    plain = asdict(settings)
    del plain["rank_limit"]
    return {**plain.pop("options"), **plain}


def make_model(solver: Solver, run: Run, offset: complex, **parts: Any) -> Result:
    """`parts` are the model's fields that describe the data, from the ids on."""
    scale, status = solver.data.scale, run.state.status
    assert status is not None
    solution: Solution = solver.solution(run.state)
    X = solution.X
    if X.rank:
        X = X.truncate(int(np.count_nonzero(X.s > X.s[0] * np.finfo(X.dtype).eps)))
    biases = solution.biases or [np.zeros(lines) for lines in X.shape]
    row_bias, col_bias = (bias * np.float64(scale) for bias in biases)
    posterior = solution.posterior and replace(solution.posterior, offset=offset.real, scale=scale)
    details = {**solver.details(run.state), "rank": X.rank}
    details["seconds"] = run.history[-1]["seconds"] if run.history else 0.0
    if status != Status.CONVERGED:
        warn(status.sentence)
    return Result(
        U=X.U,
        s=X.s.astype(np.float64) * scale,
        V=X.V,
        mean=offset + solution.mean * scale,
        row_bias=row_bias,
        col_bias=col_bias,
        method=solver.settings.method,
        status=status,
        iterations=len(run.history),
        history=run.history,
        settings=asked(solver.settings),
        details=details,
        posterior=posterior,
        **parts,
    )


def warn_if_not_unique(model: Result, count: int) -> None:
    """An exact fit with too few measurements for its rank is one of many."""
    rank, (m, n) = model.settings["rank"] or model.rank, model.shape
    if count < rank * (m + n - rank):
        warn(
            f"the answer is not unique: a {m:,} x {n:,} matrix of rank {rank} has "
            f"{rank * (m + n - rank):,} degrees of freedom, and there are {count:,} values"
        )
    elif model.row_counts is not None and model.col_counts is not None:
        rows, cols = (
            np.count_nonzero(c < model.rank) for c in (model.row_counts, model.col_counts)
        )
        if rows or cols:
            warn(
                f"the answer is not unique: {rows:,} rows and {cols:,} columns have fewer "
                f"entries than the rank, {model.rank}"
            )
