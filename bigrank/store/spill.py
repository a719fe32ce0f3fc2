"""Arrays on their way from one task to another: files of segments, each with a checksum."""

import json
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, TypedDict

import google_crc32c
import numpy as np

from bigrank.errors import InputError
from bigrank.io.places import Place

_ALIGNMENT = 16


class SpillFile(TypedDict):
    """Segment k is the bytes from `edges[k]` to `edges[k + 1]`."""

    name: str
    edges: Any


class Segment(NamedTuple):
    name: str
    start: int
    stop: int


def segment(file: SpillFile, number: int) -> Segment:
    return Segment(file["name"], int(file["edges"][number]), int(file["edges"][number + 1]))


class Spill:
    """The files of a `folder`. The first `room` bytes stay in this process's memory instead.

    Every file has a new name, so a task that runs twice spoils nothing that another is reading.
    """

    def __init__(self, folder: Callable[[], Place], room: int = 0) -> None:
        self._find_folder, self._room = folder, room
        self._held: dict[str, bytes] = {}

    @cached_property
    def folder(self) -> Place:
        return self._find_folder()

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder, "_room": 0, "_held": {}}

    def write(self, segments: Iterable[Sequence[np.ndarray]]) -> SpillFile:
        """Keep some vectors in each segment. One with no vectors takes no bytes."""
        parts = list(map(_encoded, segments))
        name, buffers = uuid.uuid4().hex, [buffer for part in parts for buffer in part]
        edges = list(accumulate((sum(map(len, part)) for part in parts), initial=0))
        if 0 < edges[-1] + sum(map(len, list(self._held.values()))) <= self._room:
            self._held[name] = b"".join(buffers)
        else:
            (self.folder / name).write_parts(buffers)
        return {"name": name, "edges": edges}

    def read(self, segments: Sequence[Segment]) -> Iterator[list[np.ndarray]]:
        """The vectors of each segment, as read-only arrays."""
        stored = [one for one in segments if one.stop > one.start and one.name not in self._held]
        fetched = self.folder.read_ranges(stored) if stored else iter(())
        for name, start, stop in segments:
            if start == stop:
                yield []
                continue
            data = memoryview(self._held[name])[start:stop] if name in self._held else next(fetched)
            yield self._decoded(name, np.frombuffer(data or b"", np.uint8), stop - start)

    def read_one(self, one: Segment) -> list[np.ndarray]:
        return next(self.read([one]))

    def remove(self, file: SpillFile) -> None:
        if self._held.pop(file["name"], None) is None:
            (self.folder / file["name"]).unlink()

    def share(self) -> None:
        """Keep everything in the folder from now on, where other processes can read it."""
        self._room = 0
        while self._held:
            name, data = self._held.popitem()
            (self.folder / name).write(data)

    def _decoded(self, name: str, data: np.ndarray, size: int) -> list[np.ndarray]:
        if len(data) != size or _checksum([data[4:]]) != data[:4].tobytes():
            raise InputError(
                f"{(self.folder / name).path} is missing or damaged. It held entries on their way "
                "into the store, so the ingest has to start again"
            )
        at, vectors = int.from_bytes(data[4:8].tobytes(), "little"), []
        for description, length in json.loads(data[8:at].tobytes()):
            vectors.append(
                np.frombuffer(data, np.lib.format.descr_to_dtype(description), length, at)
            )
            at += vectors[-1].nbytes + len(_padding(vectors[-1].nbytes))
        return vectors


def _encoded(vectors: Sequence[np.ndarray]) -> list[Any]:
    """A checksum, where the vectors start, their types and lengths in JSON, and their bytes."""
    if not vectors:
        return []
    header = json.dumps([(np.lib.format.dtype_to_descr(v.dtype), len(v)) for v in vectors]).encode()
    header += _padding(8 + len(header))
    buffers: list[Any] = [(8 + len(header)).to_bytes(4, "little") + header]
    for vector in vectors:
        buffers += [np.ascontiguousarray(vector).view(np.uint8), _padding(vector.nbytes)]
    return [_checksum(buffers), *buffers]


def _padding(size: int) -> bytes:
    return b" " * (-size % _ALIGNMENT)


def _checksum(buffers: list[Any]) -> bytes:
    checksum = 0
    for buffer in buffers:
        checksum = google_crc32c.extend(checksum, buffer)
    return checksum.to_bytes(4, "little")
