"""`recover`: a low-rank matrix from any linear measurements. See docs/recover.md."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from bigrank.errors import InputError
from bigrank.fitting.result import asked, make_model, warn_if_not_unique
from bigrank.fitting.settings import check_rank, make_settings
from bigrank.model import Model
from bigrank.operators.given import as_operator
from bigrank.operators.linear import numbers
from bigrank.operators.measured import Measured
from bigrank.solvers import solver_class
from bigrank.solvers.constant import Constant
from bigrank.solvers.loop import Run, Watcher, iterate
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
    scaled = replace(settings, reg=settings.reg and settings.reg / data.unit)
    kind = solver_class(settings.method)
    kind.check(data, scaled)
    solver = (kind if data.energy else Constant)(data, scaled)
    watcher = _Units(data.unit, progress)
    run = iterate(solver, lambda: Run(solver.start()), watcher)
    row_ids, col_ids = map(Ids.positions, data.shape)
    described = {"measurements": data.count, "operator": type(operator).__name__}
    model = make_model(solver, run, 0.0, row_ids=row_ids, col_ids=col_ids, data=described)
    model = replace(
        model,
        s=model.s / data.unit,
        settings=asked(settings),
        history=[watcher.restored(entry) for entry in model.history],
        details=watcher.restored(model.details),
    )
    warn_if_not_unique(model, data.count)
    return model


@dataclass
class _Units(Watcher):
    """Undoes `Measured.unit` in what a solver records."""

    unit: float
    progress: Callable[[dict[str, Any]], None] | None

    def restored(self, notes: dict[str, Any]) -> dict[str, Any]:
        return {**notes, "reg": notes["reg"] * self.unit} if "reg" in notes else dict(notes)

    def stepped(self, run: Run) -> None:
        if self.progress:
            self.progress(self.restored(run.history[-1]))
