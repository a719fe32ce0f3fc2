"""What `append` and `remove` share: the lock, the engine, and the step that publishes."""

import os
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from bigrank.engine import Engine, Needs, current_client
from bigrank.errors import InputError
from bigrank.io.in_place import InPlace
from bigrank.store import COLS, ROWS, Store
from bigrank.store.id_writer import write_ids
from bigrank.store.reader import ID_NAMES, VERSION
from bigrank.store.revision import Listed, ListedIds, listed_ids, manifest, summarised

# What a task holds for each entry of a shard that it rewrites.
_ENTRY_BYTES = 64
# The keys of a store's `source` that say how to read more of it, and nothing of its content.
_FORM = ("layout", "columns", "named", "implicit", "weights", "duplicates", "appended")


@dataclass
class Revision:
    """A store that is locked for a change, and the ids that it is to have."""

    store: Store
    output: InPlace
    engine: Engine
    ids: list[ListedIds]

    def replace_ids(self, axis: int, pieces: Iterable[pa.Array]) -> None:
        prefix = f"{self.output.name}/{ID_NAMES[axis]}"
        records = write_ids(self.output.folder, prefix, pieces, self.engine.budget)
        self.ids[axis] = ListedIds(prefix, records)

    def publish(self, command: str, sides: dict[int, list[Listed]], **changed: Any) -> Store:
        """Make the store that of these shards, with the attributes that have `changed`."""
        store, rows = self.store, sides[ROWS]
        numbers = {store.shard_group(ROWS, n): n for n in range(len(store.shards[ROWS]))}
        lacking = [numbers[shard.group] for shard in rows if shard.summaries is None]
        found = {shard.group: shard for shard in self.engine.map(summarised, lacking, store)}
        sides = sides | {ROWS: [found.get(shard.group, shard) for shard in rows]}
        attrs, records = manifest(changed.get("shape", store.shape), sides, self.ids, command)
        self.output.publish(store.group.attrs | changed | attrs, records)
        return Store(store.path)

    def count_written(self, sides: dict[int, list[Listed]]) -> int:
        groups = (shard.group for shards in sides.values() for shard in shards)
        return sum(group.startswith(self.output.name) for group in groups)


@contextmanager
def revising(given: Any, memory: str | int | None, client: Any) -> Iterator[Revision]:
    """Lock the store that is `given`, as a path or as an object, and open it as it is then."""
    path = given.path if isinstance(given, Store) else given
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"store must be a Store or its path, not a {type(given).__name__}")
    engine = Engine(current_client() if client is None else client, memory=memory)
    with InPlace(path, "store", VERSION) as output, engine:
        store = Store(path)
        if store.version == 1:
            name = shlex.quote(os.fspath(path))
            raise InputError(
                f"{store.path} has format version 1, which cannot be changed in place; "
                f"first convert it, with: bigrank ingest {name} -o {name} --force"
            )
        engine.reserve(Needs(task=_ENTRY_BYTES * store.shard_size))
        engine.check(store.path, partial(store.offsets, ROWS, 0))
        yield Revision(store, output, engine, [listed_ids(store, axis) for axis in (ROWS, COLS)])


def form_of(source: dict[str, Any]) -> dict[str, Any]:
    """A store's `source` without its counts, file names, quoted lines or synthetic recipe."""
    return {key: source[key] for key in _FORM if key in source}
