"""The shards and the manifest of a store that is revised in place. See docs/store-format.md."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.io.arrays import ArrayWriter, Record
from bigrank.io.group import digest
from bigrank.io.places import Place
from bigrank.store.ordering import narrow
from bigrank.store.reader import ID_NAMES, ORDERS, Block, Store
from bigrank.store.shards import ROWS, index_type
from bigrank.store.summary import Summary

_PARTS = ("offsets", "indices", "values", "weights")


@dataclass(frozen=True)
class Listed:
    """A shard on disk. `summaries` are those of its values and its weights, where known."""

    group: str
    lines: int
    entries: int
    records: dict[str, Record]
    summaries: list[Any] | None


def listed(store: Store, axis: int, number: int) -> Listed:
    """A shard as the store has it now."""
    shards, group, arrays = store.shards[axis], store.shard_group(axis, number), store.group.arrays
    lines, entries = (int(e[number + 1] - e[number]) for e in (shards.lines, shards.entries))
    records = {
        part: arrays[name].record for part in _PARTS if (name := f"{group}/{part}") in arrays
    }
    summaries = store.revision.get("summaries") if axis == ROWS else None
    return Listed(group, lines, entries, records, summaries and summaries[number])


def summarised(number: int, store: Store) -> Listed:
    """A shard of rows, with the summaries that a store has only once it has been revised."""
    return replace(listed(store, ROWS, number), summaries=_summaries(store.shard(ROWS, number)))


def _summaries(block: Block) -> list[Any]:
    values, weights = Summary(), Summary()
    values.add(block.values, block.weights)
    if block.weights is not None:
        weights.add(block.weights)
    return [values.record(), weights.record()]


def write_listed(folder: Place, group: str, block: Block, axis: int, width: int) -> Listed:
    arrays = {
        "offsets": block.offsets,
        "indices": block.indices.astype(index_type(width), copy=False),
        "values": narrow(block.values),
    }
    if block.weights is not None:
        arrays["weights"] = narrow(block.weights)
    records = {}
    for name, array in arrays.items():
        writer = ArrayWriter(folder / group / name, array.dtype, max(1, min(len(array), 2**22)))
        writer.append(array)
        records[name] = writer.close(dimensions=["edge" if name == "offsets" else "entry"])
    summaries = _summaries(block) if axis == ROWS else None
    return Listed(group, len(block.offsets) - 1, len(block.values), records, summaries)


@dataclass(frozen=True)
class ListedIds:
    """The arrays of an axis's ids, whose names start with `prefix`."""

    prefix: str
    records: dict[str, Record]


def listed_ids(store: Store, axis: int) -> ListedIds:
    prefix, arrays = store.id_prefix(axis), store.group.arrays
    return ListedIds(prefix, {n: a.record for n, a in arrays.items() if n.startswith(prefix)})


def manifest(
    shape: tuple[int, int], sides: Mapping[int, list[Listed]], ids: list[ListedIds], command: str
) -> tuple[dict[str, Any], dict[str, Record]]:
    """The attributes that follow from these shards and ids, and the records of all arrays."""
    records: dict[str, Record] = {}
    # The fingerprint takes each array under the name that it has in a store never revised.
    plain: dict[str, Record] = {}
    for axis, shards in sides.items():
        for number, shard in enumerate(shards):
            for part, record in shard.records.items():
                records[f"{shard.group}/{part}"] = plain[f"{ORDERS[axis]}/{number}/{part}"] = record
    for usual, some in zip(ID_NAMES, ids, strict=True):
        for name, record in some.records.items():
            records[name] = plain[usual + name.removeprefix(some.prefix)] = record
    rows, values, weights = sides[ROWS], Summary(), Summary()
    for shard in rows:
        for total, part in zip((values, weights), shard.summaries or (), strict=True):
            total.merge(Summary.of(part))
    attrs = {
        "shape": shape,
        "entries": sum(shard.entries for shard in rows),
        "dtype": np.result_type(*{shard.records["values"]["dtype"] for shard in rows}).name,
        **values.result(),
        "shards": {
            ORDERS[axis]: {
                "lines": np.cumsum([0, *(shard.lines for shard in shards)]),
                "entries": np.cumsum([0, *(shard.entries for shard in shards)]),
                "groups": [shard.group for shard in shards],
            }
            for axis, shards in sides.items()
        },
        "ids": [some.prefix for some in ids],
        "fingerprint": digest([shape, plain])[:40],
        "revision": {"command": command, "summaries": [shard.summaries for shard in rows]},
    }
    if weights.record():
        found = weights.result()
        attrs |= {"mean_weight": found["mean"], "max_weight": found["max"]}
    return attrs, dict(sorted(records.items()))
