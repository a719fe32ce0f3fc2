"""The check that a worker has a matching bigrank and room for it, and can read the store."""

import pickle
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from bigrank import __version__


def make_probe(
    path: str | None, trial: Callable[[], Any] | None
) -> Callable[[Any], Awaitable[str | None]]:
    """Return a function for `Client.run` that gives a worker's fault, or None.

    It is nested, and uses no globals, so that it travels by value to workers without bigrank.
    """
    wanted = __version__
    pickled = None if trial is None else pickle.dumps(trial)

    def find_fault(limit: int | None) -> str | None:
        import importlib
        import pickle

        try:
            found = getattr(importlib.import_module("bigrank"), "__version__", "of no version")
            if found != wanted:
                return f"has bigrank {found}, but the driver has {wanted}"
            if fault := importlib.import_module("bigrank.engine.worker").memory_fault(limit):
                return fault
        except Exception as error:
            return f"cannot import bigrank ({error}); install bigrank {wanted} there"
        try:
            if pickled is not None:
                pickle.loads(pickled)()
        except Exception as error:
            if str(path).startswith("memory://"):
                return f"cannot read {path}, which exists only in the driver's memory"
            return f"cannot read {path} ({error})"
        return None

    async def probe(dask_worker: Any) -> str | None:
        import asyncio

        return await asyncio.to_thread(find_fault, dask_worker.memory_manager.memory_limit)

    return probe


def describe(faults: Mapping[str, str]) -> str:
    """One line for each fault, naming the workers that have it."""
    workers = defaultdict(list)
    for name, fault in sorted(faults.items()):
        workers[fault].append(name)
    return "\n".join(f"  {', '.join(names)}: {fault}" for fault, names in workers.items())
