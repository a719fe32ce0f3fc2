"""What every kind of table gives to the fit and to the writers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.budget import memory_budget
from bigrank.errors import InputError
from bigrank.impute.filling.entries import Memory, dense_rows
from bigrank.impute.filling.layers import STD, Layer
from bigrank.impute.times import AXES, Ordered
from bigrank.ingest.arrow import from_numpy, plain
from bigrank.ingest.batches import quoted
from bigrank.store import COLS, ROWS, Store

# A run of rows has at most this many cells, and each costs about this many bytes on its way out.
_RUN, _CELL_BYTES = 2**20, 256


class Part(NamedTuple):
    """Consecutive rows: the source's own columns, the numbers, and which of those change."""

    cells: Sequence[Any]
    values: np.ndarray
    filled: np.ndarray


class Table(ABC):
    """`store` has the cells of the columns of numbers. `kept` names the other columns."""

    store: Store
    dtype = np.dtype(np.float64)
    kept: tuple[str, ...] = ()
    # Which of the store's rows are not records, such as totals and blank lines.
    aside: np.ndarray
    # The records' times, if they have any, and what those are called.
    times: np.ndarray | None = None
    time_name = ""
    # The names of the two dimensions, if they have any.
    dims: tuple[str, ...] = ()
    # Whether it is a text of nothing but numbers, in which a row of gaps looks like spacing.
    is_bare = False
    # The layer that was last asked for, and how many cells it has changed.
    layer: Layer
    filled = 0

    @property
    def records(self) -> int:
        return len(self.aside) - int(np.count_nonzero(self.aside))

    def parts(self, layer: Layer) -> Iterator[Part]:
        """The table with a layer in its gaps. Standard deviations take the place of all numbers."""
        self.layer, self.filled, top = layer, 0, 0
        for cells, values, gaps in self.runs():
            start, top = top, top + len(values)
            if layer.kind == STD:
                known = (gaps | ~np.isnan(values)) & ~self.aside[start:top, None]
                values, gaps = np.where(known, layer.rows(start, top), np.nan), np.ones_like(gaps)
            elif gaps.any():
                values = np.where(gaps, layer.rows(start, top), values)
                gaps = gaps & ~np.isnan(values)
            self.filled += int(gaps.sum())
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

    def place_of(self, axis: int, position: int) -> str:
        """Where the user finds a row or a column."""
        noun, name = "column" if axis == COLS else "row", self.name_of(axis, position)
        is_named = self.col_ids() if axis == COLS else self.row_ids(next(self.runs()))
        return f"{noun} number {position + 1}" if is_named is None else f"{noun} {quoted(name)}"

    def ids(self, axis: int) -> pa.Array | None:
        """The names of all rows, or of all columns of numbers, if they have any."""
        if axis == COLS:
            return self.col_ids()
        runs = map(self.row_ids, self.runs())
        return None if (first := next(runs)) is None else pa.concat_arrays([first, *runs])

    def labels(self, axis: int) -> Sequence[Any]:
        """The `ids` as JSON values, or else positions."""
        if (ids := self.ids(axis)) is None:
            return range(self.store.shape[axis])
        return [id if isinstance(id, int) else str(id) for id in ids.to_pylist()]

    def coordinate(self, axis: int) -> pa.Array | None:
        """The names that may say how far apart the lines of an ordered axis are."""
        return self.ids(axis)

    def axis_of(self, ordered: Ordered) -> int:
        """The axis that is in order."""
        axes = dict[Ordered, int](zip(self.dims, (ROWS, COLS), strict=False)) | AXES
        if ordered not in axes:
            choices = " or ".join(map(quoted, axes))
            raise InputError(f"--ordered must be {choices} for this source, not {quoted(ordered)}")
        return axes[ordered]

    def result(self, layer: Layer) -> Any:
        """The table with a layer, as a Python object."""
        return pa.concat_tables(map(self.arrow, self.parts(layer)))

    def rewrite(self, format: str, layer: Layer, file: IO[bytes]) -> bool:
        """Write the source again with only the layer's cells changed, if it is in this format."""
        return False


class ArrayTable(Table):
    """A store, or whatever was read into one. Every column holds numbers."""

    def __init__(self, store: Store, dtype: Any, memory: Memory) -> None:
        self.store, self.aside = store, np.zeros(store.shape[0], bool)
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

    def result(self, layer: Layer) -> Any:
        if self.store.row_ids.kind != "positions" or self.store.col_ids.kind != "positions":
            return super().result(layer)
        return np.concatenate([part.values.astype(self.dtype) for part in self.parts(layer)])


def nullable(values: np.ndarray) -> pa.Array:
    """Numbers in Arrow, with null for NaN."""
    array, gaps = from_numpy(values), np.isnan(values)
    if not gaps.any():
        return array
    return pa.Array.from_buffers(
        array.type, len(array), [from_numpy(~gaps).buffers()[1], array.buffers()[1]]
    )
