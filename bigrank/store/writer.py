"""Writes a store from entries in any order, in stages of tasks. See docs/ingest.md."""

import logging
import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from types import TracebackType
from typing import Any, Self

import numpy as np

from bigrank.budget import format_bytes
from bigrank.errors import BigrankError, InputError, whole
from bigrank.io.arrays import Record
from bigrank.io.output import NO_ROOM, Output
from bigrank.io.places import Local, PathLike, place
from bigrank.store.axes import Axis, number_axes
from bigrank.store.executor import Executor
from bigrank.store.id_writer import write_ids
from bigrank.store.ids import Ids
from bigrank.store.intake import Intake
from bigrank.store.layout import Layout, Shard, shard_edges, write_bucket
from bigrank.store.ordering import DUPLICATES
from bigrank.store.reader import ID_NAMES, Store
from bigrank.store.resuming import resumes
from bigrank.store.runs import Run
from bigrank.store.shards import COLS, ROWS, default_size, needs_columns
from bigrank.store.shuffle import Edges, shuffle

# Fewer entries than this are not worth a graph.
SMALL = 2**20


class StoreWriter:
    """A context in which to `append` entries and then `finish`, which publishes the store.

    Leaving the context without finishing leaves the path as it was. `duplicates` says what becomes
    of entries with the same row and column: "last", "mean", "sum" or "error". `executor` runs the
    tasks, within its own budget. If `resume` is the identity that a killed writer of this path was
    started with, its results are used.
    """

    def __init__(
        self,
        path: PathLike,
        memory: str | int | None = None,
        duplicates: str = "last",
        shard_size: int | None = None,
        force: bool = False,
        *,
        executor: Executor | None = None,
        resume: str | None = None,
    ) -> None:
        self.duplicates, self.executor = checked_rule(duplicates), executor or Executor(memory)
        self._shard_size = None if shard_size is None else whole("shard_size", shard_size, 1)
        self._output = Output(path, force, "store", partial(resumes, resume) if resume else None)
        self._stack: ExitStack | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._output)
            self.executor.open(stack.enter_context(self._output.workspace()))
            stack.push(self._stop)
            self._intake = Intake(self.executor)
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        stack, self._stack = self._stack, None
        if stack is not None:
            error = error or InputError("the store was not finished")
            stack.__exit__(type(error), error, trace)

    def _stop(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        """The work is kept to resume, unless its input is at fault or it has filled the disk."""
        useless = isinstance(error, InputError) or getattr(error, "errno", None) in NO_ROOM
        keep = self.executor.has_journal and error is not None and not useless
        if keep:
            self._output.suspend()
            logging.getLogger("bigrank").info("To go on from here, run it again with --resume.")
        self.executor.close(wait=not keep)
        if error is None:
            self.executor.end_journal()

    def expect(self, entries: int, dtype: Any) -> None:
        """Optional: fail now, not later, if the disk is too small to sort so many values."""
        needed, folder = entries * 2 * (8 + np.dtype(dtype).itemsize), self.executor.spill.folder
        if isinstance(folder, Local) and needed > self.executor.budget:
            free = shutil.disk_usage(os.path.dirname(folder.path)).free
            if needed > free:
                raise BigrankError(
                    f"not enough disk space to write {self._output.path}: "
                    f"{format_bytes(needed)} is needed, and {format_bytes(free)} is free"
                )

    def append(self, rows: Any, cols: Any, values: Any) -> None:
        """Add entries, as `Intake` takes them."""
        self._require_open()
        self._intake.append(rows, cols, values)

    def extend(self, runs: Iterable[Run]) -> None:
        self._intake.extend(runs)

    def finish(
        self,
        row_ids: Ids | None = None,
        col_ids: Ids | None = None,
        row_positions: np.ndarray | None = None,
        col_positions: np.ndarray | None = None,
        source: Mapping[str, Any] | None = None,
        check: Callable[[Ids, Ids], None] | None = None,
    ) -> Store:
        """Sort, write and publish. `check` sees the ids before the entries are sorted.

        The ids and positions are those of `number_axes`.
        """
        stack = self._require_open()
        self._stack = None
        with stack:
            executor, intake, folder = self.executor, self._intake, place(self._output.staging)
            if (read := intake.close()) > SMALL:
                executor.start()
            given = row_ids, col_ids, row_positions, col_positions
            axes = number_axes(executor, intake.runs, folder, *given)
            if check is not None:
                check(axes[ROWS].ids, axes[COLS].ids)
            records: dict[str, Record] = {}
            for name, axis in zip(ID_NAMES, axes, strict=True):
                if axis.records is not None:
                    records |= axis.records
                elif axis.ids.kind != "positions":
                    records |= write_ids(folder, name, axis.ids.pieces(), executor.budget)
            shape = len(axes[ROWS].ids), len(axes[COLS].ids)
            size = self._shard_size or default_size(read)
            layout = Layout(folder, shape, size, intake.is_complex, bool(intake.weighted))
            sharded = (ROWS, COLS) if needs_columns(shape, read, size) else (ROWS,)
            edges = {axis: shard_edges(axes[axis].line_counts(), size) for axis in sharded}
            layout.seal(edges, self._shards(axes, edges, layout), records, read, source or {})
        return Store(self._output.path)

    def _shards(self, axes: list[Axis], edges: Edges, layout: Layout) -> list[Shard]:
        executor, shards = self.executor, []
        buckets = shuffle(executor, self._intake.runs, [axis.numbering for axis in axes], edges)
        for shard in executor.map(write_bucket, buckets, executor.spill, layout, self.duplicates):
            if isinstance(shard, list):
                raise repeated_error(axes[ROWS].ids, axes[COLS].ids, *shard)
            shards.append(shard)
        return shards

    def _require_open(self) -> ExitStack:
        if self._stack is None:
            raise RuntimeError("a StoreWriter works inside its `with` block, until it is finished")
        return self._stack


def checked_rule(duplicates: str) -> str:
    if duplicates not in DUPLICATES:
        raise InputError(f"duplicates must be one of {', '.join(DUPLICATES)}, not {duplicates!r}")
    return duplicates


def repeated_error(row_ids: Ids, col_ids: Ids, row: int, col: int) -> InputError:
    row_id, col_id = row_ids.take([row])[0].as_py(), col_ids.take([col])[0].as_py()
    return InputError(
        f"duplicate entry: row {row_id!r}, column {col_id!r} appears more than once; "
        "to merge repeats, use --duplicates last, mean or sum"
    )
