"""Takes rows or columns out of a store. See docs/append-remove.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.removal_list import RemovalList
from bigrank.ingest.revising import form_of, revising, share_out
from bigrank.ingest.sources import check_reading
from bigrank.io.places import PathLike
from bigrank.store import COLS, ROWS, Block, Store
from bigrank.store.growing import vacated
from bigrank.store.layout import Layout, Shard
from bigrank.store.revision import kept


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
    with revising(given, memory, client) as (revision, executor):
        store, ids = revision.store, revision.ids
        found = [lists[axis].find(ids[axis], axis) for axis in (ROWS, COLS)]
        gone, unknown = [at for at, _ in found], [count for _, count in found]
        lines = list(map(len, gone))
        if not any(lines):
            return Removal(store, lines, unknown)
        share_out(store, executor)
        layout = revision.layout(store.shard_size, store.is_complex)
        edges = {axis: store.shards[axis].lines for axis in sorted(store.shards)}
        jobs = [(axis, number) for axis in edges for number in range(len(edges[axis]) - 1)]
        shards = list(executor.map(_without, jobs, store, gone, layout))
        if not any(shard["entries"] for shard in shards):
            raise InputError(
                f"that would remove every entry of {store.path}, and a store cannot be empty; "
                "delete its folder instead"
            )
        for axis in (ROWS, COLS):
            if lines[axis]:
                revision.replace_ids(axis, store.shape[axis], vacated(ids[axis], gone[axis]))
        new = revision.publish("remove", layout, edges, shards, source=form_of(store.source))
    return Removal(new, lines, unknown, store.entries - new.entries, revision.written)


def _without(job: tuple[int, int], store: Store, gone: list[np.ndarray], layout: Layout) -> Shard:
    """A task: a shard without the lines that are `gone`. It is a new one if it had any entry."""
    axis, number = job
    first, stop = store.shards[axis].lines[number : number + 2].tolist()
    own, across = gone[axis][slice(*gone[axis].searchsorted([first, stop]))], gone[1 - axis]
    if not len(own) and not len(across):
        return kept(store, axis, number)
    offsets, indices = store.pattern(axis, number)
    dropped = np.isin(np.arange(first, stop), own).repeat(np.diff(offsets))
    dropped |= np.isin(indices, across)
    if not dropped.any():
        return kept(store, axis, number)
    values = store.shard(axis, number).packed(~dropped)
    offsets = offsets - np.flatnonzero(dropped).searchsorted(offsets)
    return layout.write(axis, number, Block(first, offsets, indices[~dropped], values))
