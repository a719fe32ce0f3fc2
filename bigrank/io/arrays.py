"""Zarr v3 arrays, chunked along their first axis and read and written a whole chunk at a time.

The chunks go straight through Zarr's codec library. `zarr` itself would read a missing chunk as
fill values, and hands each read to an event loop.
"""

import json
import math
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import blosc

from bigrank.errors import InputError
from bigrank.io.handles import OpenFiles, keep_open
from bigrank.io.places import METADATA, Local, Place
from bigrank.io.scratch import scratch_folder

# As `zarr` does: Blosc's own threads share one global state, and reorder the bytes they write.
blosc.use_threads = False

_CHUNK_BYTES = 4 << 20
_LEVEL = 5
_NUMBERS = "biufc"

# An array's entry in its group's manifest: shape, dtype, chunk (length) and crc32c (8 hexadecimal
# digits a chunk).
Record = dict[str, Any]


def damaged(file: Place, problem: str) -> InputError:
    return InputError(f"{file.path} {problem}; the data is damaged, so restore or rewrite it")


class Chunked(ABC):
    """An array that is read a chunk at a time. `record` gives its shape, dtype and chunk."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.shape = tuple(record["shape"])
        self.dtype = np.dtype(record["dtype"]).newbyteorder("<")
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize
        self._length = self.shape[0] if self.shape else 1

    @abstractmethod
    def chunk(self, number: int) -> np.ndarray:
        """A new array of one chunk, unpadded. Safe from many threads."""

    def read(self) -> np.ndarray:
        """The whole array."""
        return self.slice(0, self._length).reshape(self.shape)

    def slice(
        self, start: int, stop: int, chunk: Callable[[int], np.ndarray] | None = None
    ) -> np.ndarray:
        """A new array of the lines `start:stop`, from only the chunks that hold them.

        `chunk` stands in for the method of that name, so that a caller can cache or check them.
        """
        span, step = range(self._length)[start:stop], self.record["chunk"]
        lines = np.empty((len(span), *self.shape[1:]), self.dtype)
        if lines.size:
            for number in range(span[0] // step, span[-1] // step + 1):
                first = max(span.start, number * step)
                part = (chunk or self.chunk)(number)[
                    first - number * step : span.stop - number * step
                ]
                lines[first - span.start :][: len(part)] = part
        return lines

    def take(self, positions: np.ndarray, chunk: Callable[[int], np.ndarray]) -> np.ndarray:
        """A new array of the lines at these positions, with zeros for position -1.

        Each chunk is asked for once, in whatever order the positions come.
        """
        flat, step = positions.ravel(), self.record["chunk"]
        if (last := int(flat.max(initial=-1))) >= self._length:
            raise IndexError(f"position {last} of {self._length} lines")
        first = last - last % step
        if last >= 0 and flat.min() >= first:
            return chunk(last // step)[positions - first]
        # NumPy sorts short integers in linear time.
        numbers = (flat // step + 1).astype(np.min_scalar_type(last // step + 1))
        order, ends = np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()
        lines = np.zeros((len(flat), *self.shape[1:]), self.dtype)
        for number in np.diff(ends).nonzero()[0].tolist():
            some = order[ends[number] : ends[number + 1]]
            lines[some] = chunk(number).take(flat[some] - number * step, axis=0)
        return lines.reshape(*positions.shape, *self.shape[1:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """So that a group can be written from arrays on disk, with one in memory at a time."""
        return self.read()

    def copy(self, folder: Place, check: Callable[[np.ndarray], None]) -> Record:
        """Write the same chunks at `folder`, one at a time, each after `check` has seen it."""
        writer = ArrayWriter(folder, self.dtype, self.record["chunk"], self.shape[1:])
        for number in range(-(-self._length // self.record["chunk"])):
            check(chunk := self.chunk(number))
            writer.append(chunk)
        return writer.close()


class Array(Chunked):
    """An array on disk, held to its record.

    `owner` is any object that keeps `folder` in being, such as the holder of a scratch folder.
    It lives as long as the array does, and is left out of a pickle.
    """

    def __init__(self, folder: Place, record: Record, owner: Any = None) -> None:
        super().__init__(record)
        self.folder, self.owner = folder, owner
        self._numbers = range(len(record["crc32c"]) // 8)
        self._checked = False
        self._open: OpenFiles | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Array, (self.folder, self.record)

    def chunks(self) -> Iterator[np.ndarray]:
        return map(self.chunk, self._numbers)

    def chunk(self, number: int, spare: int = 0) -> np.ndarray:
        """A new array of one chunk, unpadded, and then `spare` zeros. Safe from many threads."""
        with self._explaining():
            return _decode(self._file(number), self._bytes(number), self.record, number, spare)

    def keep_open(self) -> None:
        """Stay readable if the folder is moved or deleted, where it is local and has few chunks."""
        with self._explaining():
            self._check_metadata()
        if isinstance(self.folder, Local):
            self._open = keep_open([self._file(number).path for number in self._numbers])

    @property
    def is_open(self) -> bool:
        return self._open is not None

    def lasting(self) -> "Array":
        """This array if its files are open or its own, and otherwise a copy on the scratch disk."""
        if self.is_open or self.owner is not None:
            return self
        with ExitStack() as stack:
            folder = Local(str(stack.enter_context(scratch_folder())))
            copy = Array(folder, self.copy(folder, lambda _: None), owner=stack.pop_all())
        weakref.finalize(copy, copy.owner.close)
        return copy

    def lies_at(self, folder: Place) -> bool:
        """Whether `folder` is this array's own, and still holds it."""
        name = os.path.realpath if isinstance(folder, Local) else str
        same = name(folder.path) == name(self.folder.path)
        return same and _describes(read_json(folder / METADATA), self.record)

    def copy(self, folder: Place, check: Callable[[np.ndarray], None]) -> Record:
        """The chunks are not compressed again."""
        for number in self._numbers:
            with self._explaining():
                data = self._bytes(number)
                chunk = _decode(self._file(number), data, self.record, number)
            check(chunk)
            assert data is not None
            (folder / _key(number, len(self.shape))).write(data)
        write_metadata(folder, self.record)
        return self.record

    def _why_gone(self) -> InputError | None:
        """A subclass may know that its group has been replaced, so that a failure is no damage."""
        return None

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError) as error:
            if reason := self._why_gone():
                raise reason from error
            raise

    def _file(self, number: int) -> Place:
        return self.folder / _key(number, len(self.shape))

    def _bytes(self, number: int) -> bytes | None:
        if not self._checked:
            self._check_metadata()
        return self._file(number).read() if self._open is None else self._open.read(number)

    def _check_metadata(self) -> None:
        file = self.folder / METADATA
        if not _describes(read_json(file), self.record):
            raise damaged(file, "is missing or altered")
        self._checked = True


class ArrayWriter:
    """Writes an array of unknown length from consecutive pieces."""

    def __init__(
        self, folder: Place, dtype: np.dtype, chunk: int, trailing: tuple[int, ...] = ()
    ) -> None:
        self._folder, self._chunk, self._trailing = folder, chunk, trailing
        self.dtype = dtype
        self._pending: list[np.ndarray] = []
        self._length = 0
        self._checksums: list[str] = []

    def append(self, piece: np.ndarray) -> None:
        while len(piece):
            room = self._chunk - self._length % self._chunk
            head, piece = piece[:room], piece[room:]
            self._length += len(head)
            # A view that waits for the next piece would keep its whole base alive.
            self._pending.append(head if len(head) == room else head.copy())
            if len(head) == room:
                self._flush()

    def close(self, scalar: bool = False, dimensions: Sequence[str] = ()) -> Record:
        if not self._checksums:
            self._chunk = max(1, self._length)
        if self._pending:
            self._flush(scalar)
        record = self._record()
        if scalar:
            record["shape"] = []
        write_metadata(self._folder, record, dimensions)
        return record

    def _flush(self, scalar: bool = False) -> None:
        pieces, self._pending = self._pending, []
        chunk = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        self._checksums.append(self._write(len(self._checksums), chunk, scalar))

    def _write(self, number: int, chunk: np.ndarray, scalar: bool = False) -> str:
        return write_chunk(
            self._folder, number, chunk.astype(self.dtype, copy=False), self._chunk, scalar
        )

    def _record(self) -> Record:
        return {
            "shape": [self._length, *self._trailing],
            "dtype": self.dtype.name,
            "chunk": self._chunk,
            "crc32c": "".join(self._checksums),
        }


def write_array(folder: Place, array: np.ndarray, dimensions: Sequence[str] = ()) -> Record:
    """Write an array that is in memory."""
    array = np.asarray(array)
    if array.dtype.kind not in _NUMBERS:
        raise TypeError(f"{folder.path}: cannot store an array of {array.dtype}")
    trailing = array.shape[1:]
    writer = ArrayWriter(folder, array.dtype, chunk_length(array.shape, array.dtype), trailing)
    writer.append(np.atleast_1d(array))
    return writer.close(array.ndim == 0, dimensions)


def chunk_length(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """The lines in a chunk of an array of this shape."""
    lines = _CHUNK_BYTES // max(1, dtype.itemsize * math.prod(shape[1:]))
    return max(1, min([lines, *shape[:1]]))


def write_chunk(
    folder: Place, number: int, chunk: np.ndarray, length: int, scalar: bool = False
) -> str:
    """Write a chunk, padded to `length` lines. Returns its checksum, as the record has it."""
    if not chunk.size:
        return ""
    if len(chunk) < length:
        padding = np.zeros((length - len(chunk), *chunk.shape[1:]), chunk.dtype)
        chunk = np.concatenate([chunk, padding])
    chunk = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("<"))
    packed = blosc.compress(chunk, b"lz4", _LEVEL, blosc.SHUFFLE, 0)
    checksum = google_crc32c.value(packed)
    file = folder / _key(number, 0 if scalar else chunk.ndim)
    file.write(packed + checksum.to_bytes(4, "little"))
    return f"{checksum:08x}"


def write_metadata(folder: Place, record: Record, dimensions: Sequence[str] = ()) -> None:
    """xarray needs a name for every axis. By default they are names that no other array has."""
    own = (f"{os.path.basename(folder.path)}_{axis}" for axis in range(len(record["shape"])))
    metadata = _metadata(record) | {"attributes": {}, "dimension_names": list(dimensions or own)}
    (folder / METADATA).write(json.dumps(metadata).encode())


def is_record(record: Any) -> bool:
    """Whether this has the form of a `Record`, with a checksum for each chunk of its shape."""
    try:
        shape, step, checksums = record["shape"], record["chunk"], record["crc32c"]
        if not all(type(size) is int and size >= 0 for size in [*shape, step]):
            return False
        chunks = -(-math.prod(shape[:1]) // step) if math.prod(shape) else 0
        dtype = np.dtype(record["dtype"])
    except (KeyError, TypeError, ValueError, SyntaxError, ZeroDivisionError):
        return False
    numbers = dtype.kind in _NUMBERS and dtype.name == record["dtype"]
    return numbers and isinstance(checksums, str) and len(checksums) == 8 * chunks


def files_of(record: Record) -> list[str]:
    """The files in the array's folder."""
    numbers = range(len(record["crc32c"]) // 8)
    return [METADATA, *(_key(number, len(record["shape"])) for number in numbers)]


def read_json(file: Place) -> dict[str, Any] | None:
    """The file's JSON object, or None if there is no such file."""
    if (data := file.read()) is None:
        return None
    try:
        value = json.loads(data)
    except (ValueError, RecursionError):
        raise damaged(file, "is not valid JSON") from None
    if not isinstance(value, dict):
        raise damaged(file, "is not a JSON object")
    return value


def _decode(
    file: Place, data: bytes | None, record: Record, number: int, spare: int = 0
) -> np.ndarray:
    shape, step = record["shape"], record["chunk"]
    if data is None:
        raise damaged(file, "is missing")
    packed = np.frombuffer(data, np.uint8)[:-4]
    checksum = google_crc32c.value(packed)
    if len(data) <= 4 or checksum != int.from_bytes(data[-4:], "little"):
        raise damaged(file, "fails its checksum: the chunk is truncated or altered")
    if f"{checksum:08x}" != record["crc32c"][8 * number : 8 * number + 8]:
        raise damaged(file, "is not the chunk that was written there")
    chunk = np.empty((step + spare, *shape[1:]), np.dtype(record["dtype"]).newbyteorder("<"))
    # Bytes 4 to 8 of Blosc's header hold the decoded size.
    if int.from_bytes(data[4:8], "little") != chunk[:step].nbytes:
        raise damaged(file, "has the wrong size")
    blosc.decompress(packed, chunk[:step])
    length = min(step, (shape[0] if shape else 1) - number * step)
    chunk[length : length + spare] = 0
    return chunk if length == step else chunk[: length + spare].copy()


def _key(number: int, dimensions: int) -> str:
    return f"c/{number}" + "/0" * (dimensions - 1) if dimensions else "c"


def _describes(metadata: dict[str, Any] | None, record: Record) -> bool:
    """Other programs may add attributes, names and defaults, none of which changes a value."""
    return metadata is not None and _metadata(record).items() <= metadata.items()


def _metadata(record: Record) -> dict[str, Any]:
    dtype, shape = np.dtype(record["dtype"]), record["shape"]
    chunk_shape = [record["chunk"], *(max(1, size) for size in shape[1:])] if shape else []
    compression = {
        "cname": "lz4",
        "clevel": _LEVEL,
        "shuffle": "shuffle",
        "typesize": dtype.itemsize,
        "blocksize": 0,
    }
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": {"b": False, "c": [0.0, 0.0], "f": 0.0}.get(dtype.kind, 0),
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": compression},
            {"name": "crc32c"},
        ],
    }
