"""The gaps of a cube that stay, such as land, and those that are filled from nothing."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from bigrank.engine import Engine
from bigrank.errors import warn
from bigrank.impute.account import assumed_order
from bigrank.impute.cubes.axes import Axes, time_of
from bigrank.impute.filling.request import Arrangement
from bigrank.ingest.batches import counted
from bigrank.store import COLS, ROWS, Store


@dataclass(frozen=True)
class Places:
    """A *place* is a cell without its time. Usually that is a series."""

    # For the rows and the columns: their dimensions' lengths, and the axis of time among those.
    sides: tuple[tuple[tuple[int, ...], int | None], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(math.prod(sizes) // (1 if t is None else sizes[t]) for sizes, t in self.sides)

    def of(self, axis: int, lines: np.ndarray) -> np.ndarray:
        """These rows' or columns' positions in an array of `shape`."""
        sizes, time = self.sides[axis]
        if time is None:
            return lines
        inner = math.prod(sizes[time + 1 :])
        return lines // (inner * sizes[time]) * inner + lines % inner


@dataclass(frozen=True)
class Unobserved:
    """The places that have no value at any time. They stay missing."""

    places: Places
    mask: np.ndarray

    def between(self, start: int, stop: int) -> np.ndarray:
        """Which cells of these rows lie there."""
        width = math.prod(self.places.sides[COLS][0])
        rows = self.mask[self.places.of(ROWS, np.arange(start, stop))]
        return rows[:, self.places.of(COLS, np.arange(width))]


def find_unobserved(axes: Axes, store: Store, engine: Engine) -> Unobserved | None:
    """None if there are none."""
    matrix, records = axes.matrix, axes.arrangement.records
    time = axes.ordered if time_of(matrix) is None else time_of(matrix)
    if time is None or len(matrix.dims) == 2 or axes.record_dims == (time,):
        sides = (((n,), 0 if axis == records else None) for axis, n in enumerate(store.shape))
        mask = np.expand_dims(store.counts(1 - records) == 0, records)
        return Unobserved(Places(tuple(sides)), mask) if mask.any() else None
    places = Places(
        tuple(
            (tuple(matrix.sizes[dim] for dim in dims), dims.index(time) if time in dims else None)
            for dims in matrix.sides
        )
    )
    mask = np.ones(places.shape, bool)
    for seen in engine.map(_seen, range(len(store.shards[ROWS])), store, places):
        mask.flat[seen] = False
    return Unobserved(places, mask) if mask.any() else None


def _seen(shard: int, store: Store, places: Places) -> np.ndarray:
    first, offsets, cols, _ = store.shard(ROWS, shard)
    rows = places.of(ROWS, first + np.arange(len(offsets) - 1)).repeat(np.diff(offsets))
    return np.unique(rows * places.shape[COLS] + places.of(COLS, cols.astype(np.int64)))


def check_gaps(axes: Axes, store: Store, unobserved: Unobserved | None) -> bool:
    """Tell of the gaps that need telling. Returns whether any will stay."""
    records, name = axes.arrangement.records, axes.matrix.cells.name
    if store.entries == math.prod(store.shape):
        warn(f"{name} has no gaps; --missing names a marker for them")
    is_table = len(axes.matrix.dims) == 2
    if unobserved is not None and not is_table:
        count, total = int(unobserved.mask.sum()), counted(unobserved.mask.size, "place")
        told = f"{count:,} of {total} {'was' if count == 1 else 'were'} never observed"
        logging.getLogger("bigrank").info("Note: %s, and will stay missing.", told)
    if len(empty := _empty_lines(store, 1 - records, None if is_table else unobserved)):
        first = axes.name_of(1 - records, int(empty[0]))
        warn(f"{len(empty):,} series with no values cannot be filled; the first: {first}")
    return unobserved is not None or bool(len(empty))


def _empty_lines(store: Store, axis: int, unobserved: Unobserved | None) -> np.ndarray:
    """The rows or columns with no values, but for those that lie wholly in unobserved places."""
    empty = np.flatnonzero(store.counts(axis) == 0)
    if unobserved is None:
        return empty
    return empty[~unobserved.mask.take(unobserved.places.of(axis, empty), axis).all(1 - axis)]


def warn_of_empty_records(
    axes: Axes, arrangement: Arrangement, store: Store, unobserved: Unobserved | None
) -> None:
    """Unless the user has said that they are in order. `arrangement` is the one that was used."""
    records, dims = arrangement.records, axes.record_dims
    if not len(empty := _empty_lines(store, records, unobserved)):
        return
    start = f"{counted(len(empty), 'step')} of {' x '.join(map(str, dims))} with no values can only"
    first = f"the first: {axes.name_of(records, int(empty[0]))}"
    if arrangement.assumed is not None:
        warn(f"{start} be filled from neighbours ({first}); {assumed_order(arrangement.assumed)}")
    elif arrangement.steps is None:
        dim = time_of(axes.matrix) if time_of(axes.matrix) in dims else dims[-1]
        warn(
            f"{start} be filled with means; {first}. If neighbours along {dim} are alike, "
            f"--ordered {dim} (ordered={str(dim)!r}) uses them"
        )
