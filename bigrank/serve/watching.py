"""The store of the seen entries, kept open between calls and opened again when it changes."""

import os
import threading
import time
from typing import Any, NamedTuple

import numpy as np

from bigrank.model import Result
from bigrank.serve.prepared import Prepared
from bigrank.serve.seen import match_columns
from bigrank.serve.training import latest_store, places_of_entries, states_of, training_store
from bigrank.store import Store

# Up to so many local files are looked at on each call; more, or a store at a URL, this often.
_FEW_FILES, _SECONDS = 4, 5.0
# The named stores that stay open, beside that of the fit.
_MOST_OPEN = 4


class Found(NamedTuple):
    """A store, if there is one, and what `match_columns` gives for it."""

    store: Store | None = None
    col_positions: np.ndarray | None = None

    def is_like(self, other: "Found") -> bool:
        """Whether both have the same entries, at the same place."""
        one, two = (
            found.store and (found.store.path, found.store.fingerprint) for found in (self, other)
        )
        return one == two


class Watch:
    """The entries that `given` names, or else those of the fit. Safe from many threads."""

    def __init__(self, given: Any, reading: dict[str, Any], paths: list[str]) -> None:
        self._given, self._reading, self._paths = given, reading, paths
        self._is_remote = any("://" in path for path in paths)
        self._lock = threading.Lock()
        self._found: Found | None = None
        self._states: list[Any] = []
        self._looked = 0.0

    @classmethod
    def of(cls, prepared: Prepared, given: Any, reading: dict[str, Any]) -> "Watch":
        """The model's own for these entries. Those in memory could change unseen, and get none."""
        if given is None:
            return prepared.once(lambda model: cls(None, {}, places_of_entries(model)), "watch")
        if not isinstance(given, str | os.PathLike | Store) or given == "-":
            return cls(given, reading, [])
        path = given.path if isinstance(given, Store) else os.fspath(given)
        path = path if "://" in path else os.path.abspath(os.path.expanduser(path))
        key = (path, given.fingerprint if isinstance(given, Store) else repr(reading))
        return prepared.recent(key, lambda: cls(given, reading, [path]), _MOST_OPEN)

    def current(
        self, model: Result, prepared: Prepared, memory: str | int | None, again: bool = False
    ) -> Found:
        """The entries as they are now. With `again`, they are opened even if they seem the same."""
        with self._lock:
            earlier, now = self._found, time.monotonic()
            costly = self._is_remote or len(self._states) > _FEW_FILES
            if earlier is not None and not again and costly and now < self._looked + _SECONDS:
                return earlier
            # Taken first, so that a change while the store is being opened shows the next time.
            states, self._looked = states_of(self._paths), now
            if earlier is not None and not (again or self._is_remote) and states == self._states:
                return earlier
            self._found, old = None, earlier and earlier.store
            store = self._open(model, memory)
            if earlier and old and store and old.fingerprint == store.fingerprint:
                self._found = earlier._replace(store=store)
            else:
                self._found = Found(store, None if store is None else match_columns(model, store))
                if old is not None:
                    prepared.forget(lambda key: key[0] == old.fingerprint)
            self._states = states
            return self._found

    def _open(self, model: Result, memory: str | int | None) -> Store | None:
        if self._given is None:
            return latest_store(model, memory)
        if isinstance(self._given, Store):
            return Store(self._given.path)
        return training_store(model, self._given, self._reading, memory)
