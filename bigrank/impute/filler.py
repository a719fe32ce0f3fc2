"""What is learned from a table's observed cells, and fills the gaps of any rows like its own."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.engine import Engine, Needs
from bigrank.errors import InputError, warn
from bigrank.factorize.ppca import Ppca, PpcaState, Units
from bigrank.fitting.inspection import Names, inspect_entries
from bigrank.fitting.loop import Run, Watcher, iterate
from bigrank.fitting.settings import check_rank
from bigrank.fitting.stores import fit_store
from bigrank.impute.entries import store_rows
from bigrank.impute.layers import FILLS, STD, Layer
from bigrank.impute.request import Arrangement, Progress, Request
from bigrank.ingest.stored import store_entries
from bigrank.io import scratch_path
from bigrank.linalg.gaussian_rows import RowGaussian
from bigrank.model import Status
from bigrank.model.lists import offsets_of
from bigrank.sampling.columns import describe_columns
from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import View
from bigrank.serve import Model
from bigrank.serve.solving import fold_rows
from bigrank.solver.base import Settings
from bigrank.store import ROWS, Ids, Store, StoreWriter

# Up to this many columns, a row's whole covariance is cheap.
_NARROW = 64
# A column needs this many values to show its own bounds, and this many of them on a bound.
_ENOUGH, _PILED = 20, 3
# Kept from the cache, for the dense pieces of the passes and of the writing that follows.
_WORKING_BYTES = 100 * 10**6


@dataclass(frozen=True, eq=False)
class Filler:
    """A Gaussian over the standardised columns, or a `bayes` model of them."""

    fitted: RowGaussian | Model
    units: Units
    # Each column's lowest and highest fill, or NaN if it has no values to go by.
    bounds: tuple[np.ndarray, np.ndarray]
    summary: dict[str, Any]

    def fill(self, rows: np.ndarray, first: int | None = None) -> np.ndarray:
        """`rows` with their NaN replaced. `first` is their place in the fitted table, if any."""
        standard, out = self.units.standard(rows), np.zeros(rows.shape)
        if isinstance(self.fitted, Model):
            out[:] = _predicted(self.fitted, standard, first)
        elif standard.size:
            out[:, self.units.varied] = self.fitted.condition(standard)[0] + self.fitted.mean
        out *= self.units.spread
        out += self.units.centre
        np.clip(out, *self.bounds, out=out)
        np.copyto(out, rows, where=~np.isnan(rows))
        return out

    def layer(self, store: Store, kind: int = FILLS) -> Layer:
        """Of the store that was fitted."""
        return Layer(self, store, kind)

    def layer_of(self, rows: np.ndarray, kind: int = FILLS, first: int | None = None) -> np.ndarray:
        """Of any unordered records with the fitted columns, with NaN in their gaps."""
        filled = self.fill(rows, first)
        if kind == FILLS:
            return filled
        std = np.where(np.isnan(filled), np.nan, np.isnan(rows) * self.units.spread)
        noise = np.random.default_rng([abs(kind), first or 0]).normal(size=rows.shape)
        return std if kind == STD else filled + std * noise


def _predicted(model: Model, rows: np.ndarray, first: int | None) -> np.ndarray:
    if first is None:
        seen = ~np.isnan(rows) & (np.asarray(model.col_counts) > 0)
        offsets = offsets_of(seen.sum(axis=1))
        factors, bias, _ = fold_rows(model, offsets, np.nonzero(seen)[1], rows[seen])
    else:
        at = first, first + len(rows)
        factors, bias = model.rows.factors.slice(*at) * model.s, model.rows.bias.slice(*at)
    return factors @ model.V.T + (bias[:, None] + model.mean) + model.col_bias


def is_narrow(store: Store) -> bool:
    """Whether `ppca` suits: few columns, enough rows for their covariance, and not mostly gaps."""
    m, n = int(np.count_nonzero(store.counts(ROWS))), store.shape[1]
    return n <= 10 or (n <= min(_NARROW, m) and 4 * store.entries >= m * n)


def fit_filler(
    store: Store,
    request: Request,
    names: Names | None = None,
    arrangement: Arrangement | None = None,
) -> Filler:
    """With `names` for its rows and columns, the table's outliers and blocks are pointed out."""
    if store.is_complex:
        raise InputError("a table of complex numbers cannot be filled; use `fit`, then `predict`")
    check_rank(request.rank, store.shape)
    settings = request.settings(request.method or ("ppca" if is_narrow(store) else "bayes"))
    # A power of two, so that bounds and constants come back exactly.
    scale = float(np.ldexp(1.0, np.frexp(max(abs(store.min), abs(store.max)))[1] - 1))
    with Engine(memory=request.memory) as engine:
        engine.reserve(Needs(_WORKING_BYTES))
        data = Sampling(engine, View(store, np.dtype(np.float64), 0.0, scale))
        for message in inspect_entries(data, table=True, names=names).warnings if names else ():
            warn(message)
        fit = _FILLERS[settings.method]
        fitted, columns, units, summary = fit(data, settings, _Reporter(request.progress))
    units = replace(units, centre=units.centre * scale, spread=units.spread * scale)
    low = _bound(columns.low, columns.at_low, columns.count)
    high = -_bound(-columns.high, columns.at_high, columns.count)
    return Filler(
        fitted,
        units,
        (low * scale, high * scale),
        {"method": settings.method, "transforms": {}, **summary},
    )


def fit_rows(
    runs: Iterable[np.ndarray], name: str, request: Request, names: Names | None = None
) -> Filler:
    """Fit rows that are in memory, with NaN in their gaps."""
    with scratch_path(True) as path:
        return fit_filler(store_rows(runs, path, name, request.memory), request, names)


def _by_ppca(data: Sampling, settings: Settings, watcher: Watcher) -> Any:
    """Straight from the loop's last state, so that no factor of the rows is ever held."""
    Ppca.check(data, settings)
    solver = Ppca(data, settings)
    run = iterate(solver, lambda: Run(solver.start()), watcher)
    state = run.state
    assert isinstance(state, PpcaState) and state.status
    if state.status != Status.CONVERGED:
        warn(state.status.sentence)
    summary = _summary(state.gaussian.rank, state.status, len(run.history))
    return state.gaussian, solver.columns, solver.units, summary


def _by_bayes(data: Sampling, settings: Settings, watcher: Watcher) -> Any:
    store, columns = data.view.store, describe_columns(data)
    centre, spread = columns.units()
    with scratch_path(store.path.startswith("memory://")) as path:
        with StoreWriter(path, data.engine.budget) as writer:
            for rows, cols, values in store_entries(store):
                standard = (values / np.float64(data.scale) - centre[cols]) / spread[cols]
                writer.append(rows, cols, standard)
            alike = writer.finish(Ids.positions(store.shape[0]), Ids.positions(store.shape[1]))
        result = fit_store(alike, settings, data.engine, watcher, inspect=False)
        model = Model.of(replace(result, store=None))
    units = Units(centre, spread, np.ones(len(centre), bool))
    return model, columns, units, _summary(model.rank, model.status, model.iterations)


_FILLERS = {"ppca": _by_ppca, "bayes": _by_bayes}


def _summary(rank: int, status: Status, iterations: int) -> dict[str, Any]:
    return {"rank": rank, "status": status.value, "iterations": iterations}


def _bound(least: np.ndarray, piled: np.ndarray, count: np.ndarray) -> np.ndarray:
    """A column's floor: its least value if values pile up there, or else 0 if none is below.

    A plain minimum would not do, since the hidden cell may be the smallest. A column with few
    values takes the floor of the whole table.
    """

    def floor(least: Any, piled: Any, count: Any) -> np.ndarray:
        own = np.where(piled >= _PILED, least, np.where(least >= 0, 0.0, -np.inf))
        return np.where(count >= _ENOUGH, own, -np.inf)

    whole = floor(least.min(), piled[least == least.min()].sum(), count.sum())
    return np.where(count >= _ENOUGH, floor(least, piled, count), np.where(count, whole, np.nan))


@dataclass
class _Reporter(Watcher):
    progress: Progress

    def stepped(self, run: Run) -> None:
        if self.progress:
            # Errors in standardised columns would mean nothing to the user.
            self.progress({key: run.history[-1][key] for key in ("iteration", "rank", "seconds")})
