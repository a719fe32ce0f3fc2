"""What runs on a distributed worker."""

import asyncio
import pickle
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from distributed import get_worker

from bigrank.budget import LIBRARIES, format_bytes, memory_budget, spare, within_ulimit
from bigrank.engine.process import PROCESS, Lease
from bigrank.engine.program import Outcome, merged
from bigrank.engine.threads import running_task
from bigrank.errors import BigrankError

# Dask starts to spill at 60% of a worker's limit, and pauses the worker at 80%.
_MOST_OF_LIMIT, _PAUSE = 0.65, 0.8
MORE_MEMORY = "give each worker more, with fewer --workers or a higher `dask worker --memory-limit`"


@dataclass
class Report:
    """The result of any task. An error is a value, since Dask would log one that was raised."""

    value: Any = None
    error: Exception | None = None
    blocks: Any = field(default_factory=dict)
    # The worker that ran each task, by its first shard.
    ran: dict[int, str] = field(default_factory=dict)

    def alone(self) -> "Report":
        """Without the blocks."""
        return Report(self.value, self.error, ran=self.ran)

    def __sizeof__(self) -> int:
        from dask.sizeof import sizeof

        return sizeof(getattr(self.value, "totals", self.value)) + sizeof(self.blocks)


class Tasks:
    """A pass on a worker. Calling it with the name of one of its methods is the Dask task.

    It stays pickled until a task needs it: unpickling may open a store, and fail.
    """

    _opening = threading.Lock()

    def __init__(self, work: Any, lease: Lease) -> None:
        self.pickled, self._lease = cloudpickle.dumps(work, protocol=5), lease
        self._work: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_work": None}

    def __sizeof__(self) -> int:
        return len(self.pickled)

    def __call__(self, name: str, *arguments: Any) -> Report:
        for given in arguments:
            if isinstance(given, Report) and given.error is not None:
                return Report(error=given.error)
        try:
            worker = get_worker()
            PROCESS.serve(self._lease, _budget(self._lease.memory), worker.state.nthreads)
            with running_task():
                return getattr(self, name)(*arguments)
        except Exception as error:
            return Report(error=_portable(error))

    @property
    def work(self) -> Any:
        with self._opening:
            if self._work is None:
                self._work = pickle.loads(self.pickled)
            return self._work

    def run(self, start: int, stop: int, *holders: Any) -> Report:
        given = [getattr(holder, "blocks", holder) for holder in holders]
        with PROCESS.turn:
            outcome = self.work.run(range(start, stop), given, lambda: False)
        result = Outcome(outcome.totals, times=outcome.times)
        return Report(result, blocks=outcome.blocks, ran={start: get_worker().address})

    def add(self, *reports: Report) -> Report:
        ran = {start: worker for report in reports for start, worker in report.ran.items()}
        return Report(merged([report.value for report in reports]), ran=ran)

    def finish(self, *reports: Report) -> Report:
        total = self.add(*reports)
        return Report(self.work.finish(total.value), ran=total.ran)

    def job(self, pickled: bytes, *partition: Any) -> Report:
        (function, shared), job = self.work, pickle.loads(pickled)
        with PROCESS.turn:
            return Report(function((job, *partition) if partition else job, *shared))


def spare_bytes(memory: int | None) -> int:
    """A job: what this worker has left of its budget."""
    return spare(_budget(memory))


def _budget(memory: int | None) -> int:
    limit = get_worker().memory_manager.memory_limit
    if not limit:
        return memory_budget(memory)
    if memory is None:
        return within_ulimit(limit) // 2
    return within_ulimit(min(memory, int(limit * _MOST_OF_LIMIT)))


def memory_fault(limit: int | None) -> str | None:
    """Why a worker with this memory limit could run no task: Dask would pause it for good."""
    if not limit or limit * _PAUSE > LIBRARIES:
        return None
    return (
        f"has a memory limit of {format_bytes(limit)}, and Python's libraries alone take about "
        f"{format_bytes(LIBRARIES)}; {MORE_MEMORY}"
    )


def _portable(error: Exception) -> Exception:
    """The error, with the worker's traceback as a note unless its message says it all."""
    trace = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RuntimeError(trace)
    if not isinstance(error, BigrankError):
        error.add_note(f"On worker {get_worker().address}:\n{trace}")
    return error


async def release(owner: str) -> None:
    """Free the cache. Other leases go too: their drivers may have been killed."""
    await asyncio.to_thread(PROCESS.release, owner, alone=True)


async def answer(function: Callable[..., Any], *arguments: Any) -> Any:
    """For `Client.run`, which would run a plain function on the worker's event loop."""
    return await asyncio.to_thread(function, *arguments)
