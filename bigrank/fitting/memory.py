"""What a fit needs of the memory budget. It grows with (rows + columns) x rank alone."""

import logging
from dataclasses import replace

import numpy as np

from bigrank.budget import LIBRARIES, format_bytes
from bigrank.engine import Engine
from bigrank.errors import InputError
from bigrank.fitting.methods import solver_class
from bigrank.solver.base import OVERSAMPLING, Settings


def plan_memory(
    engine: Engine, settings: Settings, shape: tuple[int, int], dtype: np.dtype
) -> Settings:
    """Refuse a fit whose factors cannot fit, and keep their room from the block cache.

    Returns the settings with the limit on a rank that the method finds itself.
    """
    column = solver_class(settings.method).copies * sum(shape) * dtype.itemsize
    rank = settings.rank
    if rank is None:
        affordable = int(engine.budget / 2 / column) - OVERSAMPLING
        rank = max(1, min(affordable, settings.rank_limit, *shape))
        settings = replace(settings, rank_limit=rank)
    needed = int(column * (rank + OVERSAMPLING))
    if needed > engine.budget:
        raise InputError(
            f"the factors of a {shape[0]:,} x {shape[1]:,} matrix at rank {rank} need about "
            f"{format_bytes(needed)}, and the memory budget is {format_bytes(engine.budget)}; "
            "raise --memory, or lower --rank"
        )
    if needed + LIBRARIES > engine.budget:
        logging.getLogger("bigrank").info(
            "The budget leaves no cache, and Python's libraries (about %s) may take the "
            "process past it.",
            format_bytes(LIBRARIES),
        )
    engine.reserve(needed)
    return settings
