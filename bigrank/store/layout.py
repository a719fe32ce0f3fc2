"""Sorts buckets into shards, and makes a store of those. See docs/store-format.md."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple, TypedDict

import numpy as np

from bigrank.io.arrays import ArrayWriter, Record
from bigrank.io.group import digest, seal
from bigrank.io.places import Place
from bigrank.store.ordering import Repeated, narrow, sort_lines, tally_line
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
    """What all shards of a store have in common. `size` is the most entries for one."""

    folder: Place
    shape: tuple[int, int]
    size: int
    is_complex: bool
    weighted: bool

    def write(self, axis: int, group: str, block: Block) -> Shard:
        """Write whole lines, whose values are `packed` with any weights."""
        values, weights = unpacked(block.values)
        least = np.complex64 if self.is_complex else np.float32
        values = narrow(values.astype(np.result_type(least, values), copy=False))
        indices = block.indices.astype(index_type(self.shape[1 - axis]), copy=False)
        arrays = {"offsets": block.offsets, "indices": indices, "values": values}
        if self.weighted:
            # An empty shard has no records.
            arrays["weights"] = np.zeros(0, np.float32) if weights is None else narrow(weights)
        records, summaries = {}, (Summary(), Summary())
        for name, array in arrays.items():
            chunk = max(1, min(len(array), _LONGEST_CHUNK))
            writer = ArrayWriter(self.folder / group / name, array.dtype, chunk)
            writer.append(array)
            dimension = "edge" if name == "offsets" else "entry"
            records[f"{group}/{name}"] = writer.close(dimensions=[dimension])
        if axis == ROWS:
            summaries[0].add(values, weights)
            summaries[1].add(arrays.get("weights", values[:0]))
        return {
            "records": records,
            "entries": len(values),
            "dtype": values.dtype.name,
            "values": summaries[0].record(),
            "weights": summaries[1].record(),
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
            "repeated": read - entries,
            "fingerprint": digest([self.shape, records])[:40],
            "source": dict(source),
        }
        if self.weighted:
            weights = Summary.of([part for shard in shards for part in shard["weights"]]).result()
            attrs |= {"mean_weight": weights["mean"], "max_weight": weights["max"]}
        seal(self.folder, "store", VERSION, attrs, records)


def write_bucket(bucket: Bucket, spill: Spill, layout: Layout, policy: str) -> Shard | list[int]:
    """A task. Where `policy` forbids repeats, the result may be the row and column of one."""
    width = layout.shape[1 - bucket.axis]
    try:
        # Only a single line overfills a shard. A slot for each index may then take less memory.
        if bucket.entries > max(layout.size, width // 2):
            block = tally_line(bucket.read(spill, at_once=False), bucket.first, width, policy)
        else:
            block = sort_lines(bucket.read(spill), bucket.first, bucket.stop, width, policy)
    except Repeated as repeated:
        return list(repeated.args)[:: 1 if bucket.axis == ROWS else -1]
    return layout.write(bucket.axis, f"{ORDERS[bucket.axis]}/{bucket.number}", block)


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
