"""`recover`: a low-rank matrix from any linear measurements. See docs/recover.md."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from bigrank.errors import InputError, warn
from bigrank.fitting.constant import Constant
from bigrank.fitting.loop import Run, Watcher, iterate
from bigrank.fitting.methods import solver_class
from bigrank.fitting.result import asked, make_model, with_warnings
from bigrank.fitting.settings import check_rank, make_settings
from bigrank.fitting.uniqueness import why_not_unique
from bigrank.model import Result
from bigrank.operators.given import as_operator
from bigrank.operators.linear import numbers
from bigrank.sampling.general import Measured
from bigrank.serve import Model
from bigrank.solver.base import Settings
from bigrank.store import Ids


def recover(
    A: Any,
    b: Any,
    shape: tuple[int, int] | None = None,
    rank: int | None = None,
    *,
    method: str | None = None,
    exact: bool = True,
    reg: float | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    progress: Callable[[dict[str, Any]], None] | None = None,
    **options: Any,
) -> Model:
    """Find a matrix X of low rank with A(X) = b.

    `A` is one of `bigrank.operators`, or a p x mn array, sparse matrix or `LinearOperator` that
    acts on `X.ravel()`, for which `shape` is (m, n). For noisy values, `reg` minimises
    |b - A(X)|^2 / 2 + reg |X|_* instead. `exact=False` is refused: the biases and held-out
    entries that it means to `fit` have no place here. The other arguments are those of `fit`.
    """
    if not exact:
        raise InputError(
            "recover fits no biases and holds nothing out, so it has no exact=False; for noisy "
            "values give `reg`, or method='admira' with `max_residual`"
        )
    settings = make_settings(
        method=method,
        rank=rank,
        exact=True,
        reg=reg,
        holdout=None,
        max_iter=max_iter,
        tol=tol,
        seed=seed,
        precision=None,
        options=options,
    )
    operator = as_operator(A, shape)
    check_rank(settings.rank, operator.shape)
    data = Measured.of(operator, numbers("b", b, (operator.count,)))
    if not 0 < data.unit < float("inf"):
        raise InputError("A is zero, or its size is beyond double precision")
    return Model.of(_solve(data, settings, _Units(data.unit, progress)))


def _solve(data: Measured, settings: Settings, watcher: "_Units") -> Result:
    # A regularisation has the units of A*(b), and a threshold those of X.
    kind = solver_class(settings.method)
    factor = data.unit if kind.reg_is_threshold else 1 / data.unit
    scaled = replace(settings, reg=settings.reg and settings.reg * factor)
    kind.check(data, scaled)
    solver = (kind if data.squared_norm else Constant)(data, scaled)
    if data.squared_norm and not data.residual(solver.zero()).dot(solver.sketch(1)).any():
        raise InputError("no matrix gives any part of b: its values all lie outside A's range")
    run = iterate(solver, lambda: Run(solver.start()), watcher)
    row_ids, col_ids = map(Ids.positions, data.shape)
    described = {"measurements": data.count, "operator": type(data.operator).__name__}
    model = make_model(solver, run, 0.0, row_ids=row_ids, col_ids=col_ids, data=described)
    if why := why_not_unique(model, solver, run):
        warn(why)
    model = with_warnings(model, [why] if why else [])
    return replace(
        model,
        s=model.s / data.unit,
        settings=asked(settings),
        history=[watcher.restored(entry) for entry in model.history],
        details=watcher.restored(model.details),
    )


@dataclass
class _Units(Watcher):
    """Undoes `Measured.unit` in what a solver records."""

    unit: float
    progress: Callable[[dict[str, Any]], None] | None

    def restored(self, notes: dict[str, Any]) -> dict[str, Any]:
        factors = {"reg": self.unit, "tau": 1 / self.unit}
        return notes | {name: notes[name] * factors[name] for name in factors.keys() & notes}

    def stepped(self, run: Run) -> None:
        if self.progress:
            self.progress(self.restored(run.history[-1]))
