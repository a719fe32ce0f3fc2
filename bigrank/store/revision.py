"""A store that is changed in place: its shards, ids and manifest. See docs/store-format.md."""

from collections.abc import Iterable, Mapping
from typing import Any

from bigrank.io.arrays import Record
from bigrank.io.in_place import InPlace
from bigrank.store.executor import Executor
from bigrank.store.id_writer import write_ids
from bigrank.store.ids import Ids
from bigrank.store.layout import Layout, Shard, fingerprint, summaries
from bigrank.store.reader import ID_NAMES, ORDERS, Store
from bigrank.store.shards import COLS, ROWS
from bigrank.store.shuffle import Edges

_PARTS = ("offsets", "indices", "values", "weights")


class Revision:
    """A `store` that `output` has locked, and the ids that it is to have."""

    def __init__(self, store: Store, output: InPlace, executor: Executor) -> None:
        self.store, self.output, self.executor = store, output, executor
        self.ids = [store.row_ids, store.col_ids]
        # How many shards it has written, once it is published.
        self.written = 0
        self._prefixes = [store.id_prefix(axis) for axis in (ROWS, COLS)]
        self._records = {name: array.record for name, array in store.group.arrays.items()}

    def layout(self, size: int, is_complex: bool) -> Layout:
        """For new shards, once the ids are settled."""
        shape, weighted = (len(self.ids[ROWS]), len(self.ids[COLS])), bool(self.store.mean_weight)
        return Layout(self.output.folder, shape, size, is_complex, weighted, f"{self.output.name}/")

    def replace_ids(self, axis: int, length: int, pieces: Iterable[Any] | None) -> None:
        """Give an axis these ids, as `write_ids` takes them, or for None its positions."""
        folder = self.output.folder
        prefix = self._prefixes[axis] = f"{self.output.name}/{ID_NAMES[axis]}"
        records = {} if pieces is None else write_ids(folder, prefix, pieces, self.executor.budget)
        self._records |= records
        self.ids[axis] = Ids.written(folder, prefix, records, length)

    def publish(
        self, command: str, layout: Layout, edges: Edges, shards: list[Shard], **changed: Any
    ) -> Store:
        """Make the store that of `shards`, which follow the `edges`. Other attributes are kept."""
        rows = len(edges[ROWS]) - 1
        shards = [*self._summarised(shards[:rows]), *shards[rows:]]
        attrs = self.store.group.attrs | changed | layout.attributes(edges, shards)
        # The name that each array would have in a store that was never revised.
        plain: dict[str, str] = {}
        left = iter(shards)
        for axis, lines in edges.items():
            groups = attrs["shards"][ORDERS[axis]]["groups"] = []
            for number, shard in zip(range(len(lines) - 1), left, strict=False):
                groups.append(group := _group(shard))
                self._records |= shard["records"]
                plain |= _renamed(shard["records"], group, f"{ORDERS[axis]}/{number}")
        for prefix, usual in zip(self._prefixes, ID_NAMES, strict=True):
            plain |= _renamed(self._records, prefix, usual)
        records = {name: self._records[name] for name in sorted(plain)}
        known = [[shard["values"], shard["weights"]] for shard in shards[:rows]]
        attrs |= {
            "ids": self._prefixes,
            "fingerprint": fingerprint(layout.shape, {plain[n]: records[n] for n in records}),
            "revision": {"command": command, "summaries": known},
        }
        self.output.publish(attrs, records)
        self.written = sum(_group(shard).startswith(layout.prefix) for shard in shards)
        return Store(self.store.path)

    def _summarised(self, shards: list[Shard]) -> list[Shard]:
        """A store has the summaries of its shards only once it has been revised."""
        store = self.store
        numbers = {store.shard_group(ROWS, n): n for n in range(len(store.shards[ROWS]))}
        lacking = [numbers[_group(one)] for one in shards if one["entries"] and not one["values"]]
        found = {_group(one): one for one in self.executor.map(_with_summaries, lacking, store)}
        return [found.get(_group(one), one) for one in shards]


def kept(store: Store, axis: int, number: int) -> Shard:
    """A shard that stays as it is."""
    group, arrays = store.shard_group(axis, number), store.group.arrays
    records = {name: arrays[name].record for p in _PARTS if (name := f"{group}/{p}") in arrays}
    known = store.revision.get("summaries") if axis == ROWS else None
    values, weights = known[number] if known else ([], [])
    record = records[f"{group}/values"]
    entries, dtype = record["shape"][0], record["dtype"]
    return Shard(records=records, entries=entries, dtype=dtype, values=values, weights=weights)


def _with_summaries(number: int, store: Store) -> Shard:
    shard, block = kept(store, ROWS, number), store.shard(ROWS, number)
    shard["values"], shard["weights"] = summaries(block.values, block.weights)
    return shard


def _group(shard: Shard) -> str:
    return next(iter(shard["records"])).rpartition("/")[0]


def _renamed(records: Mapping[str, Record], prefix: str, new: str) -> dict[str, str]:
    return {name: new + name.removeprefix(prefix) for name in records if name.startswith(prefix)}
