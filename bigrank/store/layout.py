"""Sorts buckets into shards, and makes a store of those. See docs/store-format.md."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple, TypedDict

import numpy as np

from bigrank.io.arrays import ArrayWriter, Record
from bigrank.io.group import digest, seal
from bigrank.io.places import Place
from bigrank.store.ordering import Repeated, Triples, narrow, sort_lines, tally_line
from bigrank.store.reader import ORDERS, VERSION, Block
from bigrank.store.shards import ROWS, index_type, shard_end
from bigrank.store.shuffle import Bucket, Edges
from bigrank.store.spill import Spill
from bigrank.store.summary import Summary
from bigrank.store.weights import unpacked

# A shard's array is one chunk, unless a single line is longer than this.
_LONGEST_CHUNK = 2**22


class Shard(TypedDict):
    """A shard that has been written. Only one of rows has summaries."""

    records: dict[str, Record]
    entries: int
    dtype: str
    values: list[Any]
    weights: list[Any]


class Layout(NamedTuple):
    """What all shards of a store have in common. `size` is the most entries for one.

    `prefix` is that of a revision's subgroup, in a store that is changed in place.
    """

    folder: Place
    shape: tuple[int, int]
    size: int
    is_complex: bool
    weighted: bool
    prefix: str = ""

    def write(self, axis: int, number: int, block: Block) -> Shard:
        """Write whole lines, whose values are `packed` with any weights."""
        values, weights = unpacked(block.values)
        least = np.complex64 if self.is_complex else np.float32
        values = narrow(values.astype(np.result_type(least, values), copy=False))
        indices = block.indices.astype(index_type(self.shape[1 - axis]), copy=False)
        arrays = {"offsets": block.offsets, "indices": indices, "values": values}
        if self.weighted:
            # An empty shard has no records.
            arrays["weights"] = np.zeros(0, np.float32) if weights is None else narrow(weights)
        records, group = {}, f"{self.prefix}{ORDERS[axis]}/{number}"
        for name, array in arrays.items():
            chunk = max(1, min(len(array), _LONGEST_CHUNK))
            writer = ArrayWriter(self.folder / group / name, array.dtype, chunk)
            writer.append(array)
            dimension = "edge" if name == "offsets" else "entry"
            records[f"{group}/{name}"] = writer.close(dimensions=[dimension])
        found = summaries(values, weights) if axis == ROWS else ([], [])
        return {
            "records": records,
            "entries": len(values),
            "dtype": values.dtype.name,
            "values": found[0],
            "weights": found[1],
        }

    def seal(
        self,
        edges: Edges,
        shards: list[Shard],
        ids: Mapping[str, Record],
        read: int,
        source: Mapping[str, Any],
    ) -> None:
        """Write the manifest. `shards` follow the `edges`, and hold so many entries as `read`."""
        written = (item for shard in shards for item in shard["records"].items())
        records = dict(sorted(chain(ids.items(), written)))
        attrs = self.attributes(edges, shards)
        attrs |= {
            "repeated": read - attrs["entries"],
            "fingerprint": fingerprint(self.shape, records),
            "source": dict(source),
        }
        seal(self.folder, "store", VERSION, attrs, records)

    def attributes(self, edges: Edges, shards: list[Shard]) -> dict[str, Any]:
        """Those of a store that follow from its shards."""
        orders, left = {}, iter(shards)
        for axis, lines in edges.items():
            counts = [next(left)["entries"] for _ in lines[1:]]
            orders[ORDERS[axis]] = {"lines": lines, "entries": np.cumsum([0, *counts])}
        entries = int(orders[ORDERS[ROWS]]["entries"][-1])
        attrs = {
            "shape": self.shape,
            "entries": entries,
            "dtype": np.result_type(*{shard["dtype"] for shard in shards}).name,
            **Summary.of([part for shard in shards for part in shard["values"]]).result(),
            "shard_size": self.size,
            "shards": orders,
        }
        if self.weighted:
            weights = Summary.of([part for shard in shards for part in shard["weights"]]).result()
            attrs |= {"mean_weight": weights["mean"], "max_weight": weights["max"]}
        return attrs


def summaries(values: np.ndarray, weights: np.ndarray | None) -> tuple[list[Any], list[Any]]:
    """The records of a `Summary` of a shard's values, and of one of its weights."""
    of_values, of_weights = Summary(), Summary()
    of_values.add(values, weights)
    of_weights.add(values[:0] if weights is None else weights)
    return of_values.record(), of_weights.record()


def fingerprint(shape: tuple[int, int], records: Mapping[str, Record]) -> str:
    return digest([shape, records])[:40]


def write_bucket(
    bucket: Bucket, spill: Spill, layout: Layout, policy: str, earlier: Triples | None = None
) -> Shard | list[int]:
    """A task. Where `policy` forbids repeats, the result may be the row and column of one.

    `earlier` are entries of the bucket's lines that came before its own.
    """
    width = layout.shape[1 - bucket.axis]
    before = [earlier] if earlier is not None and len(earlier.values) else []
    # Only a single line overfills a shard. A slot for each index may then take less memory.
    long = bucket.entries > max(layout.size, width // 2)
    parts = chain(before, bucket.read(spill, at_once=not long))
    try:
        if long:
            block = tally_line(parts, bucket.first, width, policy)
        else:
            block = sort_lines(parts, bucket.first, bucket.stop, width, policy)
    except Repeated as repeated:
        return list(repeated.args)[:: 1 if bucket.axis == ROWS else -1]
    return layout.write(bucket.axis, bucket.number, block)


def shard_edges(counts: Iterable[np.ndarray], size: int) -> np.ndarray:
    """Where shards begin, and the last ends, from the entries of each line in consecutive parts."""
    edges, offsets = [0], np.zeros(1, np.int64)
    for part in chain(counts, [None]):
        if part is not None:
            offsets = np.concatenate([offsets, offsets[-1] + np.cumsum(part)])
        while len(offsets) > 1:
            stop = shard_end(offsets, 0, size)
            # Later lines may yet join a shard that reaches the end of this part.
            if part is not None and stop >= len(offsets) - 1:
                break
            edges.append(edges[-1] + stop)
            offsets = offsets[stop:]
    return np.array(edges)
