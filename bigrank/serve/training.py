"""Finding the entries that a model was fitted on."""

import glob
import logging
import os
import stat
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from bigrank.errors import BigrankWarning, InputError
from bigrank.ingest.sources import as_store, is_store
from bigrank.io import kind_of
from bigrank.io.places import METADATA, Local
from bigrank.model import Result
from bigrank.store import COLS, ROWS, Store
from bigrank.store.fingerprint import matches


def training_store(
    model: Result, given: Any, reading: dict[str, Any], memory: str | int | None
) -> Store | None:
    """The entries that the caller names; else those of the fit, if unchanged; else None."""
    if given is not None:
        # The options may be meant for another file of the same command.
        return as_store(given, {} if is_store(given) else _as_fitted(model) | reading, memory)
    for store in chain(_held(model), _recorded(model, memory)):
        if matches(store, model.data.get("fingerprint"), memory):
            # The next call need not search, nor read a file again.
            model.store = store
            return store
    return None


def latest_store(model: Result, memory: str | int | None) -> Store | None:
    """The entries of the fit, as they now are after any additions and removals; else None."""
    held = list(_held(model))
    if held and not _changed_since(_sources(model), held[0]):
        return held[0]
    for store in chain(_recorded(model, memory), held):
        if matches(store, model.data.get("fingerprint"), memory):
            model.store = store
            return store
        if _follows_from(store, model):
            return store
    return None


def _follows_from(store: Store, model: Result) -> bool:
    """Whether the store could be that of the fit, with entries added or lines removed since.

    No line has fewer entries, unless it was removed or lines across it were. Without a removal,
    more were read into the store, and its values are not far less spread.
    """
    data = model.data
    if model.rows.counts is None or model.cols.counts is None or "entries" not in data:
        return False
    sides = (model.row_ids, store.row_ids), (model.col_ids, store.col_ids)
    removed = [len(now.vacant) > len(before.vacant) for before, now in sides]
    if not any(removed):
        if store.entries + store.repeated <= data["entries"] + data.get("repeated", 0):
            return False
        # New entries only add to the squared deviations, but a repeated one may replace a value.
        if 2 * store.std * store.entries**0.5 < data.get("std", 0) * data["entries"] ** 0.5:
            return False
    return all(_keeps_lines(store, model, axis, removed[1 - axis]) for axis in (ROWS, COLS))


def _keeps_lines(store: Store, model: Result, axis: int, may_shrink: bool) -> bool:
    """Whether the store has each fitted line that is not vacant there, and as many entries."""
    ids, own = ((model.row_ids, store.row_ids), (model.col_ids, store.col_ids))[axis]
    counts, folded = (model.rows, model.cols)[axis].counts, model.folded
    assert counts is not None
    # Their counts include entries that no store has.
    touched = () if folded is None else np.unique(folded.indices if axis == COLS else folded.rows)
    now = None if may_shrink else store.counts(axis)
    fitted = model.data.get(("rows", "cols")[axis], len(ids))
    for span in ids.spans():
        least = counts.take(span)
        least[own.are_vacant(span) | np.isin(span, touched) | (span >= fitted)] = 0
        lines = own.locate(ids, span)
        fewer = (lines < 0) if now is None else (lines < 0) | (now[lines] < least)
        if (fewer & (least > 0)).any():
            return False
    return True


def _as_fitted(model: Result) -> dict[str, Any]:
    return {"implicit": True} if model.implicit else {}


def _sources(model: Result) -> list[str]:
    return (model.data.get("origin") or {}).get("sources", [])


def _changed_since(sources: list[str], store: Store) -> bool:
    """Whether any of these files was written after they were read into the store."""
    made = [state[-1] for state in states_of([store.path])]
    return any(state[-1] >= min(made, default=0) for state in states_of(sources))


def states_of(paths: Iterable[str]) -> list[tuple[Any, ...]]:
    """For each local file behind these paths, what a write would alter. The last is its time.

    A store has one such file, since its metadata vouches for the others.
    """
    states: list[tuple[Any, ...]] = []
    for path in paths:
        if "://" in path:
            continue
        if (state := _state(f"{path}/{METADATA}") or _state(path)) is None:
            if any(mark in path for mark in "*?["):
                found = (_state(name) for name in sorted(glob.glob(path, recursive=True)))
                states += filter(None, found)
        elif stat.S_ISDIR(state[1]):
            names = (os.path.join(path, name) for name in sorted(Local(path).files()))
            states += filter(None, map(_state, names))
        else:
            states.append(state)
    return states


def _state(path: str) -> tuple[Any, ...] | None:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return path, found.st_mode, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _held(model: Result) -> Iterator[Store]:
    """The store that the model has open, if it is still there."""
    if model.store is not None:
        with suppress(InputError):
            if Store(model.store.path).fingerprint == model.store.fingerprint:
                yield model.store


def _recorded(model: Result, memory: str | int | None) -> Iterator[Store]:
    """The store or the files of the fit: where they were, and then beside the model."""
    if path := model.data.get("path"):
        for (place,) in _places(model, [path]):
            if _may_open(model, place) and kind_of(place) == "store":
                with suppress(InputError):
                    yield Store(place)
    reading = _as_fitted(model) | (model.data.get("origin") or {}).get("reading", {})
    for sources in _places(model, _sources(model)):
        if sources and all(map(_is_on_disk, sources)):
            yield from _read_again(sources, reading, memory)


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
    sources = _sources(model)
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


def places_of_entries(model: Result) -> list[str]:
    """Every place where the entries of the fit are looked for."""
    recorded = list(filter(None, [model.data.get("path"), *_sources(model)]))
    return [path for paths in _places(model, recorded) for path in paths]


def files_behind(model: Result) -> list[str]:
    """The model's own folder, and every place where `training_store` may look for its entries."""
    store = None if model.store is None else model.store.path
    return list(filter(None, [model.path, store, *places_of_entries(model)]))
