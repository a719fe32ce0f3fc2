"""The lines of a source on the scratch disk, to be read again and again in their order."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.batches import BATCH, TimedBatch, Timing
from bigrank.ingest.checks import check_ids
from bigrank.ingest.ingesting import (
    Axes,
    append_batches,
    describe,
    finish_store,
    given_store,
    has_sums,
)
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.reading import Reading
from bigrank.ingest.stored import store_entries
from bigrank.io import scratch_folder, scratch_path
from bigrank.io.places import Local
from bigrank.store import Ids, Store, StoreWriter
from bigrank.store.axes import number_axes
from bigrank.store.executor import Executor
from bigrank.store.runs import ENTRIES, RunWriter
from bigrank.store.spill import Spill, segment
from bigrank.store.weights import unpacked

# A run has room for about `BATCH` lines of this many bytes.
_LINE_BYTES = 128


class Spooled(NamedTuple):
    """Consecutive lines. `rows` and `cols` are positions among the spool's ids.

    The values are `packed` with any weights.
    """

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    times: np.ndarray | None = None


class Spool:
    """Unlike a store, it keeps the order of the lines, their repeats and their times."""

    ids: tuple[Ids, Ids]

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._time_types: set[np.dtype] = set()
        self.count = 0
        self.implicit = self.weighted = False
        # How the source was understood, for people.
        self.account: list[str] = []

    def close(self) -> None:
        self._stack.close()

    def fill(self, source: Any, options: ReadOptions, timing: Timing | None, budget: int) -> None:
        """Read a source, with the checks of `ingest`."""
        self._folder = Local(str(self._stack.enter_context(scratch_folder())))
        self._executor = Executor(budget)
        self._executor.spill = Spill(lambda: self._folder)
        self._writer = RunWriter(self._executor.spill, _LINE_BYTES * BATCH)
        self.implicit = bool(options.implicit)
        if (store := given_store(source, options)) is not None:
            if timing:
                raise _timeless(f"{store.path} is a store")
            self._fill_from_store(store)
            self.account = [f"Read {store.path} (bigrank store)."]
            return
        reading = Reading(source, options, True, timing, takes_weights=True)
        with closing(self._batches(reading)) as rest:
            batches, job = chain([next(rest)], rest), reading.job
            if has_sums(job):
                # Repeats that are parts of a sum would not be added when read from another format.
                path = self._stack.enter_context(scratch_path(False))
                with StoreWriter(path, budget) as writer:
                    axes = append_batches(batches, reading, writer.append, writer.executor)
                    store = finish_store(writer, axes, job, False)
                self._fill_from_store(store)
                self.account = describe(store)
                return
            self._number(axes := append_batches(batches, reading, self._append, self._executor))
        check_ids(job, *self.ids, *axes[2:])
        self.account = [job.summary.choices(), *job.summary.lines()]

    @staticmethod
    def _batches(reading: Reading) -> Any:
        for batch in reading.batches():
            if reading.job.timing and not isinstance(batch, TimedBatch):
                raise _timeless(f"{reading.summary.files[-1]} is read as a matrix (see --layout)")
            yield batch

    def _fill_from_store(self, store: Store) -> None:
        for entries in store_entries(store, weights=True):
            self._append(*entries)
        self._number((store.row_ids, store.col_ids, None, None))

    def _append(self, rows: Any, cols: Any, values: np.ndarray, *times: np.ndarray) -> None:
        numbers, weights = unpacked(values)
        self.weighted = weights is not None
        if numbers.dtype.kind == "c":
            raise InputError("the values are complex, which neither CSV nor Parquet can hold")
        self._writer.add(rows, cols, values, *times)
        self._time_types |= {each.dtype for each in times if len(each)}
        self.count += len(values)

    def _number(self, axes: Axes) -> None:
        self._runs = self._writer.close()
        rows, cols = self._axes = number_axes(self._executor, self._runs, self._folder, *axes)
        self.ids = rows.ids, cols.ids

    @property
    def time_type(self) -> np.dtype:
        """A type that holds the times of every run."""
        return np.result_type(*self._time_types)

    def __iter__(self) -> Iterator[Spooled]:
        spill = self._executor.spill
        for number, run in enumerate(self._runs):
            fields = spill.read_one(segment(run["file"], ENTRIES))
            for n, axis in enumerate(self._axes):
                fields[n] = axis.numbering.lookup(number).positions(spill).take(fields[n])
            yield Spooled(*fields)


def _timeless(what: str) -> InputError:
    return InputError(
        f"{what}, and so has no column of times; to split by time, give lines that each have a "
        "row id, a column id and a time"
    )
