"""Cuts a dense array that lies in a file, or that Dask computes, into pieces for tasks."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any

import pyarrow as pa

from bigrank.budget import format_bytes, spare
from bigrank.engine.allocator import return_freed_memory
from bigrank.engine.executor import DaskExecutor
from bigrank.ingest.batches import Batch, Cursor
from bigrank.ingest.dense import Dense, Flattening
from bigrank.ingest.job import Job
from bigrank.ingest.parsing import parse_pieces
from bigrank.ingest.planning import Piece
from bigrank.ingest.tiles import Tile, chunk_cells, tiles
from bigrank.ingest.variables import Variable
from bigrank.store.executor import Executor, task_room
from bigrank.store.runs import Run

# A piece has this share of the cells, within these bounds. A smaller array is not cut at all.
_SHARE, LEAST_CELLS, _MOST_CELLS = 32, 2**20, 2**24
# Dask hands a task all its chunks at once. A cell takes this much there, and in the task's run.
_CELL_BYTES = 80
# A chunk is held about so often while it is unpacked, by two tasks.
_CHUNK_COPIES = 4
# Runs take about this much for each entry.
_ENTRY_BYTES = 10


def read_by_tasks(dense: Dense, job: Job, executor: Executor) -> list[Run] | None:
    """The runs of the array's entries, or None if it is small or only this process can read it."""
    stored, shape = dense.stored, dense.flattening.shape
    is_computed = hasattr(stored, "to_delayed")
    shared = dense.array.shared if isinstance(dense.array, Variable) else None
    if math.prod(shape) <= LEAST_CELLS:
        return None
    chunk = _largest_chunk(dense, job, executor.budget)
    if not (is_computed or shared) or not isinstance(executor, DaskExecutor):
        return None
    if _ENTRY_BYTES * math.prod(shape) > executor.room:
        # The tasks need the memory that runs would stay in, and xarray and the ids have taken some.
        executor.spill.share()
        executor.room = min(executor.room, task_room(spare(executor.budget)))
    executor.start(shared.trial if shared else None)
    cells = min(max(math.prod(shape) // _SHARE, LEAST_CELLS), _MOST_CELLS)
    if shared:
        read = partial(_read_box, Dense(shared.array, dense.flattening))
        pieces = [Piece(partial(read, box), job) for box in tiles(shape, dense.chunks, cells)]
    else:
        most = min(cells, executor.room // _CELL_BYTES) // chunk
        pieces = _computed_pieces(stored, dense.flattening, most, job)
    _release_memory()
    with nullcontext() if shared else _in_calling_threads():
        runs = parse_pieces(pieces, job, executor)
    _release_memory()
    return runs


def _in_calling_threads() -> Any:
    """Unless a scheduler has been chosen. Each task would otherwise start threads of its own."""
    import dask

    return dask.config.set(scheduler=dask.config.get("scheduler", None) or "synchronous")


def _release_memory() -> None:
    """Neither Arrow nor one thread uses what another has freed."""
    pa.default_memory_pool().release_unused()
    return_freed_memory()


def _largest_chunk(dense: Dense, job: Job, budget: int) -> int:
    """Its cells. A chunk is read whole, so a large one gets a warning."""
    name = dense.flattening.name
    cells = chunk_cells(dense.flattening.shape, dense.chunks) if dense.chunks else 1
    if _CHUNK_COPIES * (size := cells * dense.stored.dtype.itemsize) > budget:
        job.warn(
            f"{name} has chunks of {format_bytes(size)}, and each is read whole, so this may take "
            f"more than the budget of {format_bytes(budget)}; give it smaller chunks",
            "large chunks",
        )
    return cells


def _read_box(dense: Dense, box: Tile, job: Job, cursor: Cursor) -> Iterator[Batch]:
    return dense.entries(job, box)


def _computed_pieces(array: Any, flattening: Flattening, most: int, job: Job) -> list[Piece]:
    """Each has at most so many chunks, which Dask brings to its task."""
    from dask import delayed

    blocks, pieces = array.to_delayed(), []
    spans = [
        [slice(*pair) for pair in pairwise(accumulate(lengths, initial=0))]
        for lengths in array.chunks
    ]
    for box in tiles(blocks.shape, None, most):
        places = list(product(*(axis[part] for axis, part in zip(spans, box, strict=True))))
        chunks = delayed(list)(blocks[box].ravel().tolist())
        pieces.append(Piece(partial(_read_chunks, flattening, places), job, partition=chunks))
    return pieces


def _read_chunks(
    flattening: Flattening, places: list[Tile], job: Job, cursor: Cursor, chunks: list[Any]
) -> Iterator[Batch]:
    for place, cells in zip(places, chunks, strict=True):
        yield from flattening.entries(cells, place, job)
