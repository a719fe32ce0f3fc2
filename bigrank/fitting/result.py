"""From a finished run to a model, in the user's units and the user's way round."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from bigrank.budget import spare
from bigrank.engine.blocks import Folder
from bigrank.errors import warn
from bigrank.fitting.loop import Run, count_steps
from bigrank.io.places import Local, place
from bigrank.linalg.sharded import Tall, partition_of, rowwise
from bigrank.model import Posterior, Result, SidePosterior, Status
from bigrank.model.checks import check_array
from bigrank.model.posterior import OPTIONAL_LINES
from bigrank.sampling.operator import Sampling
from bigrank.solver.base import Settings, Solution, Solver
from bigrank.store import COLS, ROWS

# With no output, the long side comes to the driver if it takes at most this share of the budget.
_IN_MEMORY = 1 / 4
# So many bytes of that share come even if the budget has none to spare.
_ALWAYS_IN_MEMORY = 2**24
# The arrays of a side's posterior that have a line for each of its lines.
_POSTERIOR = ("mean", "variance", *OPTIONAL_LINES)
# The model's names for a side's factors, biases, counts, and those.
_NAMES = tuple(
    (factor, *(f"{side}_{name}" for name in ("bias", "counts", *_POSTERIOR)))
    for factor, side in (("U", "row"), ("V", "col"))
)


def asked(settings: Settings) -> dict[str, Any]:
    """The settings as the model records them."""
    given = asdict(settings)
    del given["rank_limit"]
    return {**given.pop("options"), **given}


def make_model(
    solver: Solver, run: Run, offset: complex, folder: str | None = None, **parts: Any
) -> Result:
    """`parts` are the model's fields that describe the data, from the ids on.

    If the model is to be written in `folder`, the tasks put the long side there themselves.
    """
    data, status = solver.data, run.state.status
    assert status is not None
    solution: Solution = solver.solution(run.state)
    X, scale = solution.X, data.scale
    if X.rank:
        X = X.truncate(int(np.count_nonzero(X.s > X.s[0] * np.finfo(X.dtype).eps)))
    details = {**solver.details(run.state), **solution.details, "rank": X.rank}
    details["seconds"] = run.history[-1]["seconds"] if run.history else 0.0
    transposed = isinstance(data, Sampling) and data.view.transposed
    arrays: dict[str, Any] = {}
    for axis, factor in enumerate((X.U, X.V)):
        side = _side(data, axis, factor, solution, transposed)
        arrays |= {
            n: a for n, a in zip(_NAMES[axis ^ transposed], side, strict=True) if a is not None
        }
    arrays = _placed(arrays, folder)
    posterior = None
    if (known := solution.posterior) is not None:
        sides = (known.cols, known.rows) if transposed else (known.rows, known.cols)
        rows, cols = (
            SidePosterior(
                **{own: arrays.pop(n, None) for own, n in zip(_POSTERIOR, names[3:], strict=True)},
                prior_mean=side.prior_mean,
                prior_variance=side.prior_variance,
                line_prior=side.line_prior,
            )
            for names, side in zip(_NAMES, sides, strict=True)
        )
        kind = known.robust, known.nonnegative, tuple(side.degrees for side in sides)
        posterior = Posterior(offset.real, scale, known.noise, rows, cols, *kind)
    if status != Status.CONVERGED:
        warn(status.sentence)
    for message in solution.warnings:
        warn(message)
    details |= {"warnings": list(solution.warnings)} if solution.warnings else {}
    feedback = solution.feedback
    # A model outlives its store.
    parts |= {name: parts[name].lasting() for name in ("row_ids", "col_ids")}
    return Result(
        s=X.s.astype(np.float64) * scale,
        mean=offset + solution.mean * scale,
        method=solver.settings.method,
        status=status,
        iterations=count_steps(run.history),
        history=run.history,
        settings=asked(solver.settings),
        details=details,
        posterior=posterior,
        feedback=feedback.transposed(X.s) if feedback and transposed else feedback,
        **arrays,
        **parts,
    )


def _side(data: Any, axis: int, factor: Any, solution: Solution, transposed: bool) -> list[Any]:
    """One side's arrays, in the order of their names."""
    counts = data.counts(COLS if axis else ROWS) if isinstance(data, Sampling) else None
    if transposed and factor.dtype.kind == "c":
        factor = rowwise(np.conjugate, factor.shape[1:], factor.dtype, [factor])
    if solution.biases is None:
        bias = np.zeros(len(factor)) if counts is None else rowwise(_zeros, (), float, [counts])
    else:
        own, scale = solution.biases[axis], np.float64(data.scale)
        bias = rowwise(np.multiply, (), np.result_type(own.dtype, scale), [own], scale)
    if (known := solution.posterior) is None:
        return [factor, bias, counts, *[None] * len(_POSTERIOR)]
    side = (known.rows, known.cols)[axis]
    return [factor, bias, counts, *(getattr(side, name) for name in _POSTERIOR)]


def _zeros(like: np.ndarray) -> np.ndarray:
    return np.zeros(len(like))


def _placed(arrays: dict[str, Any], folder: str | None) -> dict[str, Any]:
    """With each `Tall` in memory or on disk, after one pass."""
    if (shards := partition_of(*arrays.values())) is None:
        return arrays
    talls = {
        name: rowwise(_finite, array.shape[1:], array.dtype, [array], name)
        for name, array in arrays.items()
        if isinstance(array, Tall)
    }
    found: dict[str, Any] = {
        n: np.empty(t.shape, t.dtype) for n, t in talls.items() if not t.nbytes
    }
    talls, engine = {name: tall for name, tall in talls.items() if tall.nbytes}, shards.engine
    if folder is not None:
        found |= engine.write(talls, place(folder))
    elif sum(tall.nbytes for tall in talls.values()) <= _room(engine.budget):
        gathered = {name: shards.later_gather(tall) for name, tall in talls.items()}
        found |= {name: array() for name, array in gathered.items()}
    else:
        scratch = Folder()
        found |= engine.write(talls, Local(scratch.path))
        for name in talls:
            found[name].owner = scratch
    return arrays | found


def _room(budget: int) -> float:
    """What the driver may gather, while the cache is still full. Gathering holds two copies."""
    return min(_IN_MEMORY * budget, max(spare(budget) / 2, _ALWAYS_IN_MEMORY))


def _finite(part: np.ndarray, name: str) -> np.ndarray:
    check_array(name, part, part.shape, part.dtype.kind)
    return part


def with_warnings(model: Result, warnings: list[str]) -> Result:
    """The model, with a record of what its fit has warned of beyond its status."""
    warnings = [*warnings, *model.details.get("warnings", ())]
    return replace(model, details={**model.details, "warnings": warnings})
