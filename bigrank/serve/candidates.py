"""The columns that a search may put forward, a band at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from bigrank.errors import InputError, whole
from bigrank.kernels.ranking import BARRED, Columns
from bigrank.model import Result
from bigrank.serve.predicting import pieces
from bigrank.serve.prepared import Prepared

# Entries that a column needs before its own scores are believed.
_SUPPORT = 5
# The least and the most numbers in a band, and the bytes that each takes while it is prepared.
_LEAST_BAND, _MOST_BAND, _BAND_BYTES = 2**17, 2**21, 48
# Up to this share of the columns get bands of their own. Of more, the others are barred instead.
_OWN_BANDS = 1 / 16

Vectors = Callable[[Result, np.ndarray], np.ndarray]


class Thin(NamedTuple):
    """A column with fewer than `least` entries is thin, unless its features may stand for them."""

    least: int
    features_suffice: bool


def thin_below(prepared: Prepared, min_count: int | None) -> Thin:
    """Which columns are thin, and so not put forward. `least` is 0 if none is.

    A column that was placed by its features has no noise of few entries, so the default spares it.
    """
    fewest, usual, most = prepared.once(_supports)
    least = usual if min_count is None else whole("min_count", min_count, 0)
    if 0 < most < least:
        raise InputError(f"no column has {least:,} entries; the most is {most:,}")
    return Thin(least if most and least > fewest else 0, min_count is None)


def _supports(model: Result) -> tuple[int, int, int]:
    """The fewest entries in a column, the number that is asked of one by default, and the most."""
    if model.cols.counts is None:
        return 0, 0, 0
    counts, times = model.cols.counts.histogram(len(model.col_ids.vacant))
    # Without a penalty, a column with few more entries than the rank is fitted wildly.
    wanted = max(_SUPPORT, 2 * model.rank) if model.settings.get("exact") else _SUPPORT
    # Few interactions make a short vector, which tops no list by chance.
    wanted *= not model.implicit
    entries = np.cumsum(counts * times)
    typical = counts[np.searchsorted(entries, entries[-1] / 2)]
    return int(counts[0]), min(wanted, (int(typical) + 1) // 2), int(counts[-1])


class Band(NamedTuple):
    """Some columns: their ascending positions in the model, and their vectors for the kernel."""

    positions: np.ndarray
    right: Columns

    def find(self, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these columns are in the band, and their places there."""
        at = np.minimum(self.positions.searchsorted(cols), len(self.positions) - 1)
        which = (self.positions[at] == cols).nonzero()[0]
        return which, at[which]


class Candidates:
    """A vector of `width` numbers for each column. Bands are kept if all fit, or else made anew.

    `vectors` takes positions, with -1 for an unknown column. `rule` says which columns are
    thin. A vacant one is no candidate, nor with `drop_blank` one whose vector is zero.
    `typical` is the mean vector of the candidates that are not thin. Nothing changes once it is
    made, so threads can share it.
    """

    def __init__(
        self, model: Result, vectors: Vectors, rule: Thin, room: int, drop_blank: bool
    ) -> None:
        self._vectors, self._rule, self._drop_blank = partial(vectors, model), rule, drop_blank
        self._cols, self._ids, self.count = model.cols, model.col_ids, model.shape[1]
        self.width = self._vectors(np.empty(0, np.int64)).shape[1]
        self._size = min(max(room // _BAND_BYTES, _LEAST_BAND), _MOST_BAND)
        # A band holds each number in double and in single precision, and a position and a mark.
        size = self.count * (12 * self.width + 9)
        self.nbytes = size if size <= room or self.count * self.width <= self._size else 0
        self._own: np.ndarray | None = None
        self._only: np.ndarray | None = None
        self._barred: np.ndarray | None = None
        self._kept = list(self._made()) if self.nbytes else None
        self.typical, self.any_supported = np.zeros(self.width), True
        if rule.least or drop_blank:
            count = 0
            for part, thin in self._scan():
                self.typical += np.sum(part, axis=0, where=~thin[:, None])
                count += int((~thin).sum())
            self.typical /= max(count, 1)
            self.any_supported = count > 0

    @classmethod
    def of(
        cls, prepared: Prepared, vectors: Vectors, rule: Thin, room: int, drop_blank: bool = False
    ) -> Candidates:
        """Those of a model, which are made once if there is room to keep them."""
        make = partial(cls, prepared.model, vectors, rule, room, drop_blank)
        return prepared.kept((vectors, rule, room), make, room)

    def restricted(self, only: np.ndarray | None, barred: np.ndarray | None) -> Candidates:
        """`only` these ascending columns, without the `barred` ones. Their scores do not change."""
        if only is None and barred is None:
            return self
        some = copy(self)
        some._only, some._barred = only, barred
        if only is not None and (self._kept is None or len(only) <= _OWN_BANDS * self.count):
            some._own, some._only, some.count = only, None, len(only)
            some._kept = None if self._kept is None else list(some._made())
        return some

    def bands(self) -> Iterable[Band]:
        """All the candidates, in the order of their positions."""
        bands = self._made() if self._kept is None else self._kept
        return bands if self._only is None and self._barred is None else map(self._marked, bands)

    def at(self, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vectors of these columns, which of them are thin, and which are candidates."""
        vectors, thin = self._vectors(self._cols.known(cols)), np.zeros(len(cols), bool)
        if self._rule.least and self._cols.counts is not None:
            thin = self._cols.counts.take(cols) < self._rule.least
            if self._rule.features_suffice:
                thin &= ~self._cols.are_from_features(cols)
        allowed = ~self._ids.are_vacant(cols)
        if self._drop_blank:
            allowed &= vectors.any(axis=1)
        return vectors, thin, allowed

    def are_barred(self, cols: np.ndarray) -> np.ndarray:
        return np.isin(cols, () if self._barred is None else self._barred)

    def _marked(self, band: Band) -> Band:
        marks = band.right.marks.copy()
        if self._only is not None:
            marks[:], places = BARRED, band.find(self._only)[1]
            marks[places] = band.right.marks[places]
        if self._barred is not None:
            marks[band.find(self._barred)[1]] = BARRED
        return Band(band.positions, band.right._replace(marks=marks))

    def _made(self) -> Iterator[Band]:
        return (Band(at, Columns.of(vectors, thin)) for at, vectors, thin in self._read())

    def _scan(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each band's vectors and which are thin, without preparing a band that is not kept."""
        if self._kept is not None:
            return ((band.right.exact, band.right.marks > 0) for band in self._kept)
        return ((vectors, thin) for _, vectors, thin in self._read())

    def _read(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for piece in pieces(self.count, self.width, self._size):
            at = np.arange(*piece.indices(self.count)) if self._own is None else self._own[piece]
            vectors, thin, allowed = self.at(at)
            if not allowed.all():
                at, vectors, thin = at[allowed], vectors[allowed], thin[allowed]
            if len(at):
                yield at, vectors, thin
