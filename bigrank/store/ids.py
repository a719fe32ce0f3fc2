"""The ids of one axis, and the way between them and positions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bigrank.errors import InputError
from bigrank.store.aliases import Aliases, aliases_of, integer_aliases
from bigrank.store.spelling import each, each_distinct, spelled, spelling
from bigrank.store.text_index import TextIndex

if TYPE_CHECKING:
    import pyarrow as pa

    from bigrank.io.arrays import Array

_INT64_MAX = 2**63 - 1


class Ids:
    """Distinct ids, in the order of their positions.

    `kind` is "positions" (0 to n - 1, with nothing stored), "int" or "text".
    """

    kind: str
    # Whether they were read by bigrank 0.1, which took periods and durations for integers.
    ordinals = False
    # The ascending positions that have no id, because their line was removed.
    vacant = np.empty(0, np.int64)
    _values: Any
    _length: int

    def __init__(self, values: Any) -> None:
        values = _normalise(values)
        if not isinstance(values, np.ndarray) and values.null_count:
            raise InputError("an id is missing")
        self._set("int" if isinstance(values, np.ndarray) else "text", values, len(values))

    def _set(self, kind: str, values: Any, length: int) -> Ids:
        self.kind, self._values, self._length = kind, values, length
        return self

    @classmethod
    def positions(cls, length: int) -> Ids:
        """The ids 0 to length - 1."""
        return cls.__new__(cls)._set("positions", None, int(length))

    def __len__(self) -> int:
        return self._length

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.to_numpy(), dtype)

    def __iter__(self) -> Iterator[int | str]:
        return iter(self.to_numpy().tolist())

    def __getitem__(self, key: Any) -> Any:
        """One id, or an array of them for a slice, a mask or several positions."""
        if isinstance(key, int | np.integer):
            return self.take([range(len(self))[key]])[0].as_py()
        return self.to_numpy()[key]

    def __repr__(self) -> str:
        first = self.take(np.arange(min(3, len(self)))).to_pylist()
        shown = ", ".join([*map(repr, first), *["..."] * (len(self) > 3)])
        return f"<Ids: {len(self):,} of kind {self.kind}: {shown}>"

    def lookup(self, ids: Any) -> np.ndarray:
        """The position of each id, or -1 if it is unknown. 7 matches "7", but not "007".

        An id may be of the type that it had in the data, such as a time, a UUID or a decimal.
        """
        asked = _normalise(ids)
        found = self._find(asked)
        found[np.isin(found, self.vacant)] = -1
        if isinstance(ids, Ids):
            found[ids.vacant] = -1
        if isinstance(asked, np.ndarray) and self.kind != "text":
            return found
        if found.min(initial=0) < 0 and self._aliases is not None:
            self._find_aliases(_text(asked), found, self._aliases)
        return found

    def take(self, positions: Any) -> pa.Array:
        """The ids at these positions."""
        positions = np.asarray(positions, np.int64).ravel()
        if len(positions) and not 0 <= positions.min() <= positions.max() < len(self):
            raise IndexError(f"positions must be from 0 to {len(self) - 1}")
        if self.kind == "text":
            return self._values.take(_arrow(positions))
        ids = _arrow(positions if self.kind == "positions" else self._values[positions])
        return _vacated(ids, np.isin(positions, self.vacant))

    def labels(self, positions: Any) -> pa.Array:
        """The same, in the type that a table of results has."""
        ids = self.take(positions)
        return ids.cast("string") if self.kind == "text" else ids

    def to_numpy(self) -> np.ndarray:
        """All the ids: int64, or Python strings."""
        if self.kind == "text":
            return np.array(self._values.to_pylist(), object)
        return np.arange(len(self)) if self.kind == "positions" else self._values.copy()

    def pieces(self) -> Iterator[pa.Array]:
        """All the ids in order, a bounded number at a time."""
        for start in range(0, len(self), 2**18):
            yield self.take(np.arange(start, min(start + 2**18, len(self))))

    @classmethod
    def open(cls, arrays: Mapping[str, Array], prefix: str, length: int) -> Ids:
        """The ids that `write_ids` wrote under `prefix`, among the arrays of a group."""
        own = {name: array.read() for name, array in arrays.items() if name.startswith(prefix)}
        return cls.from_arrays(own, prefix, length)

    def to_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """The numeric arrays that hold these ids in a group, named after `prefix`."""
        vacant = {f"{prefix}_vacant": self.vacant} if len(self.vacant) else {}
        if self.kind != "text":
            return {} if self.kind == "positions" else {prefix: self._values} | vacant
        _, offsets, data = self._values.buffers()
        ends = np.frombuffer(offsets, np.int64, len(self) + 1, 8 * self._values.offset)
        utf8 = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
        return {f"{prefix}_utf8": utf8, f"{prefix}_offsets": ends - ends[0]} | vacant

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str, length: int) -> Ids:
        """The inverse of `to_arrays`."""
        ids = cls._filled(arrays, prefix, length)
        ids.vacant = arrays.get(f"{prefix}_vacant", cls.vacant)
        if ids.kind == "text":
            ids._values = _vacated(ids._values, np.isin(np.arange(length), ids.vacant))
        return ids

    @classmethod
    def _filled(cls, arrays: Mapping[str, np.ndarray], prefix: str, length: int) -> Ids:
        if prefix in arrays:
            return cls(arrays[prefix])
        if f"{prefix}_utf8" not in arrays:
            return cls.positions(length)
        import pyarrow as pa

        buffers = [pa.py_buffer(arrays[f"{prefix}_{part}"]) for part in ("offsets", "utf8")]
        text = pa.Array.from_buffers(pa.large_string(), length, [None, *buffers])
        text.validate(full=True)
        return cls.__new__(cls)._set("text", text, length)

    def _find(self, asked: Any) -> np.ndarray:
        if self.kind == "text":
            found = self._index.find(asked := _text(asked))
            return _index_in(asked, self._values) if found is None else found
        if isinstance(asked, np.ndarray):
            return self._find_integers(asked)
        integers, valid = _parse_integers(asked)
        return np.where(valid, self._find_integers(integers), -1)

    def _find_aliases(self, asked: pa.Array, found: np.ndarray, aliases: Aliases) -> None:
        """Put into `found` the positions of those unknown ids that have another spelling here."""
        import pyarrow.compute as pc

        fits = pc.match_substring_regex(asked, aliases.pattern)
        again = np.flatnonzero((found < 0) & _flags(fits.is_valid()) & _flags(fits))
        if len(again):
            find = self._find if aliases.keys is None else partial(_index_in, known=aliases.keys)
            unknown = asked.take(_arrow(again))
            rivals = (find(each_distinct(unknown, reading)) for reading in aliases.readings)
            found[again] = max(rivals, key=lambda positions: (positions >= 0).sum())

    @cached_property
    def _index(self) -> TextIndex:
        return TextIndex(self._values)

    @cached_property
    def _aliases(self) -> Aliases | None:
        if self.kind == "text":
            return None if len(self.vacant) else aliases_of(self._values, self.ordinals)
        return integer_aliases() if self.kind == "int" and self.ordinals else None

    def _find_integers(self, asked: np.ndarray) -> np.ndarray:
        if len(self.vacant) == len(self):
            return np.full(len(asked), -1)
        if self.kind == "positions":
            return np.where((asked >= 0) & (asked < len(self)), asked, -1)
        if self._table is not None:
            low, table = self._table
            # Whatever is out of range wraps to a large number, and so to the table's last slot.
            return table[np.minimum((asked - low).view(np.uint64), len(table) - 1).view(np.int64)]
        order, ascending = self._sorted
        at = np.minimum(np.searchsorted(ascending, asked), len(order) - 1)
        return np.where(ascending[at] == asked, order[at], -1)

    @cached_property
    def _table(self) -> tuple[int, np.ndarray] | None:
        """Positions by id, where the ids are dense enough: much faster than a search."""
        low, high = int(self._values.min()), int(self._values.max())
        if high - low > 4 * len(self) + 2**18:
            return None
        table = np.full(high - low + 2, -1, np.int64)
        held = np.delete(np.arange(len(self)), self.vacant)
        table[self._values[held] - low] = held
        return low, table

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self._values, kind="stable")
        order = order[~np.isin(order, self.vacant)]
        return order, self._values[order]


def _vacated(ids: pa.Array, vacant: np.ndarray) -> pa.Array:
    import pyarrow as pa

    if not vacant.any():
        return ids
    valid = pa.py_buffer(np.packbits(~vacant, bitorder="little"))
    return pa.Array.from_buffers(ids.type, len(ids), [valid, *ids.buffers()[1:]])


def _index_in(asked: pa.Array, known: pa.Array) -> np.ndarray:
    import pyarrow.compute as pc

    found = pc.index_in(asked, value_set=known, skip_nulls=True)
    return np.where(_flags(found.is_valid()), _integers(found), -1)


def _normalise(ids: Any) -> Any:
    """An int64 NumPy array if every id is such an integer, and otherwise Arrow text."""
    if isinstance(ids, Ids):
        return np.arange(len(ids)) if ids.kind == "positions" else ids._values
    if isinstance(ids, str | bytes) or not hasattr(ids, "__iter__"):
        ids = [ids]
    if isinstance(ids, np.ndarray):
        ids = ids.ravel()
        if np.can_cast(ids.dtype, np.int64) and ids.dtype.kind != "b":
            return ids.astype(np.int64, copy=False)
    import pyarrow as pa

    array = _any_arrow(ids)
    if not len(array):
        return np.empty(0, np.int64)
    if pa.types.is_floating(array.type):
        return _from_floats(array.to_numpy(zero_copy_only=False))
    if pa.types.is_integer(array.type) and not array.null_count:
        integers = _integers(array)
        if array.type != pa.uint64() or integers.min() >= 0:
            return integers
    return _text(array)


def _from_floats(numbers: np.ndarray) -> Any:
    """pandas turns a column of integers into floats as soon as one is missing."""
    if np.all((np.abs(numbers) < np.float64(2**63)) & (numbers == np.trunc(numbers))):
        return numbers.astype(np.int64)
    return each(numbers, spelling)


def _any_arrow(ids: Any) -> pa.Array:
    import pyarrow as pa

    if hasattr(ids, "to_arrow"):
        ids = ids.to_arrow()
    if not isinstance(ids, pa.Array | pa.ChunkedArray):
        ids = _from_python(ids if hasattr(ids, "dtype") else list(ids))
    if isinstance(ids, pa.ChunkedArray):
        # Together, the parts may have more text than 32-bit offsets can hold.
        ids = (ids.cast(pa.large_string()) if ids.type == pa.string() else ids).combine_chunks()
    return ids.dictionary_decode() if pa.types.is_dictionary(ids.type) else ids


def _from_python(ids: Any) -> pa.Array | pa.ChunkedArray:
    """Arrow's guess at the type of Python objects rounds times, so they are spelled one by one."""
    import pyarrow as pa

    kind = getattr(getattr(ids, "dtype", None), "kind", "O")
    if kind != "O" or all(map(_is_plain, set(map(type, ids)))):
        with suppress(pa.ArrowException, OverflowError, TypeError):  # Huge integers, odd units.
            return pa.array(ids, from_pandas=True)
    return each(ids, spelling)


def _is_plain(kind: type) -> bool:
    plain = str | int | float | np.integer | np.float64 | None
    return issubclass(kind, plain) and not issubclass(kind, np.timedelta64)


def _text(ids: Any) -> pa.Array:
    import pyarrow as pa

    array = _arrow(ids) if isinstance(ids, np.ndarray) else ids
    if array.type == pa.large_string():
        return array
    try:
        return spelled(array)
    except pa.ArrowException as error:
        raise InputError(f"ids must be integers or text, not {array.type}") from error


def _parse_integers(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The integers that are spelled exactly as Python prints them, and which those are."""
    import pyarrow as pa
    import pyarrow.compute as pc

    matches = pc.match_substring_regex(text, r"^(0|-?[1-9][0-9]{0,18})$")
    valid = _flags(matches.is_valid()) & _flags(matches)
    integers = np.zeros(len(text), np.int64)
    candidates = text.filter(matches)
    try:
        integers[valid] = _integers(candidates.cast(pa.int64()))
    except pa.ArrowInvalid:  # Some have 19 digits and are beyond 64 bits.
        numbers = [int(one) for one in candidates.to_pylist()]
        fits = [-_INT64_MAX - 1 <= number <= _INT64_MAX for number in numbers]
        integers[valid] = [number * fit for number, fit in zip(numbers, fits, strict=True)]
        valid[np.flatnonzero(valid)] = fits
    return integers, valid


# The three functions below use buffers because Arrow's own conversions import pandas.


def _arrow(integers: np.ndarray) -> pa.Array:
    import pyarrow as pa

    data = pa.py_buffer(np.ascontiguousarray(integers, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(integers), [None, data])


def _integers(array: pa.Array) -> np.ndarray:
    """An integer array as int64. A null gives an arbitrary number."""
    dtype = np.dtype(str(array.type))
    data = np.frombuffer(
        array.buffers()[1] or b"", dtype, len(array), array.offset * dtype.itemsize
    )
    return data.astype(np.int64, copy=False)


def _flags(array: pa.Array) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(array.buffers()[1] or b"", np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(bool)
