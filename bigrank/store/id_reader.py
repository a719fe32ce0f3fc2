"""Reads the ids of one axis from the arrays of a group. See docs/ids.md."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bigrank.io.arrays import Array, Record, damaged
from bigrank.io.chunk_cache import CHUNKS, Chunks
from bigrank.io.places import Place
from bigrank.store.id_buffers import Values, taken, text_of, text_parts
from bigrank.store.id_index import IdIndex
from bigrank.store.id_sources import NO_POSITIONS, IdSource, Positions, held

if TYPE_CHECKING:
    import pyarrow as pa

# What follows the prefix in the name of each array, and that array's type.
INTEGERS, UTF8, OFFSETS, VACANT = "", "_utf8", "_offsets", "_vacant"
INDEX, STARTS = "_index", "_index_starts"
TYPES: dict[str, np.dtype] = dict.fromkeys([INTEGERS, OFFSETS, VACANT], np.dtype(np.int64))
TYPES |= {UTF8: np.dtype(np.uint8), INDEX: np.dtype(np.uint64), STARTS: np.dtype(np.uint64)}
_EAGER_BYTES = 16 * 10**6
# So many ids in order, with few gaps, are part of a pass, whose chunks are not worth caching.
_RUN = 2**12


def are_many(nbytes: int) -> bool:
    """Whether ids of this size stay on disk, and so are written with an index."""
    return nbytes > _EAGER_BYTES


def open_ids(arrays: Mapping[str, Array], prefix: str, length: int) -> IdSource:
    """A ValueError or a KeyError says that the arrays are not those of so many ids."""
    own = {end: arrays[prefix + end] for end in TYPES if prefix + end in arrays}
    if not own:
        return Positions(length)
    vacant = own[VACANT].read() if VACANT in own else NO_POSITIONS
    _check(own, prefix, length, vacant)
    if are_many(sum(own[end].nbytes for end in (INTEGERS, UTF8, OFFSETS) if end in own)):
        for array in own.values():
            array.keep_open()
        return IdsOnDisk(own, length, vacant)
    if INTEGERS in own:
        return held(own[INTEGERS].read(), vacant)
    text = text_of(own[OFFSETS].read(), own[UTF8].read())
    text.validate(full=True)
    return held(text, vacant)


def _check(own: Mapping[str, Array], prefix: str, length: int, vacant: np.ndarray) -> None:
    lengths: dict[str, int | None] = (
        {INTEGERS: length} if INTEGERS in own else {OFFSETS: length + 1, UTF8: None}
    )
    if INDEX in own:
        keys = length - vacant.size
        lengths |= {INDEX: keys, STARTS: -(-keys // own[INDEX].record["chunk"])}
    for end in lengths.keys() - own.keys():
        raise KeyError(prefix + end)
    for end, array in own.items():
        size = lengths.get(end)
        fits = len(array.shape) == 1 and size in (None, array.shape[0])
        if not fits or array.dtype != TYPES[end]:
            raise ValueError(f"its {prefix}{end} is {array.dtype} of shape {array.shape}")
    if (np.diff(vacant, prepend=-1, append=length) <= 0).any():
        raise ValueError(f"its {prefix}{VACANT} does not fit its shape")


class IdsOnDisk(IdSource):
    """Ids that are read a chunk at a time. `arrays` are named by what follows their prefix.

    Every chunk is held to the checksum that it had when the group was opened, so files that have
    been replaced since give an error, and never another id.
    """

    on_disk = True

    def __init__(self, arrays: Mapping[str, Array], length: int, vacant: np.ndarray) -> None:
        super().__init__("int" if INTEGERS in arrays else "text", length, vacant)
        self._arrays, self.has_index = arrays, INDEX in arrays
        self._cached = {
            end: partial(CHUNKS.get, Chunks(), read=array.chunk) for end, array in arrays.items()
        }

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the ids, because the folder may not outlive it.
        return held, (self.take(np.arange(self.length)), self.vacant)

    def take(self, positions: np.ndarray) -> Values:
        if len(positions) >= _RUN and (np.diff(positions) > 0).all():
            start, stop = int(positions[0]), int(positions[-1]) + 1
            if stop - start <= 2 * len(positions):
                run = self._run(start, stop)
                return run if len(run) == len(positions) else taken(run, positions - start)
        if self.kind == "int":
            return self._arrays[INTEGERS].take(positions, self._cached[INTEGERS])
        if len(positions) < 2:
            return self._text_at(positions)
        distinct, places = np.unique(positions, return_inverse=True)
        return taken(self._text_at(distinct), places)

    def find(self, asked: Values) -> np.ndarray:
        try:
            return super().find(asked)
        except IndexError:
            raise damaged(self._arrays[INDEX].folder, "points outside the ids") from None

    def lasting(self) -> IdsOnDisk:
        arrays = {end: array.lasting() for end, array in self._arrays.items()}
        return self if arrays == self._arrays else IdsOnDisk(arrays, self.length, self.vacant)

    def copy(self, folder: Place, prefix: str) -> dict[str, Record]:
        """Write the same arrays under another prefix."""
        named = {prefix + end: array for end, array in self._arrays.items()}
        return {name: array.copy(folder / name, lambda _: None) for name, array in named.items()}

    @cached_property
    def _index(self) -> IdIndex:
        if not self.has_index:
            return super()._index
        return IdIndex(self._cached[INDEX], self._arrays[STARTS].read(), self.length)

    def _run(self, start: int, stop: int) -> Values:
        if self.kind == "int":
            return self._arrays[INTEGERS].slice(start, stop)
        offsets = self._checked(self._arrays[OFFSETS].slice(start, stop + 1))
        utf8 = self._arrays[UTF8].slice(int(offsets[0]), int(offsets[-1]))
        return self._text(offsets - offsets[0], utf8)

    def _text_at(self, positions: np.ndarray) -> pa.Array:
        """The ids at ascending positions. One id may lie in several chunks."""
        edges = np.column_stack([positions, positions + 1]).ravel()
        bounds = self._checked(self._arrays[OFFSETS].take(edges, self._cached[OFFSETS]))
        starts, stops, step = bounds[::2], bounds[1::2], self._arrays[UTF8].record["chunk"]
        offsets = np.append(0, (stops - starts).cumsum())
        utf8, done = np.empty(offsets[-1], np.uint8), 0
        while done < len(utf8):
            first = int(offsets.searchsorted(done, "right")) - 1
            number = int(starts[first] + done - offsets[first]) // step
            chunk, stop = self._cached[UTF8](number), starts.searchsorted((number + 1) * step)
            cuts = (bounds[2 * first : 2 * stop] - number * step).clip(0, len(chunk))
            # As Arrow strings, the even cells are the ids and the odd ones what lies between.
            part = text_parts(taken(text_of(cuts, chunk), np.arange(0, len(cuts), 2)))[1]
            utf8[done : done + len(part)] = part
            done += len(part)
        return self._text(offsets, utf8)

    def _checked(self, offsets: np.ndarray) -> np.ndarray:
        """Arrow trusts its offsets."""
        size = self._arrays[UTF8].shape[0]
        inside = not len(offsets) or (offsets[0] >= 0 and offsets[-1] <= size)
        if not inside or (offsets[1:] < offsets[:-1]).any():
            raise damaged(self._arrays[OFFSETS].folder, "points outside the ids")
        return offsets

    def _text(self, offsets: np.ndarray, utf8: np.ndarray) -> pa.Array:
        text = text_of(offsets, utf8)
        try:
            if utf8.max(initial=0) > 127:
                text.validate(full=True)
        except ValueError:
            raise damaged(self._arrays[UTF8].folder, "is not UTF-8") from None
        return text
