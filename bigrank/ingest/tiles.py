"""Cuts an array of any number of dimensions into boxes that follow its own chunks."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product
from typing import Any

Tile = tuple[slice, ...]


def tiles(shape: Sequence[int], chunks: Sequence[Any] | None, cells: int) -> Iterator[Tile]:
    """Boxes of whole chunks, in C order, each of at most `cells` cells or else of one chunk.

    `chunks` has for each axis a length, as in Zarr, or all the lengths, as in Dask. Without it
    the array is taken to be contiguous in C order, and so is each box.
    """
    if not all(shape):
        return iter(())
    lengths = list(chunks or [1] * len(shape))
    size = chunk_cells(shape, lengths)
    axes = []
    for extent, length in zip(shape[::-1], lengths[::-1], strict=True):
        size //= _longest(extent, length)
        spans = _spans(extent, length, cells // size)
        size *= max(span.stop - span.start for span in spans)
        axes.append(spans)
    return product(*axes[::-1])


def chunk_cells(shape: Sequence[int], chunks: Sequence[Any]) -> int:
    """How many cells the largest chunk has."""
    return math.prod(map(_longest, shape, chunks))


def _longest(extent: int, length: Any) -> int:
    return max(length) if isinstance(length, tuple) else min(max(length, 1), extent)


def _spans(extent: int, length: Any, most: int) -> list[slice]:
    """Consecutive chunks of one axis, joined while they are no longer than `most`."""
    if isinstance(length, tuple):
        edges = [0]
        for start, stop in pairwise(accumulate(length, initial=0)):
            if stop - edges[-1] > most and edges[-1] < start < stop:
                edges.append(start)
    else:
        length = max(length, 1)
        edges = [*range(0, extent, extent if extent <= most else max(most // length, 1) * length)]
    return [slice(*pair) for pair in pairwise([*edges, extent])]


def shape_of(tile: Tile) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in tile)


def within(box: Tile, part: Tile) -> Tile:
    """Where a part lies in the array, if it is counted from the corner of a box."""
    pairs = zip(box, part, strict=True)
    return tuple(slice(at.start + span.start, at.start + span.stop) for at, span in pairs)
