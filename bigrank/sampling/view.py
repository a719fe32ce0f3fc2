"""A store's blocks in the form that the kernels take, and passes over them."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bigrank.engine import Engine, cached
from bigrank.errors import InputError
from bigrank.kernels.selection import select
from bigrank.kernels.tiles import AHEAD, new_table
from bigrank.linalg.tall import fill
from bigrank.store import COLS, Store


class Entries(NamedTuple):
    """Lines `first` to `stop - 1`, or what one block has of them. `indices` is padded."""

    first: int
    stop: int
    offsets: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def real(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Offsets, indices and values for the kernels, which know only real numbers.

        A complex entry is two real ones. They pick rows 2j and 2j + 1 of a `table`, w and i w as
        real pairs, whose real dot products with x are the two parts of sum(x * conj(w)).
        """
        if not np.iscomplexobj(self.values):
            return self.offsets, self.indices, self.values
        indices = np.repeat(2 * self.indices, 2)
        indices[1::2] += 1
        return 2 * self.offsets, indices, real_pairs(self.values)


def real_pairs(array: np.ndarray) -> np.ndarray:
    """A complex array as a real one of twice the width. A real array stays as it is."""
    return np.ascontiguousarray(array).view(array.real.dtype)


def plain(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Contiguous and writable. Numba would compile a kernel again for any other kind of array."""
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.writeable else array.copy()


def table(dtype: np.dtype, *parts: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
    """`parts` as `fill` joins them, in the real, aligned and padded table that kernels take."""
    rows, columns = len(parts[0]), sum(part.shape[1] for part in parts)
    twice = 2 if dtype.kind == "c" else 1
    out = new_table(twice * rows, max(1, twice * columns), np.finfo(dtype).dtype)
    view = out.view(dtype)
    fill(view[::twice], *parts, scales=scales)
    if twice == 2:
        view[1::2] = 1j * view[::2]
    return out


class Holdout(NamedTuple):
    """If `held`, the entries whose hash with `seed` is in the lowest `fraction`; else the rest."""

    fraction: float
    seed: int
    held: bool

    def rule(self) -> tuple[np.uint64, np.uint64, bool]:
        key = np.random.SeedSequence(self.seed).generate_state(1, np.uint64)[0]
        return key, np.uint64(int(self.fraction * 2**64)), self.held


@dataclass(frozen=True, eq=False)
class View:
    """Some of a store's entries, as (value - offset) / scale, less row and column biases.

    The column order has conjugate values: it is the row order of the conjugate transpose.
    """

    store: Store
    dtype: np.dtype
    offset: float | complex
    scale: float
    holdout: Holdout | None = None
    biases: tuple[np.ndarray, np.ndarray] | None = None
    key: str = field(init=False, default_factory=lambda: uuid.uuid4().hex)

    def entries(self, axis: int, number: int) -> Entries:
        return cached((self.key, axis, number), lambda: self._decode(axis, number))

    def _decode(self, axis: int, number: int) -> Entries:
        first, offsets, stored, values = self.store.block(axis, number, AHEAD)
        offsets, count = np.asarray(offsets, np.int64), len(values)
        indices = stored.view(np.uint32) if stored.dtype == np.int32 else stored.astype(np.uint32)
        self._check(axis, number, offsets, indices, count)
        values = self._standardise(values)
        if self.holdout or self.biases:
            rule = (self.holdout or Holdout(0.0, 0, False)).rule()
            biases = [plain(bias, self.dtype) for bias in self.biases or (values[:0],) * 2]
            block = (first, offsets, indices, values)
            kept = select(block, axis == COLS, rule, biases[axis], biases[1 - axis])
            indices, values = indices[: kept + AHEAD], values[:kept]
            # The cache counts a view's own bytes, so little may hide behind one.
            if kept < 0.97 * count:
                indices, values = indices.copy(), values.copy()
        if axis == COLS and self.dtype.kind == "c":
            np.conjugate(values, out=values)
        return Entries(first, first + len(offsets) - 1, offsets, indices, values)

    def _standardise(self, values: np.ndarray) -> np.ndarray:
        # Narrow first only where that is exact, or a small spread round a large mean would be lost.
        narrow = np.can_cast(values.dtype, self.dtype) and 1e-15 < self.scale < 1e15
        narrow = narrow and abs(self.offset) < 100 * self.scale
        work = self.dtype if narrow else np.result_type(self.dtype, np.float64)
        out = values.astype(work, copy=False)
        if self.offset:
            out -= self.offset
        out *= 1 / self.scale
        return out.astype(self.dtype, copy=False)

    def _check(
        self, axis: int, number: int, offsets: np.ndarray, indices: np.ndarray, count: int
    ) -> None:
        """The kernels check no bounds, so a store with good checksums must still be in range."""
        whole = offsets[0] == 0 and offsets[-1] == count == len(indices) - AHEAD
        ordered = whole and (offsets[1:] >= offsets[:-1]).all()
        if not ordered or indices.max() >= self.store.shape[1 - axis]:
            raise InputError(f"{self.store.path} is damaged: block {number} points outside it")


def run_pass(
    engine: Engine,
    view: View,
    axis: int,
    function: Callable[..., Any],
    own: np.ndarray | None,
    *shared: Any,
) -> Iterator[tuple[slice, Any]]:
    """Yield each block's lines with `function(entries, own[lines], *shared)`, in block order.

    Results stay by block, so that sums do not depend on how blocks are grouped into tasks.
    """
    if view.store.blocks == 1:
        entries = view.entries(axis, 0)
        yield slice(entries.first, entries.stop), function(entries, own, *shared)
        return
    jobs = []
    for run in engine.runs(view.store.blocks):
        first, stop = view.store.span(axis, run[0])[0], view.store.span(axis, run[-1])[1]
        jobs.append((run, first, None if own is None else own[first:stop]))
    for results in engine.map(_run_blocks, jobs, view, axis, function, *shared):
        yield from results


def _run_blocks(
    job: tuple[range, int, Any], view: View, axis: int, function: Callable[..., Any], *shared: Any
) -> list[tuple[slice, Any]]:
    numbers, first, own = job
    results = []
    for number in numbers:
        entries = view.entries(axis, number)
        part = None if own is None else own[entries.first - first : entries.stop - first]
        results.append((slice(entries.first, entries.stop), function(entries, part, *shared)))
    return results
