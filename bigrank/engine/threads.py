"""Passes on Dask's threaded scheduler. Dask loads on use, since `linalg` imports this."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from bigrank import ulimit
from bigrank.engine.partition import Partition
from bigrank.engine.placement import cut
from bigrank.engine.process import Lease
from bigrank.engine.program import Inputs, Program, merged
from bigrank.engine.sharded import Held
from bigrank.errors import InputError

# The shares of a pass that its rounds of tasks take. Short ones at the end even out the threads.
_ROUNDS = (0.5, 0.25, 0.15, 0.1)
# Every task has a total of its own, so there is only one round where those are larger than this.
_SMALL_TOTAL = 2**23


_RUNNING = threading.local()


@contextmanager
def running_task() -> Iterator[None]:
    _RUNNING.task = True
    try:
        yield
    finally:
        _RUNNING.task = False


def local_threads(threads: int | None = None) -> int:
    """As given, or as Dask is configured, or one for each core that `ulimit` has room for."""
    import dask.config
    from dask.system import cpu_count

    if threads is None:
        limit = ulimit.prepare()
        cores = min(cpu_count(), limit.threads) if limit else cpu_count()
        threads = dask.config.get("num_workers", None) or cores
    if not isinstance(threads, int) or threads < 1:
        raise InputError(f"the number of threads must be a positive integer, not {threads!r}")
    return threads


def in_task() -> bool:
    """Whether this thread is running a task, and so has no other core to share its work with."""
    return getattr(_RUNNING, "task", False)


def in_threads(tasks: list[Callable[[], Any]], threads: int | None = None) -> list[Any]:
    """The results of a graph of independent tasks, which start in their order."""
    from dask.callbacks import Callback
    from dask.threaded import get

    # Of tasks that depend on nothing, Dask starts the one with the highest key.
    graph = {("bigrank", f"{len(tasks) - n:06}"): (_as_task, task) for n, task in enumerate(tasks)}
    pool, results = ThreadPoolExecutor(local_threads(threads), "bigrank"), Future[Any]()
    # Dask would take its global callbacks away from the caller for the length of the pass.
    callbacks = list(Callback.active)

    def run() -> None:
        try:
            results.set_result(get(graph, list(graph), pool=pool, callbacks=callbacks))
        except BaseException as error:
            results.set_exception(error)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    # A signal may land on another thread, and then does not end an untimed wait such as Dask's.
    threading.Thread(target=run, daemon=True).start()
    try:
        while not wait([results], timeout=0.1).done:
            pass
        return list(results.result())
    finally:
        pool.shutdown(wait=False)


def _as_task(task: Callable[[], Any]) -> Any:
    with running_task():
        return task()


class Threads:
    """The backend for one machine."""

    processes = 1

    def __init__(self, slots: int) -> None:
        self.slots = slots

    def run(
        self, partition: Partition, program: Program, inputs: Inputs, shards: range, lease: Lease
    ) -> tuple[list[Any], Held]:
        rounds = _ROUNDS if program.nbytes <= _SMALL_TOTAL and self.slots > 1 else (1.0,)
        shares = [share for share in rounds for _ in range(self.slots)]
        runs, ended = list(filter(None, cut(partition.costs, shards, shares))), threading.Event()
        tasks = [partial(program.run, run, inputs.holders(run), ended.is_set) for run in runs]
        try:
            outcomes = in_threads(list(tasks), self.slots)
        finally:
            # After an interrupt or an error, the other threads stop at their next shard.
            ended.set()
        held = Held([(run, one.blocks) for run, one in zip(runs, outcomes, strict=True)])
        return program.finish(merged(outcomes)).totals, held

    def map(
        self,
        function: Callable[..., Any],
        jobs: Iterator[Any],
        shared: tuple[Any, ...],
        lease: Lease,
        ahead: int,
    ) -> Iterator[Any]:
        while some := list(islice(jobs, ahead)):
            yield from in_threads([partial(function, job, *shared) for job in some], self.slots)

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        import dask

        return dask.compute(*collections, scheduler="synchronous")

    def check(self, path: str, trial: Callable[[], Any]) -> None:
        """The threads see whatever the driver sees."""

    def release(self, owner: str) -> None:
        """No other process holds anything."""
