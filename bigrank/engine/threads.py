"""Passes on Dask's threaded scheduler."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from queue import SimpleQueue
from typing import Any

import dask.config
from dask.callbacks import Callback
from dask.system import cpu_count
from dask.threaded import get

from bigrank.engine.backend import Work
from bigrank.engine.plan import Plan
from bigrank.errors import InputError


def local_threads(threads: int | None = None) -> int:
    """As given, or as Dask is configured, or one for each core."""
    if threads is None:
        threads = dask.config.get("num_workers", None) or cpu_count()
    if not isinstance(threads, int) or threads < 1:
        raise InputError(f"the number of threads must be a positive integer, not {threads!r}")
    return threads


class Threads:
    """The backend for one machine. A task costs little here, so runs are short."""

    plan = Plan(shortest=1, longest=4, taper=0.4)

    def __init__(self, slots: int) -> None:
        self.slots = slots

    def start(self, work: Work, count: int) -> "ThreadPass":
        return ThreadPass(work, count, self.slots)

    def check(self, store: Any) -> None:
        """The threads see whatever the driver sees."""

    def release(self, owner: str) -> None:
        """No other process holds anything."""


class ThreadPass:
    """A graph of one task a job, run beside the caller so that it can take results meanwhile.

    Dask starts independent tasks in an order of its own. So each task takes the next job from
    a queue, which keeps jobs in order and lets the caller hold them back.
    """

    def __init__(self, work: Work, count: int, threads: int) -> None:
        self._work: Work | None = work
        self._queue: SimpleQueue[tuple[Any, Future] | None] = SimpleQueue()
        self._futures: dict[int, Future] = {}
        self._failure: BaseException | None = None
        # Dask would take its global callbacks away from the caller for the length of the pass.
        self._callbacks = list(Callback.active)
        self._size = count, threads

    def submit(self, index: int, job: Any) -> None:
        # Not sooner: after an interrupt, nobody would close a pass that is not yet returned, and
        # Python would wait for its threads for ever.
        if index == 0:
            threading.Thread(target=self._run, args=self._size, daemon=True).start()
        self._futures[index] = Future()
        self._queue.put((job, self._futures[index]))

    def result(self, index: int) -> Any:
        future = self._futures.pop(index)
        # A signal may land on another thread, and then does not end an untimed wait.
        while not wait([future], timeout=0.1).done:
            if self._failure is not None:
                raise self._failure
        return future.result()

    def close(self) -> None:
        self._work = None
        self._queue.put(None)

    def _run(self, count: int, threads: int) -> None:
        # A pool for each pass, since tasks that wait for jobs must not starve a nested pass.
        pool = ThreadPoolExecutor(threads, "bigrank")
        try:
            graph = {("bigrank-pass", n): (self._take,) for n in range(count)}
            get(graph, list(graph), pool=pool, callbacks=self._callbacks)
        except BaseException as error:
            self._failure = error
        finally:
            pool.shutdown(wait=False)

    def _take(self) -> None:
        item, work = self._queue.get(), self._work
        if item is None or work is None:
            self._queue.put(None)
            return
        job, future = item
        try:
            future.set_result(work.function(job, *work.shared))
        except BaseException as error:
            future.set_exception(error)
