"""Finding the entries that a model was fitted on."""

from __future__ import annotations

import glob
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from bigrank.errors import BigrankWarning, InputError
from bigrank.readers import ReadOptions, ingest
from bigrank.store import Store, kind_of, scratch_folder

if TYPE_CHECKING:
    from bigrank.model.model import Model


@contextmanager
def as_store(source: Any, reading: dict[str, Any], memory: str | int | None) -> Iterator[Store]:
    """`source` if it is a store, and otherwise a scratch store of its entries."""
    if isinstance(source, list) and len(source) == 1 and isinstance(source[0], str):
        source = source[0]
    if isinstance(source, Store):
        yield source
    elif isinstance(source, str | os.PathLike) and kind_of(source) is not None:
        yield Store(source)
    else:
        options = dict(reading)
        duplicates = options.pop("duplicates", None)
        with scratch_folder() as folder:
            path = os.path.join(folder, "entries.zarr")
            yield ingest(source, path, ReadOptions(**options), duplicates=duplicates, memory=memory)


@contextmanager
def training_store(
    model: Model, given: Any, reading: dict[str, Any], memory: str | int | None
) -> Iterator[Store | None]:
    """The entries that the caller names; else those of the fit, if unchanged; else None."""
    if given is not None:
        with as_store(given, reading, memory) as store:
            yield store
        return
    for source, options in _candidates(model):
        with ExitStack() as stack:
            try:
                with warnings.catch_warnings(action="ignore", category=BigrankWarning):
                    store = stack.enter_context(as_store(source, options, memory))
            except (InputError, TypeError):
                continue
            if store.fingerprint == model.data.get("fingerprint"):
                yield store
                return
    yield None


def _candidates(model: Model) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The store or the files of the fit: where they were, and then beside the model."""
    if model.store is not None and kind_of(model.store.path) == "store":
        yield model.store.path, {}
    if path := model.data.get("path"):
        for (place,) in _places(model, [path]):
            if _may_open(model, place) and kind_of(place) == "store":
                yield place, {}
    origin = model.data.get("origin") or {}
    for sources in _places(model, origin.get("sources", [])):
        if sources and all(map(_is_on_disk, sources)):
            logging.getLogger("bigrank").info("Reading the fit's entries from %s.", _list(sources))
            yield sources, origin.get("reading", {})


def _places(model: Model, paths: list[str]) -> Iterator[list[str]]:
    yield paths
    if model.path:
        folder = os.path.dirname(model.path.rstrip("/"))
        separator = "/" if "://" in folder else os.sep
        moved = [f"{folder}{separator}{os.path.basename(path.rstrip('/'))}" for path in paths]
        if moved != paths:
            yield moved


def _may_open(model: Model, path: str) -> bool:
    """A model file, which anyone may have written, cannot send bigrank to another server."""
    if "://" not in path or path.startswith("memory://"):
        return "::" not in path
    return model.path is not None and path.split("/")[:3] == model.path.split("/")[:3]


def _is_on_disk(source: str) -> bool:
    """Whether this names files or folders that can be read again, rather than a stream or a URL."""
    if "://" in source or not os.path.isabs(source) or source.startswith("/dev/fd/"):
        return False
    paths = [source] if os.path.exists(source) else glob.glob(source, recursive=True)
    return bool(paths) and all(os.path.isfile(path) or os.path.isdir(path) for path in paths)


def _list(sources: list[str]) -> str:
    return sources[0] + (f" and {len(sources) - 1:,} more" if len(sources) > 1 else "")


def fitted_on(model: Model) -> str | None:
    """Where the entries were at the time of the fit, if they were in a store or in files."""
    sources = (model.data.get("origin") or {}).get("sources")
    return _list(sources) if sources else model.data.get("path")


def missing_text(model: Model) -> str:
    """Says that `training_store` found nothing, and how to point to the entries."""
    place = fitted_on(model)
    if place is None:
        reason = "they were not in a store or a file"
    elif "://" in place:
        reason = f"they are at {place}, which must be asked for"
    else:
        reason = f"{place} is gone or has changed"
    return (
        f"the entries that the model was fitted on, but {reason}. "
        "Name the store or the ratings file with --store (store= in Python)"
    )
