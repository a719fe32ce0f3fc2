"""An open store: what it holds, and its shards."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.io.arrays import Array, Record
from bigrank.io.group import Edition, Group
from bigrank.io.places import PathLike, Place
from bigrank.store.ids import Ids
from bigrank.store.shards import COLS, ROWS, Shards, default_size, index_type, is_small
from bigrank.store.weights import packed

VERSION = 2
# The names of each axis's subgroup and of its ids.
ORDERS = ("by_row", "by_col")
ID_NAMES = ("row_ids", "col_ids")
_PUBLIC = "path shape entries dtype min max mean std mean_weight row_ids col_ids info"


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive lines (rows or columns) in compressed form.

    Line `first + k` has the entries `offsets[k]:offsets[k + 1]`. `indices` holds their positions
    on the other axis.
    """

    first: int
    offsets: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None = None

    def __iter__(self) -> Iterator[Any]:
        """The four parts that every block has."""
        return iter((self.first, self.offsets, self.indices, self.values))

    def packed(self, at: np.ndarray | slice) -> np.ndarray:
        """These entries' values, with any weights."""
        return packed(self.values[at], None if self.weights is None else self.weights[at])


class _StoreArray(Array):
    """An array of a store, which `append` or `remove` may delete while it is in use."""

    def __init__(self, folder: Place, record: Record, edition: Edition) -> None:
        super().__init__(folder, record)
        self._edition = edition

    def __reduce__(self) -> tuple[Any, ...]:
        return _StoreArray, (self.folder, self.record, self._edition)

    def _why_gone(self) -> InputError | None:
        return None if self._edition.is_current() else _changed(self._edition.folder.path)


class Store:
    """The observed entries of a matrix, on disk or at a URL, in shards of whole lines.

    `min`, `max`, `mean` and `std` describe the values; for complex ones, `min` and `max` are
    magnitudes. `repeated` counts the input entries that repeated an earlier (row, column).
    `mean_weight` is None unless the entries have weights, which then weigh `mean` and `std` too.
    """

    def __init__(self, path: PathLike) -> None:
        self.group = Group(path, "store", VERSION)
        self.path: str = self.group.path
        self._arrays: dict[str, Array] = {
            name: _StoreArray(array.folder, array.record, self.group.edition)
            for name, array in self.group.arrays.items()
        }
        with self.group.interpreting():
            self._describe(self.group.attrs)

    def _describe(self, attrs: dict[str, Any]) -> None:
        rows, cols = map(_count, attrs["shape"])
        self.shape: tuple[int, int] = (rows, cols)
        self.entries: int = _count(attrs["entries"])
        self.version = 2 if "shards" in attrs else 1
        self.dtype = np.dtype(attrs.get("dtype") or self.group.arrays["by_row/values"].dtype)
        if self.dtype.kind not in "fc":
            raise ValueError(f"its values are of type {self.dtype}")
        self.is_complex = self.dtype.kind == "c"
        self.min: float = float(attrs["min"])
        self.max: float = float(attrs["max"])
        self.mean: Any = complex(*attrs["mean"]) if self.is_complex else float(attrs["mean"])
        self.std: float = float(attrs["std"])
        self.mean_weight = _weight(attrs, "mean_weight")
        self.max_weight = _weight(attrs, "max_weight")
        self.shard_size: int = _count(attrs.get("shard_size") or _version_1_size(attrs))
        self.fingerprint: str = str(attrs["fingerprint"])
        self.source: dict[str, Any] = dict(attrs["source"])
        self.repeated: int = _count(attrs["repeated"], least=0)
        # What `append` and `remove` have added to the attributes.
        self.revision: dict[str, Any] = dict(attrs.get("revision", {}))
        # What a version 1 store of these entries has, once `fingerprint.matches` has needed it.
        self.earlier_fingerprint: str | None = None

    def __repr__(self) -> str:
        rows, cols = self.shape
        return (
            f"<bigrank.Store {self.path}: {rows:,} x {cols:,}, "
            f"{self.entries:,} {self.dtype.name} entries>"
        )

    def __dir__(self) -> list[str]:
        return _PUBLIC.split()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.path, self.fingerprint, self.group.edition.checksum)

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.path, self.fingerprint

    @cached_property
    def row_ids(self) -> Ids:
        return self._ids(ROWS)

    @cached_property
    def col_ids(self) -> Ids:
        return self._ids(COLS)

    def _ids(self, axis: int) -> Ids:
        with self.group.interpreting():
            ids = Ids.open(self._arrays, self.id_prefix(axis), self.shape[axis])
        ids.ordinals = self.version == 1
        return ids

    def id_prefix(self, axis: int) -> str:
        """What the names of an axis's arrays of ids start with."""
        return str(self.group.attrs.get("ids", ID_NAMES)[axis])

    def shard_group(self, axis: int, number: int) -> str:
        """The subgroup that holds a shard's arrays."""
        with self.group.interpreting():
            groups = self.group.attrs["shards"][ORDERS[axis]].get("groups")
            return f"{ORDERS[axis]}/{number}" if groups is None else str(groups[number])

    @property
    def long_axis(self) -> int:
        """The axis whose factors a fit leaves with the shards. A small store has no need to."""
        wide = self.shape[COLS] > self.shape[ROWS]
        return COLS if wide and not is_small(self.shape, self.entries, self.shard_size) else ROWS

    @cached_property
    def shards(self) -> dict[int, Shards]:
        """For the rows, and for the columns if the store has that order too."""
        with self.group.interpreting():
            if self.version == 1:
                offsets = (self._array(f"{order}/offsets").read() for order in ORDERS)
                found = {n: Shards.of(array, self.shard_size) for n, array in enumerate(offsets)}
            else:
                found = {
                    ORDERS.index(order): Shards(
                        np.array(edges["lines"], np.int64), np.array(edges["entries"], np.int64)
                    )
                    for order, edges in self.group.attrs["shards"].items()
                }
            for axis in {ROWS, self.long_axis, *found}:
                if not found[axis].cover(self.shape[axis], self.entries):
                    raise ValueError("its shards do not add up to its shape and entries")
        return found

    def shard(self, axis: int, number: int, spare: int = 0) -> Block:
        """Read and check one shard. Its arrays are the caller's; `spare` zeros end `indices`."""
        offsets, indices = self.pattern(axis, number, spare)
        values = self._read(axis, number, "values").astype(self.dtype, copy=False)
        weights = None if self.mean_weight is None else self._read(axis, number, "weights")
        if len(values) != offsets[-1] or (weights is not None and len(weights) != len(values)):
            raise self._inconsistent(number)
        return Block(int(self.shards[axis].lines[number]), offsets, indices, values, weights)

    def pattern(self, axis: int, number: int, spare: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """A shard's offsets and indices. The kernels check no bounds, so this does."""
        offsets, indices = self.offsets(axis, number), self._read(axis, number, "indices", spare)
        inside = indices.min(initial=0) >= 0 and indices.max(initial=0) < self.shape[1 - axis]
        if not inside or len(indices) - spare != offsets[-1]:
            raise self._inconsistent(number)
        # A shard keeps its type on disk when an `append` to other shards widens the matrix.
        return offsets, indices.astype(index_type(self.shape[1 - axis]), copy=False)

    def offsets(self, axis: int, number: int) -> np.ndarray:
        """Where each of a shard's lines starts among its entries, and then their number."""
        first, stop = self.shards[axis].lines[number : number + 2].tolist()
        if self.version == 1:
            offsets = self._array(f"{ORDERS[axis]}/offsets").slice(first, stop + 1)
            offsets = offsets - offsets[0]
        else:
            offsets = self._read(axis, number, "offsets")
        if len(offsets) != stop - first + 1 or offsets[0] or (offsets[1:] < offsets[:-1]).any():
            raise self._inconsistent(number)
        return offsets

    def counts(self, axis: int) -> np.ndarray:
        """How many entries each line has."""
        if axis in self.shards:
            numbers = range(len(self.shards[axis]))
            return np.concatenate([np.diff(self.offsets(axis, number)) for number in numbers])
        counts = np.zeros(self.shape[axis], np.int64)
        for number in range(len(self.shards[ROWS])):
            counts += np.bincount(self.pattern(ROWS, number)[1], minlength=len(counts))
        return counts

    def _read(self, axis: int, number: int, name: str, spare: int = 0) -> np.ndarray:
        if self.version == 1:
            start, stop = self.shards[axis].entries[number : number + 2].tolist()
            found = self._array(f"{ORDERS[axis]}/{name}").slice(start, stop)
        else:
            array = self._array(f"{self.shard_group(axis, number)}/{name}")
            if array.shape[0] == array.record["chunk"]:
                return array.chunk(0, spare)
            found = array.read()
        return np.concatenate([found, np.zeros(spare, found.dtype)])

    def _array(self, name: str) -> Array:
        with self.group.interpreting():
            return self._arrays[name]

    def _inconsistent(self, number: int) -> InputError:
        return InputError(f"{self.path} is damaged: shard {number} points outside it")

    def info(self) -> dict[str, Any]:
        """The store's facts, as plain JSON values. A complex mean is [real, imaginary]."""
        rows, cols = self.shape
        # Version 1 cut its chunks apart from the lines. Since then a block is a shard.
        size = self.group.attrs.get("block_size", self.shard_size)
        blocks = -(-self.entries // size) if self.version == 1 else len(self.shards[self.long_axis])
        return {
            "rows": rows,
            "cols": cols,
            "entries": self.entries,
            "density": self.entries / (rows * cols),
            "min": self.min,
            "max": self.max,
            "mean": self.group.attrs["mean"],
            "std": self.std,
            "dtype": self.dtype.name,
            "blocks": blocks,
            "block_size": size,
            "repeated": self.repeated,
            **({} if self.mean_weight is None else {"mean_weight": self.mean_weight}),
        }


def _count(value: Any, least: int = 1) -> int:
    if not isinstance(value, int) or value < least:
        raise ValueError(f"{value!r} is not a count")
    return value


def _weight(attrs: dict[str, Any], name: str) -> float | None:
    if "mean_weight" not in attrs:
        return None
    if not 0 < attrs[name] < np.inf:
        raise ValueError(f"its {name} is {attrs[name]!r}")
    return float(attrs[name])


def _version_1_size(attrs: dict[str, Any]) -> int:
    """Version 1 has no shards, so they are cut as it is read: no finer than its blocks."""
    block = attrs["block_size"]
    return default_size(attrs["entries"]) if block == default_size(0) else block


@lru_cache(maxsize=4)
def _reopen(path: str, fingerprint: str, checksum: str) -> Store:
    """A worker opens a store once, however many tasks name it.

    The manifest's `checksum` tells apart two editions that have the same entries in other arrays.
    """
    store = Store(path)
    if store.fingerprint != fingerprint:
        raise _changed(path)
    return store


def _changed(path: str) -> InputError:
    """For a run that can no longer read the store that it opened."""
    cause = "was replaced, moved or deleted"
    with suppress(InputError):
        if command := Store(path).revision.get("command"):
            cause = f"was changed by `bigrank {command}`"
    return InputError(
        f"the store at {path} is not the one that this run opened: it {cause} since. "
        "Run this again, on the store as it is now"
    )
