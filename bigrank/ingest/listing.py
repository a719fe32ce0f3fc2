"""Gives codes to the names of a table's rows or columns, which keep their order."""

import uuid
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from bigrank.ingest.coordinates import SideIds
from bigrank.store import ROWS, Ids, coding
from bigrank.store.executor import Executor
from bigrank.store.id_buffers import as_arrow, taken
from bigrank.store.id_values import as_text
from bigrank.store.id_writer import write_ids
from bigrank.store.numbering import number_ids
from bigrank.store.runs import ENTRIES, Run, RunWriter
from bigrank.store.spill import segment


class Lister:
    """The names of one axis. They wait in runs, as the rows of entries would."""

    def __init__(self, executor: Executor) -> None:
        self._executor, self._writer = executor, RunWriter(executor.spill, executor.room // 2)
        self._runs: list[Run] = []
        self._last: pa.Array | None = None
        self._side: SideIds | None = None
        self._last_code = self._side_code = self._count = 0

    def add(self, names: pa.Array) -> int:
        """The code of the first of these names. The same array again gets the same codes."""
        if names is not self._last:
            nothing = np.zeros(len(names), np.int8)
            self._writer.add(names, nothing, nothing)
            self._last, self._last_code = names, self._count
            self._count += len(names)
        return self._last_code

    def add_side(self, ids: SideIds) -> int:
        """The same for coordinates. Files in a row often share them, and then share their codes."""
        if ids != self._side:
            self._side, self._side_code = ids, self._count
            for piece in ids.pieces():
                self.add(piece)
            # The cells are read next, and need the memory.
            self._runs += self._writer.close()
        return self._side_code

    def finish(self) -> tuple[Ids, np.ndarray]:
        """The distinct names, on disk if they are many, and the position of each code."""
        executor, spill = self._executor, self._executor.spill
        runs = self._runs + self._writer.close()
        numbering = number_ids(executor, runs, ROWS)
        positions = np.empty(self._count, np.int32)

        def pieces() -> Iterator[pa.Array]:
            # For each name in ascending order, its position once it has come.
            places, done, listed = np.full(numbering.length, -1, np.int32), 0, 0
            for number, run in enumerate(runs):
                (_, *names), (codes, *_) = spill.read(
                    [segment(run["file"], n) for n in (ROWS, ENTRIES)]
                )
                ranks = numbering.lookup(number).positions(spill).take(codes)
                firsts = np.sort(np.unique(codes, return_index=True)[1])
                new = firsts[places[ranks[firsts]] < 0]
                places[ranks[new]] = listed + np.arange(len(new))
                positions[done : done + len(codes)] = places[ranks]
                done, listed = done + len(codes), listed + len(new)
                piece = taken(coding.from_vectors(names), codes[new])
                yield as_text(piece) if numbering.is_text else as_arrow(piece)

        if len(runs) == 1:
            return Ids(*pieces()), positions
        folder = spill.folder / uuid.uuid4().hex
        records = write_ids(folder, "names", pieces(), executor.budget)
        return Ids.written(folder, "names", records, numbering.length), positions
