"""Finding the entries that a model was fitted on."""

import glob
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from bigrank.errors import BigrankWarning, InputError
from bigrank.ingest.sources import as_store, is_store
from bigrank.io import kind_of
from bigrank.model import Result
from bigrank.store import Store
from bigrank.store.fingerprint import matches


def training_store(
    model: Result, given: Any, reading: dict[str, Any], memory: str | int | None
) -> Store | None:
    """The entries that the caller names; else those of the fit, if unchanged; else None."""
    if given is not None:
        # The options may be meant for another file of the same command.
        return as_store(given, {} if is_store(given) else reading, memory)
    for store in _candidates(model, memory):
        if matches(store, model.data.get("fingerprint"), memory):
            # The next call need not search, nor read a file again.
            model.store = store
            return store
    return None


def _candidates(model: Result, memory: str | int | None) -> Iterator[Store]:
    """The store or the files of the fit: where they were, and then beside the model."""
    if model.store is not None:
        with suppress(InputError):
            if Store(model.store.path).fingerprint == model.store.fingerprint:
                yield model.store
    if path := model.data.get("path"):
        for (place,) in _places(model, [path]):
            if _may_open(model, place) and kind_of(place) == "store":
                with suppress(InputError):
                    yield Store(place)
    origin = model.data.get("origin") or {}
    for sources in _places(model, origin.get("sources", [])):
        if sources and all(map(_is_on_disk, sources)):
            yield from _read_again(sources, origin.get("reading", {}), memory)


def _read_again(
    sources: list[str], reading: dict[str, Any], memory: str | int | None
) -> list[Store]:
    """The files as a store, or nothing. The fit has already given their warnings."""
    try:
        with warnings.catch_warnings(action="ignore", category=BigrankWarning):
            return [as_store(sources, reading, memory)]
    except InputError as error:
        logging.getLogger("bigrank").info("Could not read the fit's entries again: %s", error)
        return []


def _places(model: Result, paths: list[str]) -> Iterator[list[str]]:
    yield paths
    if model.path:
        folder = os.path.dirname(model.path.rstrip("/"))
        separator = "/" if "://" in folder else os.sep
        moved = [f"{folder}{separator}{os.path.basename(path.rstrip('/'))}" for path in paths]
        if moved != paths:
            yield moved


def _may_open(model: Result, path: str) -> bool:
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


def fitted_on(model: Result) -> str | None:
    """Where the entries were at the time of the fit, if they were in a store or in files."""
    sources = (model.data.get("origin") or {}).get("sources")
    return _list(sources) if sources else model.data.get("path")


def missing_text(model: Result) -> str:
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


def files_behind(model: Result) -> list[str]:
    """The model's own folder, and every place where `training_store` may look for its entries."""
    recorded = [model.data.get("path"), *(model.data.get("origin") or {}).get("sources", [])]
    entries = [path for paths in _places(model, list(filter(None, recorded))) for path in paths]
    store = None if model.store is None else model.store.path
    return list(filter(None, [model.path, store, *entries]))
