"""What every kind of table gives to the fit and to the writers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.budget import memory_budget
from bigrank.impute.entries import Memory, dense_rows
from bigrank.impute.filler import Filler
from bigrank.ingest.arrow import from_numpy, plain
from bigrank.store import COLS, Store

# A run of rows has at most this many cells, and each costs about this many bytes on its way out.
_RUN, _CELL_BYTES = 2**20, 256


class Part(NamedTuple):
    """Consecutive rows: the source's own columns, the numbers, and which of those were gaps."""

    cells: Sequence[Any]
    values: np.ndarray
    filled: np.ndarray


class Table(ABC):
    """`store` has the cells of the columns of numbers. `kept` names the other columns."""

    store: Store
    dtype = np.dtype(np.float64)
    kept: tuple[str, ...] = ()
    # How many of the store's rows are records, rather than totals or blank lines.
    records = filled = 0

    def parts(self, filler: Filler) -> Iterator[Part]:
        first = self.filled = 0
        for cells, values, gaps in self.runs():
            values = np.where(gaps, filler.fill(values, first), values)
            gaps = gaps & ~np.isnan(values)
            first, self.filled = first + len(values), self.filled + int(gaps.sum())
            yield Part(cells, values, gaps)

    @abstractmethod
    def runs(self) -> Iterator[Part]:
        """The table as it is, with NaN in its gaps."""

    @abstractmethod
    def arrow(self, part: Part) -> pa.Table:
        """A part with all its columns."""

    @abstractmethod
    def col_ids(self) -> pa.Array | None:
        """The names of the columns of numbers, if they have any."""

    @abstractmethod
    def row_ids(self, part: Part) -> pa.Array | None:
        """The names of a part's rows, if they have any."""

    def name_of(self, axis: int, position: int) -> Any:
        """The name of a row or a column for a message, or else its position."""
        if axis == COLS:
            names = self.col_ids()
            return position if names is None else names[position].as_py()
        top = 0
        for part in self.runs():
            if (names := self.row_ids(part)) is None:
                break
            if position < top + len(names):
                return names[position - top].as_py()
            top += len(names)
        return position

    def result(self, filler: Filler) -> Any:
        """The filled table as a Python object."""
        return pa.concat_tables(map(self.arrow, self.parts(filler)))

    def rewrite(self, format: str, filler: Filler, file: IO[bytes]) -> bool:
        """Write the source again with only its gaps changed, if it is in this format."""
        return False


class ArrayTable(Table):
    """A store, or whatever was read into one. Every column holds numbers."""

    def __init__(self, store: Store, dtype: Any, memory: Memory) -> None:
        self.store, self.records = store, store.shape[0]
        known = np.dtype(store.dtype if dtype is None else dtype)
        self.dtype = known if known.kind == "f" else np.dtype(np.float64)
        self._height = max(1, min(_RUN, memory_budget(memory) // _CELL_BYTES) // store.shape[1])

    def runs(self) -> Iterator[Part]:
        ids = self.store.row_ids
        for number, run in enumerate(dense_rows(self.store, self._height)):
            at = number * self._height + np.arange(len(run))
            yield Part([] if ids.kind == "positions" else [plain(ids.take(at))], run, np.isnan(run))

    def col_ids(self) -> pa.Array | None:
        ids = self.store.col_ids
        return None if ids.kind == "positions" else plain(ids.take(np.arange(len(ids))))

    def row_ids(self, part: Part) -> pa.Array | None:
        return part.cells[0] if part.cells else None

    def names(self, part: Part) -> list[str]:
        """Of the column that names the rows, if there is one, and of the others."""
        return ["row"] * len(part.cells) + list(map(str, self.store.col_ids.to_numpy()))

    def arrow(self, part: Part) -> pa.Table:
        values = part.values.T.astype(self.dtype)
        return pa.Table.from_arrays([*part.cells, *map(nullable, values)], self.names(part))

    def result(self, filler: Filler) -> Any:
        if self.store.row_ids.kind != "positions" or self.store.col_ids.kind != "positions":
            return super().result(filler)
        return np.concatenate([part.values.astype(self.dtype) for part in self.parts(filler)])


def nullable(values: np.ndarray) -> pa.Array:
    """Numbers in Arrow, with null for NaN."""
    array, gaps = from_numpy(values), np.isnan(values)
    if not gaps.any():
        return array
    return pa.Array.from_buffers(
        array.type, len(array), [from_numpy(~gaps).buffers()[1], array.buffers()[1]]
    )
