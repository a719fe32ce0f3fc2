"""The ids of one axis, and the way between them and positions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bigrank.errors import InputError
from bigrank.io.arrays import Array, Record
from bigrank.store.aliases import Aliases, aliases_of, integer_aliases
from bigrank.store.id_buffers import (
    Values,
    are_equal,
    are_true,
    as_arrow,
    taken,
    text_parts,
    with_nulls,
)
from bigrank.store.id_reader import OFFSETS, UTF8, VACANT, IdsOnDisk, open_ids
from bigrank.store.id_sources import PIECE, IdSource, Positions, held
from bigrank.store.id_values import as_text, normalised, parsed_integers
from bigrank.store.id_writer import write_ids
from bigrank.store.spelling import each_distinct

if TYPE_CHECKING:
    import pyarrow as pa

    from bigrank.io.places import Place

# The first ids, which tell whether an axis has aliases.
_SAMPLE = 100


class Ids:
    """Distinct ids, in the order of their positions. Many stay on disk: see docs/ids.md.

    `kind` is "positions" (0 to n - 1, with nothing stored), "int" or "text". A position whose
    line was removed is `vacant`: it counts in the length, and its id is None.
    """

    # Whether they were read by bigrank 0.1, which took periods and durations for integers.
    ordinals = False
    _source: IdSource

    def __init__(self, values: Any) -> None:
        if isinstance(values, Ids):
            self._source = values._source
            return
        values = normalised(values)
        if not isinstance(values, np.ndarray) and values.null_count:
            raise InputError("an id is missing")
        self._source = held(values)

    @staticmethod
    def _of(source: IdSource, ordinals: bool = False) -> Ids:
        ids = Ids.__new__(Ids)
        ids._source, ids.ordinals = source, ordinals
        return ids

    @classmethod
    def positions(cls, length: int) -> Ids:
        """The ids 0 to length - 1."""
        return cls._of(Positions(int(length)))

    @classmethod
    def open(cls, arrays: Mapping[str, Array], prefix: str, length: int) -> Ids:
        """The ids that `write_ids` wrote under `prefix`, among the arrays of a group."""
        return cls._of(open_ids(arrays, prefix, length))

    @classmethod
    def written(cls, folder: Place, prefix: str, records: Mapping[str, Record], length: int) -> Ids:
        """The same from the `records` that it returned, before any manifest lists them."""
        return cls.open({n: Array(folder / n, records[n]) for n in records}, prefix, length)

    @property
    def kind(self) -> str:
        return self._source.kind

    @property
    def vacant(self) -> np.ndarray:
        """The ascending positions that have no id."""
        return self._source.vacant

    @property
    def occupied(self) -> int:
        """How many positions have an id."""
        return len(self) - len(self.vacant)

    @property
    def nbytes(self) -> int:
        """What the ids take in memory, without any that stay on disk."""
        return self._source.nbytes

    @property
    def on_disk(self) -> bool:
        return self._source.on_disk

    def __len__(self) -> int:
        return self._source.length

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.to_numpy(), dtype)

    def __iter__(self) -> Iterator[int | str | None]:
        return (one for positions in self.spans() for one in self._numpy(positions).tolist())

    def __getitem__(self, key: Any) -> Any:
        """One id, or an array of them for a slice, a mask or several positions."""
        if isinstance(key, int | np.integer):
            return self.take([range(len(self))[key]])[0].as_py()
        if isinstance(key, slice):
            return self._numpy(np.arange(*key.indices(len(self))))
        positions = np.arange(len(self))[key]
        return self._numpy(positions.ravel()).reshape(positions.shape)[()]

    def __repr__(self) -> str:
        shown = ", ".join([*map(repr, self.first(3)), *["..."] * (self.occupied > 3)])
        return f"<Ids: {self.occupied:,} of kind {self.kind}: {shown}>"

    def are_vacant(self, positions: np.ndarray) -> np.ndarray:
        if not len(vacant := self.vacant):
            return np.zeros(positions.shape, bool)
        return vacant.take(vacant.searchsorted(positions), mode="clip") == positions

    def lookup(self, ids: Any) -> np.ndarray:
        """The position of each id, or -1 if it is unknown. 7 matches "7", but not "007".

        An id may be of the type that it had in the data, such as a time, a UUID or a decimal.
        """
        if isinstance(ids, Ids):
            found = np.empty(len(ids), np.int64)
            for positions in ids.spans():
                found[positions] = self.locate(ids, positions)
            return found
        asked = normalised(ids)
        found = self._find(asked)
        if isinstance(asked, np.ndarray) and self.kind != "text":
            return found
        if found.min(initial=0) < 0 and self._aliases is not None:
            self._find_aliases(as_text(asked), found, self._aliases)
        return found

    def locate(self, other: Ids, positions: np.ndarray) -> np.ndarray:
        """Where these ids have those that `other` has at some positions. -1 gives -1."""
        found = np.full(len(positions), -1)
        places = ((positions >= 0) & ~other.are_vacant(positions)).nonzero()[0]
        found[places] = self.lookup_near(other._source.take(positions[places]), positions[places])
        return found

    def lookup_near(self, ids: Any, likely: np.ndarray) -> np.ndarray:
        """As `lookup`, but each id is first looked for at its `likely` position, or -1.

        A store keeps its positions as it grows, so most of a model's ids need no search in it.
        """
        asked, found = normalised(ids), np.full(len(likely), -1)
        if isinstance(asked, np.ndarray) != (self.kind == "text"):
            tried = ((likely >= 0) & (likely < len(self)) & ~self.are_vacant(likely)).nonzero()[0]
            some = asked if len(tried) == len(asked) else taken(asked, tried)
            same = tried[are_equal(self._source.take(likely[tried]), some)]
            found[same] = likely[same]
        if len(rest := (found < 0).nonzero()[0]):
            found[rest] = self.lookup(taken(asked, rest))
        return found

    def take(self, positions: Any) -> pa.Array:
        """The ids at these positions, with a null for each vacant one."""
        positions = np.asarray(positions, np.int64).ravel()
        if len(positions) and not 0 <= positions.min() <= positions.max() < len(self):
            raise IndexError(f"positions must be from 0 to {len(self) - 1}")
        ids = as_arrow(self._source.take(positions))
        if len(self.vacant) and (vacant := self.are_vacant(positions)).any():
            return with_nulls(ids, vacant)
        return ids

    def first(self, count: int) -> list[Any]:
        """The first few ids, wherever they are."""
        positions = next(self.occupied_spans(count + len(self.vacant)), self.vacant)
        return self.take(positions[:count]).to_pylist()

    def labels(self, positions: Any) -> pa.Array:
        """The same, in the type that a table of results has."""
        ids = self.take(positions)
        return ids.cast("string") if self.kind == "text" else ids

    def to_numpy(self) -> np.ndarray:
        """All the ids: int64, or Python objects if they are text or any position is vacant."""
        return self[:]

    def spans(self, size: int = PIECE) -> Iterator[np.ndarray]:
        """All the positions in order, `size` at a time."""
        return (np.arange(at, min(at + size, len(self))) for at in range(0, len(self), size))

    def occupied_spans(self, size: int = PIECE) -> Iterator[np.ndarray]:
        """The same without the vacant ones, so that a span may be empty."""
        return (positions[~self.are_vacant(positions)] for positions in self.spans(size))

    def pieces(self) -> Iterator[pa.Array]:
        """All the ids in order, a bounded number at a time."""
        return map(self.take, self.spans())

    def lasting(self) -> Ids:
        """The same ids, which stay readable if their store or model is replaced or deleted."""
        source = self._source.lasting()
        return self if source is self._source else self._of(source, self.ordinals)

    def write(self, folder: Place, prefix: str, budget: int) -> dict[str, Record]:
        """As `write_ids`. Ids that have an index on disk are copied, and positions need nothing."""
        if isinstance(self._source, IdsOnDisk) and self._source.has_index:
            return self._source.copy(folder, prefix)
        return {} if self.kind == "positions" else write_ids(folder, prefix, self.pieces(), budget)

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays that hold these ids in a group, without an index, all in memory."""
        if self.kind == "positions":
            return {}
        values = self._source.take(np.arange(len(self)))
        arrays = {prefix: values}
        if self.kind == "text":
            offsets, utf8 = text_parts(values)
            arrays = {prefix + UTF8: utf8, prefix + OFFSETS: offsets}
        return arrays | ({prefix + VACANT: self.vacant} if len(self.vacant) else {})

    def _numpy(self, positions: np.ndarray) -> np.ndarray:
        if self.kind == "text" or len(self.vacant):
            return np.array(self.take(positions).to_pylist(), object)
        return self._source.take(positions)

    def _find(self, asked: Values) -> np.ndarray:
        if self.kind == "text":
            return self._source.find(as_text(asked))
        if isinstance(asked, np.ndarray):
            return self._source.find(asked)
        integers, valid = parsed_integers(asked)
        return np.where(valid, self._source.find(integers), -1)

    def _find_aliases(self, asked: pa.Array, found: np.ndarray, aliases: Aliases) -> None:
        """Put into `found` the positions of those unknown ids that have another spelling here."""
        import pyarrow.compute as pc

        fits = are_true(pc.match_substring_regex(asked, aliases.pattern))
        if len(again := np.flatnonzero((found < 0) & fits)):
            find = self._find if aliases.keys is None else aliases.keys.find
            unknown = taken(asked, again)
            rivals = (find(each_distinct(unknown, reading)) for reading in aliases.readings)
            found[again] = max(rivals, key=lambda positions: (positions >= 0).sum())

    @cached_property
    def _aliases(self) -> Aliases | None:
        if self.kind != "text":
            return integer_aliases() if self.kind == "int" and self.ordinals else None
        return aliases_of(
            self.first(_SAMPLE), lambda: (ids.to_pylist() for ids in self.pieces()), self.ordinals
        )
