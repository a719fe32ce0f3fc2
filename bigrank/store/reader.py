"""An open store: what it holds, and its blocks in either order."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from bigrank.errors import InputError
from bigrank.io.group import Group
from bigrank.io.places import PathLike
from bigrank.store.ids import Ids

ROWS, COLS = 0, 1
VERSION = 1
# The names of each axis's subgroup and of its ids.
ORDERS = ("by_row", "by_col")
ID_NAMES = ("row_ids", "col_ids")
_PUBLIC = "path shape entries dtype min max mean std row_ids col_ids info"


class Block(NamedTuple):
    """Consecutive lines (rows or columns) in compressed form.

    Line `first + k` has the entries `offsets[k]:offsets[k + 1]`. `indices` holds their positions
    on the other axis.
    """

    first: int
    offsets: np.ndarray
    indices: np.ndarray
    values: np.ndarray


class Store:
    """The observed entries of a matrix, on disk or at a URL, in row and in column order.

    `min`, `max`, `mean` and `std` describe the values; for complex ones, `min` and `max` are
    magnitudes. `repeated` counts the input entries that repeated an earlier (row, column).
    """

    def __init__(self, path: PathLike) -> None:
        self._group = Group(path, "store", VERSION)
        attrs = self._group.attrs
        self.path: str = self._group.path
        self.shape: tuple[int, int] = (attrs["shape"][ROWS], attrs["shape"][COLS])
        self.entries: int = attrs["entries"]
        self.dtype = self._group.arrays[f"{ORDERS[ROWS]}/values"].dtype
        self.is_complex = self.dtype.kind == "c"
        self.min: float = attrs["min"]
        self.max: float = attrs["max"]
        self.mean: Any = complex(*attrs["mean"]) if self.is_complex else attrs["mean"]
        self.std: float = attrs["std"]
        self.block_size: int = attrs["block_size"]
        self.blocks = -(-self.entries // self.block_size)
        self.fingerprint: str = attrs["fingerprint"]
        self.source: dict[str, Any] = attrs["source"]
        self.repeated: int = attrs["repeated"]
        self._offsets: dict[int, np.ndarray] = {}

    def __repr__(self) -> str:
        rows, cols = self.shape
        return (
            f"<bigrank.Store {self.path}: {rows:,} x {cols:,}, "
            f"{self.entries:,} {self.dtype.name} entries>"
        )

    def __dir__(self) -> list[str]:
        return _PUBLIC.split()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.path, self.fingerprint)

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.path, self.fingerprint

    @cached_property
    def row_ids(self) -> Ids:
        return self._ids(ROWS)

    @cached_property
    def col_ids(self) -> Ids:
        return self._ids(COLS)

    def _ids(self, axis: int) -> Ids:
        return Ids.from_arrays(self._group.read(ID_NAMES[axis]), ID_NAMES[axis], self.shape[axis])

    def offsets(self, axis: int) -> np.ndarray:
        """Where each line's entries start in this order, and then their number. Read-only."""
        if axis not in self._offsets:
            offsets = self._group.arrays[f"{ORDERS[axis]}/offsets"].read()
            offsets.flags.writeable = False
            self._offsets[axis] = offsets
        return self._offsets[axis]

    def span(self, axis: int, number: int) -> tuple[int, int]:
        """A block's first line, and the one after its last. Blocks tile all lines."""
        if not 0 <= number < self.blocks:
            raise IndexError(f"block {number} of a store with {self.blocks} blocks")
        offsets = self.offsets(axis)
        start, end = number * self.block_size, (number + 1) * self.block_size
        first = int(offsets.searchsorted(start, "right")) - 1 if number else 0
        if end >= self.entries:
            return first, self.shape[axis]
        following = int(offsets.searchsorted(end, "right")) - 1
        return first, following + int(offsets[following] < end)

    def block(self, axis: int, number: int, spare: int = 0) -> Block:
        """Read and check one block. Its first and last lines may continue in its neighbours.

        The arrays are the caller's to change, and `spare` zeros follow the indices.
        """
        first, stop = self.span(axis, number)
        indices = self._group.arrays[f"{ORDERS[axis]}/indices"].chunk(number, spare)
        values = self._group.arrays[f"{ORDERS[axis]}/values"].chunk(number)
        offsets = self.offsets(axis)[first : stop + 1] - number * self.block_size
        offsets[0], offsets[-1] = 0, len(values)
        return Block(first, offsets, indices, values)

    def info(self) -> dict[str, Any]:
        """The store's facts, as plain JSON values. A complex mean is [real, imaginary]."""
        rows, cols = self.shape
        return {
            "rows": rows,
            "cols": cols,
            "entries": self.entries,
            "density": self.entries / (rows * cols),
            "min": self.min,
            "max": self.max,
            "mean": self._group.attrs["mean"],
            "std": self.std,
            "dtype": self.dtype.name,
            "blocks": self.blocks,
            "block_size": self.block_size,
            "repeated": self.repeated,
        }


@lru_cache(maxsize=4)
def _reopen(path: str, fingerprint: str) -> Store:
    """A worker opens a store once, however many tasks name it."""
    store = Store(path)
    if store.fingerprint != fingerprint:
        raise InputError(f"the store at {path} is not the one that this run opened")
    return store
