"""Takes rows or columns out of a store. See docs/append-remove.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.removal_list import RemovalList
from bigrank.ingest.revising import form_of, revising
from bigrank.ingest.sources import check_reading
from bigrank.io.places import PathLike, Place
from bigrank.store import COLS, ROWS, Block, Ids, Store
from bigrank.store.id_buffers import with_nulls
from bigrank.store.reader import ORDERS
from bigrank.store.revision import Listed, listed, write_listed


@dataclass(frozen=True)
class Removal:
    """The store as it now is, and what was taken out. Each pair is of rows and of columns."""

    store: Store
    lines: list[int]
    unknown: list[int]
    entries: int = 0
    shards: int = 0


def remove(
    store: Store | PathLike,
    rows: Any = None,
    cols: Any = None,
    *,
    memory: str | int | None = None,
    client: Any = None,
    **reading: Any,
) -> Store:
    """Delete rows or columns from a store, with their ids and entries. Returns the new store.

    `rows` and `cols` are each an id, a collection of ids, or a `pathlib.Path` of a file of ids,
    to which the options for `reading` apply. Unknown ids get a warning. The other lines keep
    their positions. Models that were fitted earlier still hold what is removed.

    `memory` is the budget of each process, and `client` a Dask client, as for `fit`.
    """
    check_reading(reading)
    options = ReadOptions(**reading)
    if rows is None and cols is None:
        raise InputError("say what to remove, with rows= or cols=")
    lists = [RemovalList.of(ids, options, axis) for axis, ids in enumerate((rows, cols))]
    return remove_lines(store, lists, memory, client).store


def remove_lines(
    given: Store | PathLike, lists: list[RemovalList], memory: str | int | None, client: Any
) -> Removal:
    """Remove the rows in the first list, and the columns in the second."""
    with revising(given, memory, client) as revision:
        store, output = revision.store, revision.output
        ids = store.row_ids, store.col_ids
        found = [lists[axis].find(ids[axis], axis) for axis in (ROWS, COLS)]
        gone, unknown = [at for at, _ in found], [count for _, count in found]
        lines = list(map(len, gone))
        if not any(lines):
            return Removal(store, lines, unknown)
        shared = store, gone, output.folder, output.name
        sides = {
            axis: list(revision.engine.map(_without, range(len(shards)), axis, *shared))
            for axis, shards in store.shards.items()
        }
        if not any(shard.entries for shard in sides[ROWS]):
            raise InputError(
                f"that would remove every entry of {store.path}, and a store cannot be empty; "
                "delete its folder instead"
            )
        for axis in (ROWS, COLS):
            if lines[axis]:
                revision.replace_ids(axis, _vacated(ids[axis], gone[axis]))
        new = revision.publish("remove", sides, source=form_of(store.source))
    return Removal(new, lines, unknown, store.entries - new.entries, revision.count_written(sides))


def _without(
    number: int, axis: int, store: Store, gone: list[np.ndarray], folder: Place, name: str
) -> Listed:
    """A shard without the entries of the lines that are `gone`: a new one, if it had any."""
    first, stop = store.shards[axis].lines[number : number + 2].tolist()
    own, across = gone[axis][slice(*gone[axis].searchsorted([first, stop]))], gone[1 - axis]
    if not len(own) and not len(across):
        return listed(store, axis, number)
    offsets, indices = store.pattern(axis, number)
    dropped = np.isin(np.arange(first, stop), own).repeat(np.diff(offsets))
    dropped |= np.isin(indices, across)
    if not dropped.any():
        return listed(store, axis, number)
    old, kept = store.shard(axis, number), ~dropped
    weights = None if old.weights is None else old.weights[kept]
    offsets = offsets - np.flatnonzero(dropped).searchsorted(offsets)
    block = Block(first, offsets, indices[kept], old.values[kept], weights)
    group = f"{name}/{ORDERS[axis]}/{number}"
    return write_listed(folder, group, block, axis, store.shape[1 - axis])


def _vacated(ids: Ids, gone: np.ndarray) -> Iterator[pa.Array]:
    """The ids, with nulls at these positions."""
    for at in ids.spans():
        yield with_nulls(ids.take(at), ids.are_vacant(at) | np.isin(at, gone))
