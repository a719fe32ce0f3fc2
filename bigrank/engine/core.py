"""The engine: one loop for passes, wherever their tasks run."""

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

from bigrank.budget import memory_budget
from bigrank.engine.backend import Backend, Pass, Work
from bigrank.engine.process import PROCESS, Lease
from bigrank.engine.threads import Threads, local_threads

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

# Jobs under way for each thread: one running, one waiting, and one whose result is in transit.
_AHEAD = 3


class Engine:
    """Runs passes over blocks on Dask's threads, or on the workers of `client`.

    `memory` is the budget of each process. Use the engine as a context manager: inside, BLAS
    has one thread, and leaving frees the cached blocks, on the workers too.
    """

    def __init__(
        self,
        client: "Client | None" = None,
        threads: int | None = None,
        memory: str | int | None = None,
    ) -> None:
        self.budget = memory_budget(memory)
        self.is_local = client is None
        self._lease = Lease(uuid.uuid4().hex, None if memory is None else self.budget)
        self._passes: set[Pass] = set()
        self._backend: Backend = Threads(local_threads(threads))
        if client is not None:
            from bigrank.engine.cluster import Cluster

            self._backend = Cluster(client)

    def __enter__(self) -> Self:
        PROCESS.serve(self._lease, self.budget)
        return self

    def __exit__(self, *_: object) -> None:
        # A traceback can keep an unfinished pass alive, and with it threads that wait for jobs.
        while self._passes:
            self._passes.pop().close()
        owner = self._lease.owner
        self._lease = replace(self._lease, owner=uuid.uuid4().hex)
        PROCESS.release(owner, alone=False)
        self._backend.release(owner)

    @property
    def slots(self) -> int:
        """How many tasks can run at once, as of the latest pass."""
        return self._backend.slots

    def reserve(self, nbytes: int) -> None:
        """Keep `nbytes` of each process's budget from the block cache, for the fit's arrays."""
        self._lease = replace(self._lease, reserved=int(nbytes))
        PROCESS.serve(self._lease, self.budget)

    def new_phase(self) -> None:
        """Let the blocks cached so far give way to those that the next passes load."""
        self._lease = replace(self._lease, phase=self._lease.phase + 1)

    def check(self, store: Any) -> None:
        """Raise InputError, naming the workers, unless all match and can read `store`."""
        self._backend.check(store)

    def runs(self, blocks: int) -> list[range]:
        """Cut range(blocks) into contiguous runs, one for each task of a pass."""
        return self._backend.plan.cut(blocks, self.slots)

    def map(
        self, function: Callable[..., Result], jobs: Iterable[Any], *shared: Any
    ) -> Iterator[Result]:
        """Yield `function(job, *shared)` for each job, in order, computing only a few ahead.

        `function` must be importable, and safe to repeat: a lost worker's jobs run again.
        `shared` goes to each worker once, and job i goes to the same worker in every pass.
        """
        waiting = deque(enumerate(jobs))
        count = len(waiting)
        PROCESS.serve(self._lease, self.budget)
        if count <= 1:
            yield from (function(job, *shared) for _, job in waiting)
            return
        run = self._backend.start(Work(function, shared, self._lease), count)
        self._passes.add(run)
        try:
            for index in range(count):
                if run not in self._passes:
                    raise RuntimeError("a pass cannot go on after its engine has been left")
                while waiting and waiting[0][0] < index + _AHEAD * self.slots:
                    run.submit(*waiting.popleft())
                yield run.result(index)
        finally:
            if run in self._passes:
                run.close()
                self._passes.remove(run)
