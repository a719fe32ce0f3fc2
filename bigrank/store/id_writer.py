"""Writes the ids of one axis as arrays of a group, with their index. See docs/ids.md."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from bigrank.io.arrays import ArrayWriter, Record, chunk_length, write_array
from bigrank.io.places import Place
from bigrank.io.scratch import ScratchFile
from bigrank.store.id_buffers import Values, are_true, integers_of, text_parts
from bigrank.store.id_index import hashes_of, sorted_keys
from bigrank.store.id_reader import INDEX, INTEGERS, OFFSETS, STARTS, TYPES, UTF8, VACANT, are_many
from bigrank.store.id_sources import NO_POSITIONS
from bigrank.store.spelling import each

if TYPE_CHECKING:
    import pyarrow as pa

_DIMENSIONS = {"row_ids": ["row"], "col_ids": ["col"]}
_PIECE = 2**16
# The keys that are sorted at once take this share of the budget, within these numbers of them.
_SHARE, _LEAST_RUN, _MOST_RUN = 1 / 32, 2**16, 2**22


def write_ids(
    folder: Place, prefix: str, pieces: Iterable[pa.Array], budget: int
) -> dict[str, Record]:
    """Write distinct ids, given in the order of their positions. Returns the arrays' records.

    The pieces are all int64 or all text. What is written depends on neither their lengths nor
    the memory `budget`. A null is a vacant position.
    """
    run = min(max(int(budget * _SHARE) // 8, _LEAST_RUN), _MOST_RUN)
    arrays, vacancies = _Arrays(folder, prefix), [NO_POSITIONS]
    with closing(_KeySorter(run)) as sorter:
        for piece in pieces:
            for start in range(0, len(piece), _PIECE):
                ids, nulls = _filled(piece[start : start + _PIECE])
                vacancies.append(sorter.length + nulls)
                sorter.add(hashes_of(ids))
                arrays.append_ids(ids)
        vacant = np.concatenate(vacancies)
        if not sorter.length:
            arrays.append(INTEGERS, NO_POSITIONS)
        if are_many(arrays.nbytes) and len(vacant) < sorter.length:
            arrays.append_index(sorter.keys(vacant))
    records = arrays.close()
    if len(vacant):
        records[prefix + VACANT] = write_array(folder / (prefix + VACANT), vacant)
    return records


def _filled(piece: pa.Array) -> tuple[Values, np.ndarray]:
    """The ids with 0 or no text for each null, whatever lay under it; and where the nulls are."""
    import pyarrow as pa

    nulls = are_true(piece.is_null()) if piece.null_count else np.zeros(len(piece), bool)
    if pa.types.is_integer(piece.type):
        return np.where(nulls, 0, integers_of(piece)), nulls.nonzero()[0]
    text = piece.cast(pa.large_string())
    return text.fill_null(each([""], str)[0]) if piece.null_count else text, nulls.nonzero()[0]


def _chunk(end: str) -> int:
    return chunk_length((), TYPES[end])


class _Arrays:
    """The arrays of an axis, each of which is begun when something is first appended to it."""

    def __init__(self, folder: Place, prefix: str) -> None:
        self._folder, self._prefix = folder, prefix
        self._writers: dict[str, ArrayWriter] = {}
        self.nbytes = self._text_bytes = 0

    def append(self, end: str, values: np.ndarray) -> None:
        if end not in self._writers:
            folder = self._folder / (self._prefix + end)
            self._writers[end] = ArrayWriter(folder, TYPES[end], _chunk(end))
        self._writers[end].append(values)
        self.nbytes += values.nbytes

    def append_ids(self, ids: Values) -> None:
        if isinstance(ids, np.ndarray):
            self.append(INTEGERS, ids)
            return
        offsets, utf8 = text_parts(ids)
        self.append(UTF8, utf8)
        self.append(OFFSETS, self._text_bytes + offsets[int(OFFSETS in self._writers) :])
        self._text_bytes += len(utf8)

    def append_index(self, parts: Iterable[np.ndarray]) -> None:
        step, count = _chunk(INDEX), 0
        for keys in parts:
            self.append(INDEX, keys)
            self.append(STARTS, keys[-count % step :: step].copy())
            count += len(keys)

    def close(self) -> dict[str, Record]:
        named = {self._prefix + end: writer for end, writer in self._writers.items()}
        return {name: w.close(dimensions=_DIMENSIONS.get(name, ())) for name, w in named.items()}


class _KeySorter:
    """Sorts the keys of an index, `run` at a time. Hashes beyond so many wait on scratch disk."""

    def __init__(self, run: int) -> None:
        self._run, self.length = run, 0
        self._held: list[np.ndarray] = []
        self._file: ScratchFile | None = None

    def add(self, hashes: np.ndarray) -> None:
        self._held.append(hashes)
        self.length += len(hashes)
        if self.length > self._run:
            self._file = self._file or ScratchFile()
            while self._held:
                self._file.write(self._held.pop(0))

    def keys(self, vacant: np.ndarray) -> Iterator[np.ndarray]:
        """All the keys in order. Hashes are uniform, so equal ranges of them have equal shares."""
        if (file := self._file) is None:
            yield sorted_keys(np.concatenate(self._held), 0, self.length, vacant)
            return
        firsts = range(0, self.length, self._run)
        edges = np.array([2**64 * n // len(firsts) for n in range(len(firsts))], np.uint64)
        cuts = np.empty((len(firsts) + 1, len(firsts)), np.int64)
        for number, first in enumerate(firsts):
            keys = np.empty(min(self._run, self.length - first), np.uint64)
            file.read_into(keys, 8 * first)
            keys = sorted_keys(keys, first, self.length, vacant)
            file.write(keys, 8 * first)
            cuts[:, number] = first + np.append(keys.searchsorted(edges), len(keys))
        for starts, stops in pairwise(cuts):
            ends = (stops - starts).cumsum()
            keys = np.empty(ends[-1], np.uint64)
            for part, start in zip(np.split(keys, ends[:-1]), starts.tolist(), strict=True):
                file.read_into(part, 8 * start)
            keys.sort()
            yield keys

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
