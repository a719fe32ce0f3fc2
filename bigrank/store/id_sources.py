"""Where the ids of an axis are kept, and how one of their own type is found there."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bigrank.store.id_buffers import Values, are_equal, are_true, integers_of, taken, with_nulls
from bigrank.store.id_index import IdIndex, hashes_of, sorted_keys

if TYPE_CHECKING:
    import pyarrow as pa

NO_POSITIONS = np.empty(0, np.int64)
# The ids in one step of a pass over an axis, and those that are compared at a time.
PIECE, _COMPARED = 2**18, 2**15
# Arrow hashes all the known ids for each search. That is faster if they are at most so many, and
# so many more for each id that is asked for.
_FEW, _FEW_EACH = 2000, 4


class IdSource(ABC):
    """`length` positions, of which the ascending `vacant` ones have no id. Thread-safe."""

    on_disk = False

    def __init__(self, kind: str, length: int, vacant: np.ndarray, nbytes: int = 0) -> None:
        self.kind, self.length, self.vacant = kind, length, vacant
        self.nbytes = nbytes + vacant.nbytes

    @abstractmethod
    def take(self, positions: np.ndarray) -> Values:
        """The ids at positions that are in range. What a vacant one gives has no meaning."""

    def find(self, asked: Values) -> np.ndarray:
        """The position of each id, or -1. The index only proposes: the ids are then compared."""
        found = np.full(len(asked), -1)
        if len(self.vacant) == self.length:
            return found
        places, positions = self._index.candidates(asked)
        # In order, so that each chunk is read once; downwards, so that the first of equals wins.
        order = positions.argsort()[::-1]
        for start in range(0, len(order), _COMPARED):
            some = order[start : start + _COMPARED]
            same = some[are_equal(self.take(positions[some]), taken(asked, places[some]))]
            found[places[same]] = positions[same]
        return found

    def lasting(self) -> IdSource:
        """The same ids, in a form that outlives the store or the model that they are from."""
        return self

    @cached_property
    def _index(self) -> IdIndex:
        hashes = np.empty(self.length, np.uint64)
        for start in range(0, self.length, PIECE):
            positions = np.arange(start, min(start + PIECE, self.length))
            hashes[positions] = hashes_of(self.take(positions))
        keys = sorted_keys(hashes, 0, self.length, self.vacant)
        return IdIndex([keys].__getitem__, keys[:1], self.length)


class Positions(IdSource):
    """The ids 0 to length - 1."""

    def __init__(self, length: int) -> None:
        super().__init__("positions", length, NO_POSITIONS)

    def take(self, positions: np.ndarray) -> np.ndarray:
        return positions

    def find(self, asked: np.ndarray) -> np.ndarray:
        return np.where((asked >= 0) & (asked < self.length), asked, -1)


class HeldIntegers(IdSource):
    """Integer ids in memory."""

    def __init__(self, values: np.ndarray, vacant: np.ndarray) -> None:
        super().__init__("int", len(values), vacant, values.nbytes)
        self._values = values

    def take(self, positions: np.ndarray) -> np.ndarray:
        return self._values[positions]

    def find(self, asked: np.ndarray) -> np.ndarray:
        if len(self.vacant) == self.length:
            return np.full(len(asked), -1)
        if self._table is not None:
            low, table = self._table
            # Whatever is out of range wraps to a large number, and so to the table's last slot.
            return table[np.minimum((asked - low).view(np.uint64), len(table) - 1).view(np.int64)]
        order, ascending = self._sorted
        at = np.minimum(np.searchsorted(ascending, asked), len(order) - 1)
        return np.where(ascending[at] == asked, order[at], -1)

    def _occupied(self) -> tuple[np.ndarray, np.ndarray]:
        positions = np.delete(np.arange(self.length), self.vacant)
        return positions, self._values[positions]

    @cached_property
    def _table(self) -> tuple[int, np.ndarray] | None:
        """Positions by id, where the ids are dense enough: much faster than a search."""
        positions, values = self._occupied()
        low, high = int(values.min()), int(values.max())
        if high - low > 4 * self.length + 2**18:
            return None
        table = np.full(high - low + 2, -1, np.int64)
        table[values - low] = positions
        return low, table

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        positions, values = self._occupied()
        order = np.argsort(values, kind="stable")
        return positions[order], values[order]


class HeldText(IdSource):
    """Text ids in memory. Their index is built when a search first needs it."""

    def __init__(self, values: pa.Array, vacant: np.ndarray) -> None:
        super().__init__("text", len(values), vacant, values.nbytes)
        if len(vacant):
            values = with_nulls(values, np.isin(np.arange(len(values)), vacant))
        self._values = values

    def take(self, positions: np.ndarray) -> pa.Array:
        return taken(self._values, positions)

    def find(self, asked: pa.Array) -> np.ndarray:
        if self.length > _FEW + _FEW_EACH * len(asked):
            return super().find(asked)
        import pyarrow.compute as pc

        found = pc.index_in(asked, value_set=self._values, skip_nulls=True)
        return np.where(are_true(found.is_valid()), integers_of(found), -1)


def held(values: Values, vacant: np.ndarray = NO_POSITIONS) -> IdSource:
    return (HeldIntegers if isinstance(values, np.ndarray) else HeldText)(values, vacant)
