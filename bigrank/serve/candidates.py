"""The columns that a search may put forward, a band at a time."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigrank.errors import InputError, whole
from bigrank.kernels.ranking import Columns
from bigrank.model import Result
from bigrank.model.cache import allowance
from bigrank.serve.predicting import informed, pieces

# Entries that a column needs before its own scores are believed.
_SUPPORT = 5
# The least and the most numbers in a band, and the bytes that each takes while it is prepared.
_LEAST_BAND, _MOST_BAND, _BAND_BYTES = 2**17, 2**21, 48


def thin_below(model: Result, min_count: int | None) -> int:
    """The count below which a column is thin, and so not put forward; 0 if none is."""
    if min_count is not None:
        whole("min_count", min_count, 0)
    if model.cols.counts is None:
        return 0
    counts, times = model.cols.counts.histogram()
    if not counts.any():
        return 0
    if min_count is None:
        # Without a penalty, a column with few more entries than the rank is fitted wildly.
        wanted = max(_SUPPORT, 2 * model.rank) if model.settings.get("exact") else _SUPPORT
        entries = np.cumsum(counts * times)
        typical = counts[np.searchsorted(entries, entries[-1] / 2)]
        min_count = min(wanted, (int(typical) + 1) // 2)
    if min_count > counts[-1]:
        raise InputError(f"no column has {min_count:,} entries; the most is {counts[-1]:,}")
    return min_count if min_count > counts[0] else 0


class Band(NamedTuple):
    """Some columns: their ascending positions in the model, and their vectors for the kernel."""

    positions: np.ndarray
    right: Columns


class Candidates:
    """A vector of `width` numbers for each column. Bands are kept if all fit, or else made anew.

    `vectors` takes positions, with -1 for a column without entries. A column with fewer than
    `least` entries is thin. With `drop_blank`, one whose vector is zero is no candidate.
    """

    def __init__(
        self,
        model: Result,
        vectors: Callable[[np.ndarray], np.ndarray],
        least: int,
        memory: str | int | None,
        drop_blank: bool = False,
    ) -> None:
        self._vectors, self._least, self._drop_blank = vectors, least, drop_blank
        self._counts, self.count = model.cols.counts, model.shape[1]
        self.width = vectors(np.empty(0, np.int64)).shape[1]
        room = allowance(memory)
        self._size = min(max(room // _BAND_BYTES, _LEAST_BAND), _MOST_BAND)
        # A band holds each number in double and in single precision, and a position and a flag.
        fits = self.count * (12 * self.width + 9) <= room
        self._keep = fits or self.count * self.width <= self._size
        self._kept: list[Band] | None = None

    def bands(self) -> Iterator[Band]:
        """All the candidates, in the order of their positions."""
        made = (Band(at, Columns.of(vectors, thin)) for at, vectors, thin in self._read())
        if self._keep and self._kept is None:
            self._kept = list(made)
        return made if self._kept is None else iter(self._kept)

    def any_supported(self) -> bool:
        """Whether some candidate is not thin."""
        return any(not thin.all() for _, thin in self._scan())

    @cached_property
    def typical(self) -> np.ndarray:
        """The mean vector of the candidates that are not thin; unused, and zero, if none is."""
        total, count = np.zeros(self.width), 0
        if self._least:
            for vectors, thin in self._scan():
                total += np.sum(vectors, axis=0, where=~thin[:, None])
                count += int((~thin).sum())
        return total / max(count, 1)

    def _scan(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each band's vectors and which are thin, without preparing a band that is not kept."""
        if self._keep:
            return ((band.right.exact, band.right.thin) for band in self.bands())
        return ((vectors, thin) for _, vectors, thin in self._read())

    def _read(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for piece in pieces(self.count, self.width, self._size):
            at = np.arange(*piece.indices(self.count))
            vectors, thin = self._vectors(informed(at, self._counts)), np.zeros(len(at), bool)
            if self._counts is not None:
                thin = self._counts.slice(piece.start, piece.stop) < self._least
            if self._drop_blank:
                some = vectors.any(axis=1)
                at, vectors, thin = at[some], vectors[some], thin[some]
            if len(at):
                yield at, vectors, thin
