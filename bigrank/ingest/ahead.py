"""Parses the next blocks of a stream on other threads, where no tasks are sharing the cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from bigrank.engine.threads import in_task

_THREADS = 2
Result = TypeVar("Result")


def map_ahead(function: Callable[[Any], Result], jobs: Iterable[Any]) -> Iterator[Result]:
    """`map` on a few threads, which run no further ahead of the consumer than their number."""
    if in_task():
        yield from map(function, jobs)
        return
    pool = ThreadPoolExecutor(_THREADS, "bigrank-ingest")
    try:
        running: deque[Future[Result]] = deque()
        for job in jobs:
            running.append(pool.submit(function, job))
            if len(running) > _THREADS:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        # The garbage collector may close this under `threading`'s locks, where no join returns.
        pool.shutdown(wait=False, cancel_futures=True)
