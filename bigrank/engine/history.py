"""Keeps the scheduler's record of past tasks from growing with the steps of a fit.

Dask files every task under a span, and a span keeps a note of each submission and of each
finished task group for ever. A fit's tasks get a span of their own, which it trims.
"""

import uuid
from collections.abc import Callable
from typing import Any

import dask
from dask.utils import key_split

_TRIM_EVERY = 1000
_MOST_KEYS = 200


def forget_keys() -> None:
    """Empty Dask's memo of task names now and then: it would keep the last 100,000."""
    if hasattr(key_split, "cache_info") and key_split.cache_info().currsize > _MOST_KEYS:
        key_split.cache_clear()


class History:
    """The span of one engine's tasks."""

    def __init__(self) -> None:
        self._span = uuid.uuid4().hex
        self._tasks = 0

    def recording(self) -> Any:
        """A context for submitting one task."""
        self._tasks += 1
        return dask.annotate(span={"name": ("bigrank",), "ids": (self._span,)})

    def trimmer(self, final: bool = False) -> Callable[..., None] | None:
        """A function for `Client.run_on_scheduler`, if it is time to trim."""
        if self._tasks < (1 if final else _TRIM_EVERY):
            return None
        self._tasks, span_id = 0, self._span

        # Nested, so that it travels by value: the scheduler may have no bigrank.
        def trim(dask_scheduler: Any) -> None:
            try:
                key_split.cache_clear()
                span = dask_scheduler.extensions["spans"].spans[span_id]
                finished = sorted((g for g in span.groups if g.done), key=lambda g: g.start)
                span.groups.difference_update(finished[1:-1])
                del span.metadata["collections"][1:]
            except (AttributeError, KeyError, TypeError):
                pass  # Spans are switched off, or this release of Dask keeps them otherwise.

        return trim
