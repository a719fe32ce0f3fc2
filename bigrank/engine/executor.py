"""Runs the tasks that write a store on Dask's threads, or on a cluster."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain, islice
from typing import Any

from bigrank.budget import spare
from bigrank.engine.core import Engine
from bigrank.engine.memory import Needs
from bigrank.engine.threads import local_threads
from bigrank.errors import BigrankError, InputError, warn
from bigrank.io.places import Place
from bigrank.store.executor import USABLE, Executor, task_room

# Sorting a shard of the largest default size takes about this much, whatever a task's room.
_SHARD_BYTES = 110_000_000
# A task has at most so many jobs, chosen with so many in view.
_MOST_BUNDLED, _LOOKAHEAD = 8, 256


class DaskExecutor(Executor):
    """Until it is started, tasks are plain calls: a small input needs no graph."""

    def __init__(self, memory: str | int | None, client: Any = None) -> None:
        super().__init__(memory)
        self._memory, self._client = memory, client
        self._engine: Engine | None = None
        self._stack = ExitStack()
        self._running, self._closed, self._idle = 0, False, threading.Condition()

    def start(self, trial: Callable[[], Any] | None = None, identity: str | None = None) -> None:
        if self._engine is not None:
            return
        # The threads must not each ask for a folder.
        folder = self.spill.folder
        if self._client is not None:
            try:
                self._engine = self._on_cluster(folder, trial)
            except InputError as error:
                self._stack.close()
                faults = str(error).partition("\n")[2] or error
                warn(f"this process writes the store alone, since the workers cannot:\n{faults}")
        super().start(trial, identity)
        task = max(self.room, _SHARD_BYTES)
        if self._engine is not None:
            self._engine.reserve(Needs(task=task))
            return
        threads = min(local_threads(), max(round(USABLE * spare(self.budget) / task), 1))
        self._engine = self._stack.enter_context(Engine(None, threads, self._memory))

    def _on_cluster(self, folder: Place, trial: Callable[[], Any] | None) -> Engine:
        engine = self._stack.enter_context(Engine(self._client, memory=self._memory))
        (mark := folder / "mark").write(b"")
        engine.check("the input, or the output's folder", partial(_try, mark, trial))
        self.spill.share()
        self.room = min(self.room, task_room(engine.spare_bytes()))
        return engine

    def run(self, function: Callable[..., Any], jobs: Iterable[Any], *shared: Any) -> Iterator[Any]:
        if self._engine is None:
            return super().run(function, jobs, *shared)
        task = partial(_tidily, function)
        if self._engine.is_local:
            return self._engine.map(partial(self._counted, task), jobs, *shared)
        return self._engine.map(task, jobs, *shared, on_driver=False)

    def map(self, function: Callable[..., Any], jobs: Iterable[Any], *shared: Any) -> Iterator[Any]:
        """On a cluster, several jobs make a task, which costs the scheduler some milliseconds."""
        if self._engine is None or self._engine.is_local:
            return super().map(function, jobs, *shared)
        slots = self._engine.slots

        def compute(rest: Iterator[Any]) -> Iterator[Any]:
            return chain.from_iterable(self.run(_each, _bundles(rest, slots), function, *shared))

        return self.resumed(compute, jobs)

    def run_on_partitions(
        self, function: Callable[..., Any], jobs: list[Any], partitions: list[Any], *shared: Any
    ) -> Iterable[Any]:
        """`function((job, partition), *shared)`, for the Dask `Delayed` partition of each job."""
        pairs = zip(jobs, partitions, strict=True)
        if self._engine is None or self._engine.is_local:
            return self.run(lambda pair: function((pair[0], pair[1].compute()), *shared), pairs)
        return self._engine.map_partitions(partial(_tidily, function), list(pairs), *shared)

    def close(self, wait: bool = True) -> None:
        with self._stack:
            with self._idle:
                self._closed = True
                self._idle.wait_for(lambda: not (wait and self._running))
            if wait and self._engine is not None:
                self._engine.settle()

    def _counted(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Dask's threads go on after one has failed, and would write in a folder that is gone."""
        with self._idle:
            if self._closed:
                raise BigrankError("the writing has ended")
            self._running += 1
        try:
            return task(*arguments)
        finally:
            with self._idle:
                self._running -= 1
                self._idle.notify_all()


def _bundles(jobs: Iterator[Any], slots: int) -> Iterator[list[Any]]:
    """Each has a share of the jobs that are left, so the last are single and even out the ends."""
    left: list[Any] = []
    while left := left + list(islice(jobs, _LOOKAHEAD - len(left))):
        size = min(max(len(left) // (2 * slots), 1), _MOST_BUNDLED)
        yield left[:size]
        left = left[size:]


def _each(jobs: list[Any], function: Callable[..., Any], *shared: Any) -> list[Any]:
    return [_tidily(function, job, *shared) for job in jobs]


def _tidily(function: Callable[..., Any], *arguments: Any) -> Any:
    """Arrow and NumPy have an allocator each, and neither uses what the other has kept."""
    try:
        return function(*arguments)
    finally:
        if arrow := sys.modules.get("pyarrow"):
            arrow.default_memory_pool().release_unused()


def _try(mark: Place, trial: Callable[[], Any] | None) -> None:
    if not mark.is_file():
        raise FileNotFoundError(mark.path)
    mark.write(b"")
    if trial is not None:
        trial()
