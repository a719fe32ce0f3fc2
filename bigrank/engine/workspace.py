"""Sharded arrays to and from files: written by the workers where those can see the folder."""

import uuid
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bigrank.engine.blocks import Folder
from bigrank.engine.sharded import ShardedArray
from bigrank.errors import BigrankError, InputError
from bigrank.io.arrays import Array, ArrayWriter, chunk_length, write_chunk, write_metadata
from bigrank.io.places import Local, Place, place

_MARK = ".bigrank-seen"


class Workspace:
    """Folders for arrays that last no longer than a fit.

    For a cluster they go beside the output, where other hosts are likelier to see them than in
    this one's scratch space. The caller then holds the output's lock.
    """

    def __init__(self, output: str | None, shared: bool) -> None:
        self._beside = place(output).staging_directory() / "spill" if output else None
        self._shared = shared

    def folder(self) -> tuple[Place, Any]:
        """A new folder, and the object whose end removes it."""
        if self._beside is None or not self._shared:
            scratch = Folder()
            return Local(scratch.path), scratch
        folder, owner = self._beside / uuid.uuid4().hex, _Owner()
        weakref.finalize(owner, _remove, folder)
        return folder, owner

    def close(self) -> None:
        """What a killed run left is removed too."""
        if self._beside is not None:
            _remove(self._beside)


class _Owner:
    pass


def _remove(folder: Place) -> None:
    # A task of an abandoned pass may still be writing.
    with suppress(OSError, BigrankError):
        folder.remove()


def is_shared(folder: Place, ask: Callable[..., list[bool]]) -> bool:
    """Whether every process that `ask` reaches can read and write in `folder`."""
    mark = folder / _MARK
    mark.write(b"")
    try:
        return all(ask(_can_write, mark))
    finally:
        mark.unlink()


def _can_write(mark: Place) -> bool:
    with suppress(OSError, BigrankError):
        if mark.is_file():
            mark.write(b"")
            return True
    return False


def write_arrays(
    arrays: Mapping[str, ShardedArray], folder: Place, shared: bool
) -> dict[str, Array]:
    """Write arrays of one partition, in one pass if the folder is `shared` with the workers."""
    if not shared:
        return {name: _through_driver(array, folder / name) for name, array in arrays.items()}
    mark, totals = folder / _MARK, {}
    mark.write(b"")
    try:
        for name, array in arrays.items():
            blank = _Chunks(folder / name, mark, len(array), chunk_length(array.shape, array.dtype))
            shards = array.partition
            totals[name] = shards.fold(_add_part, blank, array.edges, shards.number, array)
        written = {name: total.result() for name, total in totals.items()}
    finally:
        mark.unlink()
    return {name: chunks.close(arrays[name]) for name, chunks in written.items()}


def _through_driver(array: ShardedArray, folder: Place) -> Array:
    return write_parts(array.partition.stream(array), array, folder)


def write_parts(parts: Any, like: ShardedArray, folder: Place) -> Array:
    writer = ArrayWriter(folder, like.dtype, chunk_length(like.shape, like.dtype), like.shape[1:])
    for part in parts:
        writer.append(part)
    return Array(folder, writer.close())


def read_part(source: Any, edges: np.ndarray, number: int) -> np.ndarray:
    """Shard `number`'s lines of an array on disk, or of anything that can be sliced."""
    start, stop = edges[number : number + 2].tolist()
    return source.slice(start, stop) if isinstance(source, Array) else source[start:stop]


@dataclass
class _Chunks:
    """A Zarr array that is being written. Chunks do not end where shards do, so the pieces of
    those at the ends of a task travel up the tree, until they meet the rest."""

    folder: Place
    mark: Place
    length: int
    size: int
    checksums: dict[int, str] = field(default_factory=dict)
    # By their first line.
    pieces: dict[int, np.ndarray] = field(default_factory=dict)

    def __add__(self, other: "_Chunks") -> "_Chunks":
        checksums, pieces = self.checksums | other.checksums, self.pieces | other.pieces
        for number in {start // self.size for start in pieces}:
            starts = sorted(start for start in pieces if start // self.size == number)
            wanted = min(self.size, self.length - number * self.size)
            if sum(len(pieces[start]) for start in starts) == wanted:
                chunk = np.concatenate([pieces.pop(start) for start in starts])
                checksums[number] = write_chunk(self.folder, number, chunk, self.size)
        return _Chunks(self.folder, self.mark, self.length, self.size, checksums, pieces)

    def close(self, array: ShardedArray) -> Array:
        checksums = "".join(checksum for _, checksum in sorted(self.checksums.items()))
        shape, dtype = list(array.shape), array.dtype.name
        record = {"shape": shape, "dtype": dtype, "chunk": self.size, "crc32c": checksums}
        write_metadata(self.folder, record)
        return Array(self.folder, record)


def _add_part(
    total: _Chunks | None, blank: _Chunks, edges: np.ndarray, number: int, part: np.ndarray
) -> _Chunks:
    if total is None and not blank.mark.is_file():
        raise InputError(
            f"a worker that has just joined cannot see {blank.folder.path}; "
            "put the output on a file system that all workers share"
        )
    first, size = int(edges[number]), blank.size
    starts = [first, *range(first - first % size + size, first + len(part), size)]
    cuts = np.split(part, [start - first for start in starts[1:]])
    pieces = {start: cut.copy() for start, cut in zip(starts, cuts, strict=True) if len(cut)}
    return (total or blank) + replace(blank, pieces=pieces)
