"""Fits `ppca` or `bayes` to a store, seen transformed and without some of its cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bigrank.engine import Engine
from bigrank.factorize.ppca import Ppca, PpcaState, Units, dense_pieces
from bigrank.fitting.loop import Run, Watcher, iterate
from bigrank.fitting.stores import fit_store
from bigrank.impute.filling.prediction import NARROW
from bigrank.impute.filling.request import Progress, Request
from bigrank.impute.filling.transforms import Transform
from bigrank.impute.filling.unordered import Unordered
from bigrank.io import scratch_path
from bigrank.kernels.tiles import AHEAD
from bigrank.model import Status
from bigrank.sampling.columns import describe_columns
from bigrank.sampling.entries import Entries
from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import View
from bigrank.serve import Model
from bigrank.solver.base import Settings
from bigrank.store import ROWS, Ids, Store, StoreWriter

# A robust fit starts without the values that lie so many times the range of their column's middle
# four fifths beyond it. `ppca` is fitted again without outliers at most so many times.
_FENCE, _ROUNDS = 2.0, 8

# Says which of a shard's entries to leave out.
Screen = Callable[[Entries], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Prepared(View):
    """A store's rows, transformed. `hidden` has the flat positions of cells to leave out."""

    transform: Transform
    hidden: np.ndarray
    screen: Screen | None = None

    def shards(self, axis: int) -> Any:
        return super().shards(axis) if axis == ROWS else None

    def _decode(self, axis: int, number: int, biases: tuple[np.ndarray, ...]) -> Entries:
        entries = super()._decode(axis, number, biases)
        entries = entries.with_values(self.transform.forward(entries.values, entries.picks()))
        if len(self.hidden):
            rows = entries.first + entries.owners().astype(np.int64)
            entries = _without(
                entries, np.isin(rows * self.shape[1] + entries.picks(), self.hidden)
            )
        return entries if self.screen is None else _without(entries, self.screen(entries))


def _without(entries: Entries, dropped: np.ndarray) -> Entries:
    offsets = entries.offsets - np.append(0, dropped.cumsum())[entries.offsets]
    indices = np.pad(entries.picks()[~dropped], (0, AHEAD))
    return Entries(entries.first, offsets, indices, {"value": entries.values[~dropped]})


def method_for(store: Store) -> str:
    """`ppca` suits few columns, with enough rows for their covariance, and not mostly gaps."""
    m, n = int(np.count_nonzero(store.counts(ROWS))), store.shape[1]
    is_narrow = n <= 10 or (n <= min(NARROW, m) and 4 * store.entries >= m * n)
    return "ppca" if is_narrow else "bayes"


def fit_unordered(
    engine: Engine, view: Prepared, rows: np.ndarray, request: Request
) -> tuple[Unordered, dict[str, Any]]:
    """The model and its summary. `rows` are some of the view's, dense and in its units."""
    settings = request.settings(request.method or method_for(view.store))
    fit = partial(_FITS[settings.method], settings=settings, watcher=_Reporter(request.progress))
    if not request.robust:
        return fit(Sampling(engine, view))
    model, summary = fit(Sampling(engine, replace(view, screen=partial(_beyond, *fences(rows)))))
    before = np.zeros(rows.shape, bool)
    for _ in range(_ROUNDS * (settings.method == "ppca")):
        # Outliers that are left in have raised the noise, and so hide each other.
        surprises = model.factors.surprises(model.factors.whitened(rows[: model.height]))
        unit = (
            np.clip(np.quantile(surprises[surprises > 0], 0.75) / 1.15, 0.3, 1)
            if surprises.any()
            else 1
        )
        found = model.outliers(rows, unit)
        if np.count_nonzero(found != before) <= 0.02 * found.sum() and before.any():
            break
        screen, before = partial(_outlying, model, unit), found
        model, summary = fit(Sampling(engine, replace(view, screen=screen)))
        if not found.any():
            break
    return replace(model, robust=True), summary


def fences(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered, last = np.sort(rows, axis=0), np.count_nonzero(~np.isnan(rows), axis=0) - 1
    low, high = (
        ordered[(share * last).round().astype(int), np.arange(len(last))] for share in (0.1, 0.9)
    )
    reach = np.where((high > low) & (last >= 9), _FENCE * (high - low), np.inf)
    return low - reach, high + reach


def _beyond(low: np.ndarray, high: np.ndarray, entries: Entries) -> np.ndarray:
    return (entries.values < low[entries.picks()]) | (entries.values > high[entries.picks()])


def _outlying(model: Unordered, unit: float, entries: Entries) -> np.ndarray:
    pieces = dense_pieces(entries, len(model.counts))
    return np.concatenate([model.outliers(rows, unit)[~np.isnan(rows)] for rows in pieces])


def _by_ppca(data: Sampling, settings: Settings, watcher: Watcher) -> Any:
    """Straight from the loop's last state, so that no factor of the rows is ever held."""
    Ppca.check(data, settings)
    solver = Ppca(data, settings)
    run = iterate(solver, lambda: Run(solver.start()), watcher)
    state = run.state
    assert isinstance(state, PpcaState) and state.status
    model = Unordered.of(state.gaussian, solver.units, solver.columns.count)
    return model, _summary("ppca", state.gaussian.rank, state.status, len(run.history))


def _by_bayes(data: Sampling, settings: Settings, watcher: Watcher) -> Any:
    store, columns = data.view.store, describe_columns(data)
    centre, spread = columns.units()
    with scratch_path(store.path.startswith("memory://")) as path:
        with StoreWriter(path, data.engine.budget) as writer:
            for entries in data.rows.stream(data.entries):
                rows, cols = entries.first + entries.owners().astype(np.int64), entries.picks()
                writer.append(rows, cols, (entries.values - centre[cols]) / spread[cols])
            alike = writer.finish(Ids.positions(store.shape[0]), Ids.positions(store.shape[1]))
        result = fit_store(alike, settings, data.engine, watcher, inspect=False)
        fitted = Model.of(replace(result, store=None))
    units = Units(centre, spread, np.ones(len(centre), bool))
    model = Unordered.of(fitted, units, columns.count)
    return model, _summary("bayes", fitted.rank, fitted.status, fitted.iterations)


_FITS = {"ppca": _by_ppca, "bayes": _by_bayes}


def _summary(method: str, rank: int, status: Status, iterations: int) -> dict[str, Any]:
    return {"method": method, "rank": rank, "status": status.value, "iterations": iterations}


@dataclass
class _Reporter(Watcher):
    progress: Progress

    def stepped(self, run: Run) -> None:
        if self.progress:
            # Errors in standardised columns would mean nothing to the user.
            self.progress({key: run.history[-1][key] for key in ("iteration", "rank", "seconds")})
