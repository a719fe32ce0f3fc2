"""Whether a fit goes on from an earlier model, or searches for its rank and its priors again.

A warm start refines what an earlier search found. It brings back no pruned component, and chooses
no regularisation. So each model records how far the data has moved since the last search.
"""

from dataclasses import replace

from bigrank.errors import InputError
from bigrank.fitting.methods import IMPLICIT, solver_class
from bigrank.model import Result, Status
from bigrank.model.feedback import OPTIONS
from bigrank.solver.base import Settings, Solver
from bigrank.store import Store

# The name of that record in a model's details.
CHANGE = "change_since_search"
# A search serves until the entries have changed by this share. Each warm start counts for at least
# the second, since entries may have been replaced with no change in their number.
_MOST_CHANGE, _LEAST_CHANGE = 0.4, 0.02


def check_start(model: Result, store: Store, settings: Settings) -> None:
    if solver_class(settings.method).warm is Solver.warm:
        raise InputError(
            f"{settings.method} cannot start from an earlier model; use bayes, als or fpca"
        )
    if settings.method == IMPLICIT and not model.implicit:
        raise InputError("--implicit can start only from a model that was fitted with it")
    if model.is_complex and not store.is_complex:
        raise InputError("the earlier model is complex, and this data is real")


def inherited(settings: Settings, model: Result | None) -> Settings:
    """With what the user gave the earlier fit, where the method would otherwise search for it.

    The rank is found from the data, except for implicit feedback.
    """
    if model is None or model.method != settings.method or settings.exact:
        return settings
    given = model.settings
    if given.get("exact") or solver_class(settings.method).self_tuning:
        return settings
    settings = replace(settings, reg=given.get("reg") if settings.reg is None else settings.reg)
    if settings.method != IMPLICIT:
        return settings
    options = {name: given[name] for name in OPTIONS[1:] if name in given}
    rank = settings.rank or given.get("rank")
    return replace(settings, rank=rank, options={**options, **settings.options})


def change_since_search(model: Result, store: Store) -> float:
    before = model.data.get("entries", store.entries)
    change = abs(store.entries - before) / max(store.entries, before)
    return model.details.get(CHANGE, 0.0) + max(change, _LEAST_CHANGE)


def why_afresh(model: Result, store: Store, settings: Settings) -> str | None:
    """Why a new search must take the place of a warm start, if it must."""
    method = solver_class(settings.method)
    if settings.exact:
        return "the earlier fit stalled" if model.status == Status.STALLED else None
    if settings.holdout == 0 and method.needs_validation(settings):
        return None
    if settings.rank != 0 and not model.rank:
        return "the earlier model has no factors"
    bound = model.settings.get("rank")
    if bound == model.rank and (settings.rank is None or settings.rank > bound):
        return f"the earlier model was held to rank {bound}"
    if (change := change_since_search(model, store)) > _MOST_CHANGE:
        return f"the entries have changed by {change:.0%} since the last search for the rank"
    return None
