"""The ids of a side of a matrix, from the coordinates of the dimensions that make it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest.arrow import concatenated, from_numpy, from_text
from bigrank.ingest.batches import BATCH, quoted
from bigrank.ingest.frames import as_column
from bigrank.ingest.ids import IdParser
from bigrank.ingest.job import Job
from bigrank.ingest.variables import Variable


@dataclass
class SideIds:
    """The ids of one dimension; or for each of several, its labels as text, to be combined.

    A combination is spelled as Python prints its tuple, so the tuples of xarray's `stack` find it.
    """

    levels: list[pa.Array]

    def pieces(self) -> Iterator[pa.Array]:
        """All the ids in C order, some at a time."""
        if len(self.levels) == 1:
            yield self.levels[0]
            return
        shape = [len(level) for level in self.levels]
        for start in range(0, math.prod(shape), BATCH):
            positions = np.arange(start, min(start + BATCH, math.prod(shape)))
            yield _tuples(self.levels, np.unravel_index(positions, shape))

    def whole(self) -> pa.Array:
        return concatenated(pa.chunked_array(list(self.pieces()), self.levels[0].type))


def side_ids(sizes: dict[Any, int], coordinates: dict[Any, Variable], job: Job) -> SideIds | None:
    """None if no dimension has a coordinate. Beside one that has, the others count from 0."""
    if not any(dim in coordinates for dim in sizes):
        return None
    if len(sizes) == 1:
        return SideIds([_ids(dim, coordinates[dim], job) for dim in sizes])
    return SideIds(
        [
            _texts(_labels(dim, coordinates[dim]) if dim in coordinates else range(size))
            for dim, size in sizes.items()
        ]
    )


def _ids(dim: Any, coordinate: Variable, job: Job) -> pa.Array:
    index = coordinate.index()
    if index.nlevels > 1:
        levels = map(index.get_level_values, range(index.nlevels))
        codes, labels = zip(*(one.factorize(use_na_sentinel=False) for one in levels), strict=True)
        return _tuples([_texts(some) for some in labels], codes)
    # NumPy would drop a time zone.
    labels = index if hasattr(index.dtype, "tz") else coordinate.coordinate().values
    if labels.dtype == object and len(labels) and isinstance(labels[0], tuple):
        return _texts(labels)
    place = f"the coordinate {quoted(dim)} of {coordinate.name}"
    ids, blank = IdParser(job, place, None)(as_column(labels))
    _refuse_blanks(dim, coordinate, blank)
    return ids


def _labels(dim: Any, coordinate: Variable) -> Any:
    index = coordinate.index()
    if index.nlevels == 1:
        _refuse_blanks(dim, coordinate, index.isna())
    return index


def _refuse_blanks(dim: Any, coordinate: Variable, blank: np.ndarray) -> None:
    if blank.any():
        raise InputError(
            f"{coordinate.name}: the coordinate {quoted(dim)} has no value at position "
            f"{blank.argmax()}"
        )


def _texts(labels: Any) -> pa.Array:
    return from_text([repr(one.item() if isinstance(one, np.generic) else one) for one in labels])


def _tuples(levels: Sequence[pa.Array], codes: Sequence[np.ndarray]) -> pa.Array:
    import pyarrow.compute as pc

    opening, comma, closing, nothing = from_text(["(", ", ", ")", ""])
    parts = [level.take(from_numpy(at)) for level, at in zip(levels, codes, strict=True)]
    inner = pc.binary_join_element_wise(*parts, comma)
    return pc.binary_join_element_wise(opening, inner, closing, nothing)
