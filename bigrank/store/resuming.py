"""Tells whether what an earlier run left, finished or not, is what this run would write."""

from contextlib import suppress
from typing import Any

from bigrank import __version__
from bigrank.errors import InputError, warn
from bigrank.io.group import digest, kind_of
from bigrank.io.output import tidy
from bigrank.io.places import Place
from bigrank.store.executor import planned
from bigrank.store.reader import Store


def identify(*recipe: Any) -> str:
    """What tells a run of this version from one with any other inputs or options."""
    return digest([__version__, repr(recipe)])[:32]


def finished(path: Any, identity: str | None) -> Store | None:
    """The store at `path`, if a run of this identity has published it."""
    if identity is None or kind_of(path) != "store":
        return None
    with suppress(InputError):
        if Store(path).source.get("identity") == identity:
            tidy(path)
            return Store(path)
    return None


def resumes(identity: str, folder: Place) -> bool:
    """Whether the workspace of a killed run is of this identity."""
    plan = planned(folder)
    if plan and plan["identity"] != identity:
        warn("the unfinished run had other files or options, so this one starts afresh")
    return plan.get("identity") == identity
