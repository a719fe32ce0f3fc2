"""Sorts the entries of some lines in memory, and merges repeated ones."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bigrank.errors import InputError
from bigrank.store.reader import Block
from bigrank.store.shards import position_type
from bigrank.store.weights import packed, unpacked

DUPLICATES = ("last", "mean", "sum", "error")
_KEY_BITS = 63


class Triples(NamedTuple):
    """Entries as (line, position in the line, value). A line is a row or a column.

    The values may be `packed` with weights.
    """

    lines: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def take(self, which: slice | np.ndarray) -> "Triples":
        if isinstance(which, np.ndarray) and which.dtype != bool:
            return Triples(*(part.take(which) for part in self))
        return Triples(*(part[which] for part in self))


class Repeated(Exception):
    """An entry came twice under the policy "error". The arguments are its line and its index."""


class Tally:
    """Merges the values that fall in the same slot, in their order of arrival."""

    def __init__(self, slots: int, dtype: np.dtype, policy: str) -> None:
        self._adds = policy in ("mean", "sum")
        self._policy = policy
        self.counts = np.zeros(slots, np.int64)
        if not self._adds:
            self._values = np.zeros(slots, dtype)
            return
        values, weights = unpacked(np.zeros(0, dtype))
        self._values = np.zeros(slots, np.result_type(values, np.float64))
        self._weights = None if weights is None else np.zeros(slots)
        # The sums of weight * value, for a weighted mean.
        weighs = weights is not None and policy == "mean"
        self._moments = np.zeros_like(self._values) if weighs else None

    def add(self, slots: np.ndarray, values: np.ndarray) -> None:
        np.add.at(self.counts, slots, 1)
        if not self._adds:
            self._values = self._values.astype(np.result_type(self._values, values), copy=False)
            self._values.put(slots, values)
            return
        values, weights = unpacked(values)
        if values.dtype.kind == "c":
            self._values = self._values.astype(np.complex128, copy=False)
            self._moments = None if self._moments is None else self._moments + 0j
        values = values.astype(self._values.dtype, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            np.add.at(self._values, slots, values)
            if self._weights is not None and weights is not None:
                np.add.at(self._weights, slots, weights.astype(np.float64))
                if self._moments is not None:
                    np.add.at(self._moments, slots, weights * values)

    def values(self, slots: slice | np.ndarray) -> np.ndarray:
        """A mean has the sum of the weights, and a sum has their mean."""
        values, counts = self._values[slots], self.counts[slots]
        if not self._adds:
            return narrow(values)
        weights = None if self._weights is None else _finite(self._weights[slots], "weights")
        if self._policy == "sum":
            return narrow(packed(_finite(values), None if weights is None else weights / counts))
        if self._moments is None or weights is None:
            return narrow(_finite(values) / counts)
        # A value that came once stays as it is, to the last digit.
        means = _finite(np.where(counts > 1, self._moments[slots], values))
        return narrow(packed(np.divide(means, weights, out=means, where=counts > 1), weights))


def _finite(sums: np.ndarray, name: str = "values") -> np.ndarray:
    if not np.isfinite(sums).all():
        raise InputError(f"the sum of a repeated entry's {name} is too large to represent")
    return sums


def narrow(values: np.ndarray) -> np.ndarray:
    """The values in single precision if that loses nothing, and otherwise in double."""
    values, weights = unpacked(values)
    if weights is not None:
        return packed(narrow(values), narrow(weights))
    single, double = ("c8", "c16") if values.dtype.kind == "c" else ("f4", "f8")
    if np.can_cast(values.dtype, single):
        return values.astype(single, copy=False)
    with np.errstate(over="ignore", under="ignore"):
        # The first few values usually settle that double precision is needed.
        if np.array_equal(values[:64].astype(single), values[:64]):
            narrowed = values.astype(single)
            if np.array_equal(narrowed, values):
                return narrowed
        return values.astype(double, copy=False)


def join(pieces: Sequence[Triples]) -> Triples:
    if len(pieces) == 1:
        return pieces[0]
    return Triples(*(np.concatenate(parts) for parts in zip(*pieces, strict=True)))


def ascends(keys: np.ndarray) -> bool:
    return all(bool((part[1:] >= part[:-1]).all()) for part in (keys[:1024], keys))


def expand(block: Block) -> Triples:
    stop = block.first + len(block.offsets) - 1
    lines = np.arange(block.first, stop, dtype=position_type(stop))
    return Triples(lines.repeat(np.diff(block.offsets)), block.indices, block.values)


def sort_lines(parts: Iterable[Triples], first: int, stop: int, width: int, policy: str) -> Block:
    """The lines from `first` to `stop`, with ascending indices below `width` and no repeats."""
    if not (parts := list(parts)):
        empty = np.zeros(0, np.int32), np.zeros(0, np.float32)
        return Block(first, np.zeros(stop - first + 1, np.int64), *empty)
    lines, indices, values = join(parts)
    del parts
    bits = (width - 1).bit_length()
    keys = np.subtract(lines, first, dtype=np.int64)
    keys <<= bits
    keys |= indices
    del lines
    if not ascends(keys):
        keys, order = _stable_sort(keys, (stop - first - 1).bit_length() + bits)
        values = values.take(order)
        del order
    if (repeats := keys[1:] == keys[:-1]).any():
        if policy == "error":
            line, index = divmod(int(keys[repeats.argmax()]), 1 << bits)
            raise Repeated(first + line, index)
        lasts = np.append(~repeats, True)
        keys, values = keys[lasts], _merged(values, np.append(False, repeats), lasts, policy)
    offsets = keys.searchsorted(np.arange(stop - first + 1) << bits)
    keys &= (1 << bits) - 1
    return Block(first, offsets, keys.astype(position_type(width)), values)


def _stable_sort(keys: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted keys, which have so many `bits`, and where each was. It overwrites `keys`."""
    spare = (len(keys) - 1).bit_length()
    if bits + spare > _KEY_BITS:
        order = np.argsort(keys, kind="stable")
        return keys.take(order), order
    # NumPy sorts values with vector instructions, several times faster than it finds their order.
    keys <<= spare
    keys |= np.arange(len(keys), dtype=position_type(len(keys)))
    keys.sort()
    order = keys & ((1 << spare) - 1)
    keys >>= spare
    return keys, order


def _merged(values: np.ndarray, repeats: np.ndarray, lasts: np.ndarray, policy: str) -> np.ndarray:
    """`repeats` marks the entries that repeat the one before, and `lasts` the last of each pair."""
    merged = values[lasts]
    if policy != "last":
        involved = repeats | ~lasts
        slots = np.cumsum(~repeats[involved]) - 1
        tally = Tally(int(slots[-1]) + 1, values.dtype, policy)
        tally.add(slots, values[involved])
        totals = tally.values(slice(None))
        merged = merged.astype(np.result_type(merged, totals), copy=False)
        merged[repeats[lasts]] = totals
    return merged


def tally_line(parts: Iterable[Triples], line: int, width: int, policy: str) -> Block:
    """The same for one line of any number of entries, with a part in memory at a time."""
    tally = None
    for _, indices, values in parts:
        tally = tally or Tally(width, values.dtype, policy)
        tally.add(indices, values)
    assert tally is not None
    if policy == "error" and tally.counts.max() > 1:
        raise Repeated(line, int((tally.counts > 1).argmax()))
    indices = np.flatnonzero(tally.counts)
    return Block(line, np.array([0, len(indices)]), indices, tally.values(indices))
