"""What a fit needs of the memory budget: the short side's factors, a few shards, and any ids."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from bigrank import ulimit
from bigrank.budget import LIBRARIES, format_bytes
from bigrank.engine import Engine, Needs
from bigrank.errors import InputError
from bigrank.factorize.sweep import SUMS_SHARE
from bigrank.sampling.view import View
from bigrank.solver.base import OVERSAMPLING, Settings, Solver
from bigrank.store import COLS, ROWS

# A task holds about so many copies of its shard's entries, and of its shard's part of a factor.
_ENTRY_COPIES, _SHARD_COPIES = 3, 5
_FEATURE_COPIES = 4


def plan_memory(
    engine: Engine, method: type[Solver], settings: Settings, view: View, features: Any = ()
) -> Settings:
    """Refuse a fit that cannot fit, and keep its room from the cache.

    Returns the settings with the limit on a rank that the method finds itself. `features` are
    those of the view's rows and columns.
    """
    shards, (_, short), size = view.shards(ROWS), view.shape, view.dtype.itemsize
    assert shards is not None
    lines, entries = int(np.diff(shards.lines).max()), int(np.diff(shards.entries).max())
    column = method.copies * (short + lines) * size
    rank = settings.rank
    if rank is None:
        affordable = int(engine.budget / 2 / column) - OVERSAMPLING
        rank = max(1, min(affordable, settings.rank_limit, *view.shape))
        settings = replace(settings, rank_limit=rank)
    width = rank + OVERSAMPLING
    least, (rows, cols) = int(column * width), view.store.shape
    if least > engine.budget:
        limit = ulimit.tightest()
        raise InputError(
            f"the factors of a {rows:,} x {cols:,} matrix at rank {rank} need about "
            f"{format_bytes(least)}, and the memory budget is {format_bytes(engine.budget)}; "
            f"raise --memory{f' and {limit}' if limit else ''}, or lower --rank"
        )
    needs = Needs(least)
    if len(shards) > 1:
        # A rank that is to be found is seldom near its limit.
        likely = rank if settings.rank is not None else min(rank, method.likely_rank)
        sums = min(method.summed(likely) * short * size, SUMS_SHARE * engine.budget)
        sums = max(sums, Solver.summed(likely) * short * size)
        shard = _ENTRY_COPIES * (4 + size * (1 + bool(view.store.mean_weight))) * entries
        shard += _SHARD_COPIES * lines * (likely + OVERSAMPLING) * size
        needs = Needs(int(method.copies * short * width * size), int(shard + sums))
    more = method.more_numbers(settings, view) * size
    widths = [0 if side is None else 4 * side.shape[1] for side in features or (None, None)]
    # Opened now, so that ids on disk stay readable whatever becomes of the store.
    ids = view.store.row_ids.nbytes + view.store.col_ids.nbytes
    needs = Needs(
        needs.resident + ids + short * (more + _FEATURE_COPIES * widths[COLS]),
        needs.task + lines * (more + _FEATURE_COPIES * widths[ROWS]) // 2,
    )
    if needs.resident + needs.task + LIBRARIES > engine.budget:
        logging.getLogger("bigrank").info(
            "The budget leaves no cache, and Python's libraries (about %s) may take the "
            "process past it.",
            format_bytes(LIBRARIES),
        )
    engine.reserve(needs)
    return settings
