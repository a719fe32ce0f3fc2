"""The two axes of some runs: their ids, written down, and the position of every code."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bigrank.budget import format_bytes
from bigrank.errors import InputError
from bigrank.io.arrays import Record
from bigrank.io.places import Place
from bigrank.store.executor import LEAST_BYTES, Executor
from bigrank.store.id_writer import write_ids
from bigrank.store.ids import Ids
from bigrank.store.numbering import Numbering, number_ids, read_ids
from bigrank.store.reader import ID_NAMES
from bigrank.store.runs import Run
from bigrank.store.shards import COLS, ROWS
from bigrank.store.spill import Segment, Spill

# Counts, offsets and their temporaries, for each line of an axis whose ids are given.
LINE_BYTES = 24
_COUNTED_LINES = 2**20


class Axis(NamedTuple):
    """`records` are those of the arrays that hold the ids, or None if the ids were given."""

    ids: Ids
    numbering: Numbering
    records: dict[str, Record] | None

    def line_counts(self) -> Iterator[np.ndarray]:
        """How many entries each line has, in consecutive parts."""
        if self.records is not None:
            yield from (counts for _, counts in self.numbering.counts())
            return
        whole = np.zeros(len(self.ids), np.int64)
        for positions, counts in self.numbering.counts():
            np.add.at(whole, positions, counts)
        yield from np.split(whole, range(_COUNTED_LINES, len(whole), _COUNTED_LINES))


def number_axes(
    executor: Executor,
    runs: list[Run],
    folder: Place,
    row_ids: Ids | None,
    col_ids: Ids | None,
    row_positions: np.ndarray | None,
    col_positions: np.ndarray | None,
) -> list[Axis]:
    """Without `row_ids`, the runs' rows are ids, which are sorted and written in `folder`.

    With them they are codes, and `row_positions[code]`, or else the code, is a position among them.
    """
    rows, cols = (0 if ids is None else len(ids) for ids in (row_ids, col_ids))
    require_line_memory((rows, cols), executor.budget)
    given = (row_ids, row_positions), (col_ids, col_positions)
    return [
        _found(executor, runs, axis, folder)
        if ids is None
        else _given(executor, runs, axis, ids, at)
        for axis, (ids, at) in enumerate(given)
    ]


def _found(executor: Executor, runs: list[Run], axis: int, folder: Place) -> Axis:
    numbering, name = number_ids(executor, runs, axis), ID_NAMES[axis]
    shared = executor.spill, folder, name, executor.budget
    (records,) = executor.map(_write_ids, [numbering.new_ids()], *shared)
    return Axis(Ids.written(folder, name, records, numbering.length), numbering, records)


def _write_ids(
    segments: list[Segment], spill: Spill, folder: Place, name: str, budget: int
) -> dict[str, Record]:
    return write_ids(folder, name, read_ids(spill, segments), budget)


def _given(
    executor: Executor, runs: list[Run], axis: int, ids: Ids, positions: np.ndarray | None
) -> Axis:
    codes, lines = max(run["ids"][axis]["last"] for run in runs) + 1, len(ids)
    if positions is None:
        if codes > lines:
            raise InputError(f"an entry has the position {codes - 1:,}, among {lines:,} ids")
        return Axis(ids, number_ids(executor, runs, axis, np.asarray, lines), None)
    positions = np.asarray(positions)[:codes]
    if len(positions) < codes or positions.min() < 0 or positions.max() >= lines:
        raise InputError(f"each of the {codes:,} codes needs a position among the {lines:,} ids")
    return Axis(ids, number_ids(executor, runs, axis, partial(np.take, positions), lines), None)


def require_line_memory(shape: tuple[int, int], budget: int, more: int = 0) -> None:
    """Refuse a shape whose arrays of one item a line, and `more` bytes, exceed the budget."""
    needed = LINE_BYTES * sum(shape) + more
    if needed > max(budget, LEAST_BYTES):
        raise InputError(
            f"a matrix of {shape[ROWS]:,} x {shape[COLS]:,} needs at least {format_bytes(needed)} "
            f"of memory, and the budget is {format_bytes(budget)}; raise --memory"
        )
