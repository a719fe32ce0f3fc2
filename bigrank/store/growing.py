"""Gives positions to the lines of new entries, and adds the new ids to an axis of a store."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from bigrank.io.chunk_cache import CHUNKS
from bigrank.store.id_buffers import are_true, integers_of, with_nulls
from bigrank.store.id_sources import PIECE
from bigrank.store.id_values import as_text
from bigrank.store.ids import Ids
from bigrank.store.numbering import Numbering, number_ids, read_ids
from bigrank.store.reader import Store
from bigrank.store.revision import Revision
from bigrank.store.runs import Run


def grow_by_ids(revision: Revision, runs: list[Run], axis: int) -> Numbering:
    """The runs have ids. Those that are new come after the store's, in ascending order."""
    executor, store = revision.executor, revision.store
    known = partial(_positions, store, axis, executor.room)
    numbering = number_ids(executor, runs, axis, known, store.shape[axis])
    new = partial(read_ids, executor.spill, numbering.new_ids())
    _extend(revision, axis, numbering.length, new, numbering.is_text)
    return numbering


def grow_by_names(
    revision: Revision, runs: list[Run], axis: int, names: Ids, places: np.ndarray
) -> Numbering:
    """Code k of the runs is a table's name `names[places[k]]`. New ones keep their order."""
    positions, length = revision.ids[axis].lookup(names), revision.store.shape[axis]
    new = np.flatnonzero(positions < 0)
    positions[new], length = length + np.arange(len(new)), length + len(new)
    parts = np.array_split(new, len(new) // PIECE + 1)
    _extend(revision, axis, length, lambda: map(names.take, parts), names.kind == "text")
    return number_ids(revision.executor, runs, axis, partial(np.take, positions[places]), length)


def grow_by_positions(
    revision: Revision, runs: list[Run], axis: int, first: int, count: int
) -> Numbering:
    """The runs have `count` lines without ids, from position `first` on.

    The axis `has_positions`. A vacant line that gets an entry has its position for an id again.
    """
    ids = revision.ids[axis]
    grown = Ids.positions(max(len(ids), first + count))
    known = partial(np.add, np.int64(first))
    numbering = number_ids(revision.executor, runs, axis, known, len(grown))
    vacant = np.setdiff1d(ids.vacant, np.concatenate([at for at, _ in numbering.counts()]))
    if (len(grown), len(vacant)) != (len(ids), len(ids.vacant)):
        revision.replace_ids(axis, len(grown), vacated(grown, vacant) if len(vacant) else None)
    return numbering


def has_positions(ids: Ids) -> bool:
    """Whether each id is its own position."""
    return ids.kind == "positions" or (ids.kind == "int" and _count_from(0, ids.pieces()))


def vacated(ids: Ids, positions: np.ndarray) -> Iterator[Any]:
    """The pieces of the ids, with nulls at these positions too."""
    for at in ids.spans():
        yield with_nulls(ids.take(at), ids.are_vacant(at) | np.isin(at, positions))


def _positions(store: Store, axis: int, room: int, asked: Any) -> np.ndarray:
    with CHUNKS.limited(room // 4):
        return (store.col_ids if axis else store.row_ids).lookup(asked)


def _extend(
    revision: Revision, axis: int, length: int, new: Callable[[], Iterable[Any]], is_text: bool
) -> None:
    """Add the pieces that `new` gives. Integers become text as soon as any id is text."""
    ids = revision.ids[axis]
    if length == len(ids):
        return
    if ids.kind == "positions" and not is_text and _count_from(len(ids), new()):
        revision.replace_ids(axis, length, None)
        return
    pieces = chain(ids.pieces(), new())
    text = is_text or ids.kind == "text"
    revision.replace_ids(axis, length, map(as_text, pieces) if text else pieces)


def _count_from(first: int, pieces: Iterable[Any]) -> bool:
    """Whether these integers are `first` and its successors, wherever they are not null."""
    for piece in pieces:
        same = integers_of(piece) == np.arange(first, first + len(piece))
        if not (same | are_true(piece.is_null())).all():
            return False
        first += len(piece)
    return True
