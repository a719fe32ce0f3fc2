"""What `append` and `remove` share: the lock on a store, and the executor of their tasks."""

import os
import shlex
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from bigrank.engine import current_client
from bigrank.engine.executor import DaskExecutor
from bigrank.errors import InputError
from bigrank.io.chunk_cache import CHUNKS
from bigrank.io.in_place import InPlace
from bigrank.store import ROWS, Store
from bigrank.store.reader import VERSION
from bigrank.store.revision import Revision
from bigrank.store.writer import SMALL

# The keys of a store's `source` that say how to add to it, and nothing of its content.
_FORM = ("format", "layout", "columns", "named", "implicit", "weights", "duplicates", "appended")


@contextmanager
def revising(
    given: Any, memory: str | int | None, client: Any
) -> Iterator[tuple[Revision, DaskExecutor]]:
    """Lock the store that is `given`, as a path or as an object, and open it as it is then."""
    path = given.path if isinstance(given, Store) else given
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"store must be a Store or its path, not a {type(given).__name__}")
    path, client = os.fspath(path), current_client() if client is None else client
    executor = DaskExecutor(memory, None if path.startswith("memory://") else client)
    with InPlace(path, "store", VERSION) as output, output.workspace() as folder, closing(executor):
        store = Store(path)
        if store.version == 1:
            name = shlex.quote(path)
            raise InputError(
                f"{store.path} has format version 1, which cannot be changed in place; "
                f"first convert it, with: bigrank ingest {name} -o {name} --force"
            )
        executor.open(folder)
        with CHUNKS.limited(executor.room // 4):
            yield Revision(store, output, executor), executor


def share_out(store: Store, executor: DaskExecutor, added: int = 0) -> None:
    """From now on use threads or workers, unless the store has one shard and little is `added`."""
    if added > SMALL or sum(map(len, store.shards.values())) > 1:
        executor.start(partial(store.offsets, ROWS, 0))


def form_of(source: dict[str, Any]) -> dict[str, Any]:
    """A store's `source` without its counts, file names, quoted lines or synthetic recipe."""
    return {key: source[key] for key in _FORM if key in source}
