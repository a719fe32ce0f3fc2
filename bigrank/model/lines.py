"""An array with a line for each row or column of a model, in memory or on disk."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from bigrank.errors import BigrankError, InputError
from bigrank.io.arrays import Array, Chunked, Record, write_array
from bigrank.io.chunk_cache import CHUNKS, Chunks
from bigrank.io.places import Place
from bigrank.model.checks import check_array, check_not_negative, check_shape

# Lines in one step of a pass over a vector.
_SPAN = 2**18
# Numbers in one piece of gathered factors: small enough to stay in the processor's cache.
PIECE = 2**16


class Lines:
    """Reads some lines of an array without reading the rest. Safe from many threads.

    `model` is the path of the saved model that an on-disk `source` belongs to, if any.
    """

    def __init__(self, source: np.ndarray | Chunked, model: str | None = None) -> None:
        self._disk = source if isinstance(source, Chunked) else None
        self._source = (
            source if isinstance(source, Chunked) and source.nbytes else np.asarray(source)
        )
        self.shape, self.dtype = self._source.shape, self._source.dtype
        self._model, self._chunks, self._lock = model, Chunks(), threading.Lock()
        self._name, self._signed = "array", True

    @classmethod
    def of(cls, source: Source) -> Lines:
        return source if isinstance(source, Lines) else cls(source)

    def __len__(self) -> int:
        return self.shape[0]

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the values, because the folder may not outlive it.
        return Lines, (self._read(),)

    @property
    def on_disk(self) -> bool:
        return isinstance(self._source, Chunked)

    @property
    def source(self) -> np.ndarray | Chunked:
        return self._source

    def lasting(self) -> Lines:
        """The same lines, which stay readable if their saved model is replaced or deleted."""
        if self._model is None or not isinstance(self._source, Array):
            return self if self.on_disk else Lines(self._source)
        if (source := self._source.lasting()) is self._source:
            return self
        lines = Lines(source, self._model)
        lines.check(self._name, self.shape, self.dtype.kind, self._signed)
        return lines

    def check(self, name: str, shape: tuple[int, ...], kinds: str, signed: bool = True) -> None:
        """Check the shape and type now, and the values now or, on disk, as they are read."""
        self._name, self._signed = name, signed
        check_shape(name, self, shape, kinds)
        if isinstance(self._source, np.ndarray):
            self._check_values(self._source)

    def take(self, positions: np.ndarray) -> np.ndarray:
        """A new array of the lines at these positions, with zeros for position -1.

        Each chunk is read once, in whatever order the positions come.
        """
        source = self._source
        if isinstance(source, np.ndarray):
            lines = source[positions]
            lines[positions < 0] = 0
            return lines
        if positions.shape == (1,) and 0 <= (only := int(positions[0])) < len(self):
            number, line = divmod(only, source.record["chunk"])
            return self._chunk(number)[line][None].copy()
        return source.take(positions, self._chunk)

    def slice(self, start: int, stop: int) -> np.ndarray:
        """The lines `start:stop`. They may be a view, so do not change them."""
        source = self._source
        if isinstance(source, np.ndarray):
            return source[start:stop]
        return source.slice(start, stop, self._chunk)

    def spans(self) -> Iterator[np.ndarray]:
        """All the lines in order, a bounded number at a time."""
        return (self.slice(start, start + _SPAN) for start in range(0, len(self), _SPAN))

    def histogram(self, vacant: int) -> tuple[np.ndarray, np.ndarray]:
        """The distinct values of a vector of counts, ascending, and how often each occurs.

        The zeros of so many `vacant` positions are left out.
        """
        values, times = np.empty(0, np.int64), np.empty(0, np.int64)
        for span in self.spans():
            more, more_times = np.unique(span.astype(np.int64, copy=False), return_counts=True)
            values, at = np.unique(np.concatenate([values, more]), return_inverse=True)
            times = np.bincount(at, np.concatenate([times, more_times])).astype(np.int64)
        times[:1] -= vacant
        return values[times > 0], times[times > 0]

    def whole(self) -> np.ndarray:
        """The whole array, which stays in memory from now on."""
        with self._lock:
            if self.on_disk:
                self._source, self._chunks = self._read(), Chunks()
            return self._read()

    def write(self, folder: Place) -> Record:
        """Write the array at `folder`, a chunk at a time, unless it already lies there."""
        source = self._source
        if isinstance(self._disk, Array) and self._disk.lies_at(folder):
            return self._disk.record
        if isinstance(source, np.ndarray):
            return write_array(folder, source)
        return source.copy(folder, self._check_chunk)

    def _read(self) -> np.ndarray:
        source = self._source
        if isinstance(source, np.ndarray):
            return source
        return source.slice(0, len(self), self._read_chunk)

    def _chunk(self, number: int) -> np.ndarray:
        return CHUNKS.get(self._chunks, number, self._read_chunk)

    def _read_chunk(self, number: int) -> np.ndarray:
        assert self._disk is not None
        chunk = self._disk.chunk(number)
        self._check_chunk(chunk)
        return chunk

    def _check_values(self, values: np.ndarray) -> None:
        check = check_array if self._signed else check_not_negative
        check(self._name, values, values.shape, values.dtype.kind)

    def _check_chunk(self, chunk: np.ndarray) -> None:
        try:
            self._check_values(chunk)
        except BigrankError as error:
            if self._model is None:
                raise
            raise InputError(f"the model {self._model} is damaged: {error}") from error


Source = np.ndarray | Chunked | Lines


def pieces(count: int, width: int, size: int = PIECE) -> Iterator[slice]:
    """Cut `count` lines of `width` numbers into slices of about `size` numbers."""
    step = max(1, size // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def gather(array: Lines | np.ndarray, positions: np.ndarray) -> np.ndarray:
    """These lines of `array` in double precision, with zeros for position -1."""
    lines = Lines.of(array).take(positions)
    return lines.astype(np.result_type(lines, np.float64), copy=False)


class LinesField:
    """A dataclass field that takes any `Source`, and reads as the whole array.

    The `Lines` of the field `x` are in the attribute `x_lines`.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._key = f"{name}_lines"

    def __get__(self, instance: Any, owner: type | None = None) -> np.ndarray:
        if instance is None:
            raise AttributeError("the field has no default")
        return vars(instance)[self._key].whole()

    def __set__(self, instance: Any, source: Source) -> None:
        vars(instance)[self._key] = Lines.of(source)
