"""Computes a layer of a cube in tasks, a run of the store's rows in each, into scratch files."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigrank.engine import Engine, Needs
from bigrank.engine.workspace import Workspace, is_shared
from bigrank.impute.cubes.gaps import Unobserved
from bigrank.impute.cubes.packing import Packing
from bigrank.impute.cubes.scratch import ScratchCube, Unfolding
from bigrank.impute.filling.entries import dense_between
from bigrank.impute.filling.layers import Layer
from bigrank.ingest.tiles import Tile
from bigrank.io.places import place
from bigrank.store import Store

# A task has at most this many cells, of which each costs about this many bytes on its way.
_CELLS, _CELL_BYTES = 2**22, 32
# What xarray, pandas, Dask's arrays and NetCDF's library and caches add to `LIBRARIES`.
XARRAY_BYTES = 150 * 10**6


def task_cells(budget: int) -> int:
    return min(_CELLS, budget // (12 * _CELL_BYTES))


def client_that_sees(client: Any, folder: str) -> Any:
    """The client if all its workers can use the folder, or else None for threads."""

    def ask(function: Any, *arguments: Any) -> list[bool]:
        return list(client.run(function, *arguments).values())

    return client if client is not None and is_shared(place(folder), ask) else None


class Tally(NamedTuple):
    """How many cells are NaN, how many fills were clipped, and the first of those."""

    unfilled: int = 0
    clipped: int = 0
    first: tuple[int, int] | None = None


@dataclass(frozen=True)
class CubeLayer:
    """A layer as it is to be given back: as codes if `encoded`, or else as values in `dtype`."""

    layer: Layer
    store: Store
    unobserved: Unobserved | None
    packing: Packing
    encoded: bool
    dtype: np.dtype

    def rows(self, start: int, stop: int) -> tuple[np.ndarray, Tally]:
        values, clipped, first = self.layer.rows(start, stop), 0, None
        if self.unobserved is not None:
            values[self.unobserved.between(start, stop)] = np.nan
        if (doubtful := self.packing.excludes(values)).any():
            doubtful &= np.isnan(dense_between(self.store, start, stop))
            low, high = self.packing.limits()
            beyond = doubtful & ((values < low) | (values > high))
            if clipped := int(beyond.sum()):
                row, col = divmod(int(beyond.argmax()), values.shape[1])
                first = start + row, col
            values[doubtful] = self.packing.confined(values[doubtful])
        tally = Tally(int(np.isnan(values).sum()), clipped, first)
        return self.packing.encoded(values) if self.encoded else values.astype(self.dtype), tally


def compute_in_scratch(
    layer: CubeLayer, unfolding: Unfolding, typical: Tile, engine: Engine, space: Workspace
) -> tuple[ScratchCube, Tally]:
    """The files suit reading in boxes like `typical`."""
    run = _plan(layer, engine)
    folder, owner = space.folder()
    scratch = ScratchCube(unfolding, layer.dtype, run, typical, folder, owner)
    numbers = range(-(-unfolding.height // run))
    return scratch, _total(list(engine.map(_to_scratch, numbers, layer, scratch)))


def compute_in_memory(layer: CubeLayer, unfolding: Unfolding, engine: Engine) -> tuple[Any, Tally]:
    run, tallies = _plan(layer, engine), []
    matrix = np.empty(layer.store.shape, layer.dtype)
    for number, (rows, tally) in enumerate(
        engine.map(_run, range(-(-len(matrix) // run)), layer, run)
    ):
        matrix[number * run :][:run] = rows
        tallies.append(tally)
    whole = (slice(None),) * len(unfolding.shape)
    return np.ascontiguousarray(unfolding.folded(matrix, whole)), _total(tallies)


def _plan(layer: CubeLayer, engine: Engine) -> int:
    """Reserve the tasks' memory, and return the number of rows in each."""
    height, width = layer.layer.height, layer.store.shape[1]
    run = height * max(1, task_cells(engine.budget) // (height * width))
    engine.reserve(Needs(XARRAY_BYTES, layer.layer.working_bytes + run * width * _CELL_BYTES))
    return run


def _run(number: int, layer: CubeLayer, run: int) -> tuple[np.ndarray, Tally]:
    return layer.rows(number * run, min((number + 1) * run, layer.store.shape[0]))


def _to_scratch(number: int, layer: CubeLayer, scratch: ScratchCube) -> Tally:
    rows, tally = _run(number, layer, scratch.run)
    scratch.write(number, rows)
    return tally


def _total(tallies: list[Tally]) -> Tally:
    first = next((tally.first for tally in tallies if tally.first), None)
    return Tally(sum(t.unfilled for t in tallies), sum(t.clipped for t in tallies), first)
