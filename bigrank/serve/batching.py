"""Batches of pairs that are large enough to be worth a pass over a model on disk."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from itertools import groupby

import numpy as np
import pyarrow as pa

from bigrank.budget import memory_budget
from bigrank.engine.allocator import keep_freed_memory, return_freed_memory
from bigrank.ingest import Batch
from bigrank.io.chunk_cache import CHUNKS, allowance
from bigrank.model import Result

# While it is looked up and predicted, a pair takes so many bytes, and so many copies of its ids.
_PAIR_BYTES, _ID_COPIES = 120, 2
# A batch may take so many times what a cache may.
_ALLOWANCES = 2
# What is cached of chunks that are read in order.
_PASSING = 2**25


def passing_room(room: int, in_order: bool) -> int:
    """How much of a cache's `room` is of use. Filling the rest would cost time and memory."""
    return min(room, _PASSING) if in_order else room


def cache_for_batches(model: Result, memory: str | int | None) -> AbstractContextManager[None]:
    """A batch reads a chunk twice only if both sides are on disk."""
    both = model.rows.factors.on_disk and model.cols.factors.on_disk
    return CHUNKS.limited(passing_room(allowance(memory), not both))


def joined_batches(
    batches: Iterable[Batch], model: Result, memory: str | int | None
) -> Iterator[Batch]:
    """The same pairs in the same order.

    Pairs in no order touch every chunk of the model, so a large batch reads no more than a small.
    """
    if not model.on_disk:
        yield from batches
        return
    keep_freed_memory(memory_budget(memory))
    room = _ALLOWANCES * allowance(memory)
    for _, alike in groupby(batches, lambda batch: (batch.rows.type, batch.cols.type)):
        waiting, size = [], 0
        for batch in alike:
            waiting.append(batch)
            size += _PAIR_BYTES * len(batch.rows)
            size += _ID_COPIES * (batch.rows.nbytes + batch.cols.nbytes)
            if size >= room:
                yield _emptied(waiting)
                size = 0
        if waiting:
            yield _emptied(waiting)


def _emptied(waiting: list[Batch]) -> Batch:
    rows, cols, values = zip(*waiting, strict=True)
    waiting.clear()
    joined = None if values[0] is None else np.concatenate(values)
    return Batch(pa.concat_arrays(rows), pa.concat_arrays(cols), joined)


def release_memory() -> None:
    """Give back what the allocators keep, since the next stage sizes itself by what is left."""
    pa.default_memory_pool().release_unused()
    return_freed_memory()
