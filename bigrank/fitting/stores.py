"""Fitting a store."""

import logging
import math
from dataclasses import replace
from functools import partial

import numpy as np

from bigrank.engine import Engine
from bigrank.errors import warn
from bigrank.factorize.bayes import Bayes
from bigrank.fitting.aligning import aligned_frame
from bigrank.fitting.constant import Constant
from bigrank.fitting.inspection import Findings, inspect_entries
from bigrank.fitting.loop import Run, Watcher, iterate
from bigrank.fitting.memory import plan_memory
from bigrank.fitting.methods import IMPLICIT, solver_class
from bigrank.fitting.noisy import Noisy, NoisyState
from bigrank.fitting.renewal import CHANGE, change_since_search, check_start, why_afresh
from bigrank.fitting.result import make_model, with_warnings
from bigrank.fitting.settings import check_rank
from bigrank.fitting.uniqueness import why_not_unique
from bigrank.fitting.validated import Validated
from bigrank.fitting.warm import carry_over, require_overlap
from bigrank.ingest.features import Features
from bigrank.model import Result
from bigrank.sampling.operator import Sampling
from bigrank.sampling.units import standardised
from bigrank.sampling.view import View
from bigrank.solver.base import Settings, Solver
from bigrank.store import COLS, Store

log = logging.getLogger("bigrank")


def fit_store(
    store: Store,
    settings: Settings,
    engine: Engine,
    watcher: Watcher,
    start: Result | None = None,
    folder: str | None = None,
    *,
    inspect: bool = True,
    features: tuple[Features | None, Features | None] = (None, None),
) -> Result:
    """Fit `store`, from the watcher's saved run if it has one, or else from `start` if given.

    `folder` is where the model will be written, if anywhere. `inspect` is false for a store that
    was derived from the user's, whose values and ids a warning should not name. `features` has a
    line for each of the store's rows, and one for each of its columns.
    """
    check_rank(settings.rank, store.shape)
    method, implicit = solver_class(settings.method), settings.method == IMPLICIT
    earlier, start = start, start and _to_go_on_from(start, store, settings)
    transposed = watcher.transposed(method.symmetric and store.long_axis == COLS)
    view = replace(_standardised(store, settings, start), transposed=transposed)
    data = Sampling(engine, view)
    method.check(data, settings)
    features = (features[::-1] if transposed else features) if method is Bayes else (None, None)
    settings = plan_memory(engine, method, settings, view, features)
    engine.check(store.path, partial(store.offsets, int(transposed), 0))
    # Among interactions, equal values, huge counts and islands are all usual, and do no harm.
    found = Findings([], False)
    if inspect and not implicit:
        found = inspect_entries(data, exact=settings.exact)
    for message in found.warnings:
        warn(message)
    if implicit:
        solver: Solver = method(data, settings)
    elif not store.std and not (store.mean and (settings.exact or settings.nonnegative)):
        solver = Constant(data, settings)
    elif method is Bayes and not settings.exact:
        if units := standardised(data, centred=not settings.nonnegative):
            settings = plan_memory(engine, method, settings, units, features)
            data = Sampling(engine, units)
        solver = Validated(data, settings, features, inspect)
    else:
        solver = method(data, settings) if settings.exact else Noisy(method, data, settings)

    def begin() -> Run:
        return watcher.saved(data.rows) or Run(
            solver.start() if start is None else solver.warm(carry_over(start, data, settings))
        )

    run = iterate(solver, begin, watcher)
    model = make_model(
        solver,
        run,
        view.offset,
        folder,
        row_ids=store.row_ids,
        col_ids=store.col_ids,
        clip=None if settings.exact or implicit or store.is_complex else (store.min, store.max),
        data={**store.info(), "path": store.path, "fingerprint": store.fingerprint},
        store=store,
    )
    if settings.exact and not found.disconnected and (why := why_not_unique(model, solver, run)):
        warn(why)
        found.warnings.append(why)
    if start is not None and (not isinstance(run.state, NoisyState) or run.state.warm):
        model.details[CHANGE] = change_since_search(start, store)
    if earlier is not None:
        model.frame = aligned_frame(model, earlier)
    return with_warnings(model, found.warnings)


def _to_go_on_from(start: Result, store: Store, settings: Settings) -> Result | None:
    check_start(start, store, settings)
    require_overlap(start, store)
    if why := why_afresh(start, store, settings):
        log.info("The fit starts afresh, because %s.", why)
    return None if why else start


def _standardised(store: Store, settings: Settings, start: Result | None) -> View:
    """Values of about size 1, so that every constant in the solvers is free of units."""
    real = np.float32 if settings.precision == "single" else np.float64
    dtype = np.result_type(real, np.complex64) if store.is_complex else np.dtype(real)
    if settings.method == IMPLICIT:
        return View(store, dtype, 0.0, 1.0)
    if settings.exact:
        # A power of two, which changes no digit.
        exponent = math.frexp(math.hypot(abs(store.mean), store.std))[1]
        return View(store, dtype, 0.0, math.ldexp(1.0, exponent - 1))
    view = View(store, dtype, store.mean, store.std or 1.0)
    if settings.nonnegative:
        view = View(store, dtype, 0.0, store.std or store.mean or 1.0)
    earlier = start and start.posterior
    if (
        earlier
        and not (settings.nonnegative and earlier.offset)
        and abs(earlier.offset - view.offset) < view.scale < 2 * earlier.scale < 4 * view.scale
    ):
        return replace(view, offset=earlier.offset, scale=earlier.scale)
    return view
