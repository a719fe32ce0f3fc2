"""The store behind whatever a user passes as entries."""

import logging
import os
import weakref
from contextlib import ExitStack
from dataclasses import fields, replace
from typing import Any

from bigrank.errors import InputError
from bigrank.ingest.ingesting import describe, ingest
from bigrank.ingest.labelled import Labelled
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.reading import is_in_memory
from bigrank.io import kind_of, remove_group, scratch_path
from bigrank.io.places import place
from bigrank.store import Store


def check_reading(reading: dict[str, Any], *others: str) -> None:
    """Refuse a keyword that is neither an option for reading nor one of `others`."""
    known = sorted({*(option.name for option in fields(ReadOptions)), *others})
    for name in sorted(reading.keys() - set(known)):
        raise InputError(f"there is no option {name!r}; those for reading are {', '.join(known)}")


def _only(source: Any) -> Any:
    return source[0] if isinstance(source, list) and len(source) == 1 else source


def is_store(source: Any) -> bool:
    """Whether this is a store, or the path of something that bigrank wrote."""
    source = _only(source)
    return isinstance(source, Store) or (
        isinstance(source, str | os.PathLike) and bool(kind_of(source))
    )


def as_store(
    source: Any,
    reading: dict[str, Any],
    memory: str | int | None,
    client: Any = None,
    beside: str | None = None,
) -> Store:
    """Open a store, or ingest anything else into one that lasts as long as the object does.

    With a `client`, its workers write and read it: it then goes `beside` the output, where those
    on other hosts are likelier to see it than in this one's scratch space.
    """
    check_reading(reading, "duplicates")
    if is_store(source):
        source = _only(source)
        store = source if isinstance(source, Store) else described(Store(source))
        # Any store may be taken for interactions.
        if given := reading.keys() - {"implicit"}:
            raise InputError(f"{store.path} is a store already, so {min(given)} cannot apply")
        return store
    with ExitStack() as stack:
        if client is not None and beside:
            path = f"{place(beside).staging_directory().path}.entries"
        else:
            path = stack.enter_context(scratch_path(is_in_memory(source) and client is None))
        duplicates = reading.get("duplicates")
        options = ReadOptions(**{key: reading[key] for key in reading.keys() - {"duplicates"}})
        store = ingest(
            source,
            path,
            options,
            duplicates=duplicates,
            memory=memory,
            force=True,
            client=client,
            resume=None,
        )
        stack.callback(remove_group, path)
        weakref.finalize(store, stack.pop_all().close)
    return described(store)


def positional_store(
    matrix: Labelled,
    reading: dict[str, Any],
    memory: str | int | None,
    client: Any = None,
    beside: str | None = None,
) -> Store:
    """Like `as_store`, with positions for ids, so that a repeated label merges nothing."""
    return as_store(replace(matrix, coordinates={}), reading, memory, client, beside)


def described(store: Store) -> Store:
    """The store, once the log has what the command line would print of it."""
    log = logging.getLogger("bigrank")
    if log.isEnabledFor(logging.INFO):
        log.info("\n".join(describe(store)))
    return store
