"""Sends jobs to a fixed set of workers as Dask tasks, and brings their results back."""

import asyncio
import operator
import pickle
import uuid
from concurrent.futures import Future
from typing import Any, cast

import cloudpickle
import distributed
from distributed.utils_comm import gather_from_workers

from bigrank.engine.backend import Work
from bigrank.engine.roster import Roster
from bigrank.engine.worker import Call, Parcel

# A job up to this size rides in its task. A larger one is scattered.
_INLINE_BYTES = 32_000
# The driver sends the shared arrays to this many workers, and each worker on to as many more.
_FAN_OUT = 3


class Attempt:
    """A pass on the workers of the moment. Its coroutines run on the client's event loop.

    Tasks are pinned to their workers, and call only the standard library: the scheduler needs
    no bigrank. Dask repeats nothing here, since scattered data dies with its worker.
    """

    def __init__(self, roster: Roster, work: Work) -> None:
        self._roster = roster
        self._client = roster.client
        self._seats = roster.seats
        self._tree = sorted(roster.threads)
        self._call = Call(work)
        self._copies: dict[str, asyncio.Future] = {}
        self._pending: set[Future] = set()
        self.workers: set[str] = set()

    def worker_of(self, index: int) -> str:
        return self._seats[index % len(self._seats)]

    def submit(self, index: int, job: Any) -> Future:
        """Start a job. The future gives a Parcel, or fails if the cluster lost the job."""
        parcel = Parcel(job)
        small = parcel.__sizeof__() <= _INLINE_BYTES
        payload = cloudpickle.dumps(job, pickle.DEFAULT_PROTOCOL) if small else parcel
        self.workers.add(self.worker_of(index))
        future = self._roster.spawn(self._run(index, payload))
        self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        return future

    def abandon(self) -> None:
        """Cancel what is under way, and let the workers forget the shared arrays."""
        for future in self._pending.copy():
            future.cancel()
        self._roster.loop.call_soon_threadsafe(self._copies.clear)

    async def _run(self, index: int, payload: Any) -> Parcel:
        worker = self.worker_of(index)
        call = await asyncio.shield(self._copy_on(worker))
        if isinstance(payload, Parcel):
            payload = await asyncio.shield(_start(self._scatter(payload, worker)))
        task = self._submit(worker, -index, operator.call, call, payload)
        del call, payload
        try:
            return await self._fetch(task, worker)
        finally:
            task.release()

    def _copy_on(self, worker: str) -> asyncio.Future:
        if worker not in self._copies:
            self._copies[worker] = _start(self._send_call(worker))
        return self._copies[worker]

    async def _send_call(self, worker: str) -> distributed.Future:
        parent = self._tree.index(worker) // _FAN_OUT - 1
        if parent < 0:
            return await self._scatter(self._call, worker)
        source = await self._copy_on(self._tree[parent])
        return self._submit(worker, 1, operator.getitem, [source], 0)

    async def _scatter(self, value: Any, worker: str) -> distributed.Future:
        key, direct = _new_key(), self._roster.direct
        sent = await self._client.scatter({key: value}, [worker], direct=direct, timeout=1)
        return sent[key]

    def _submit(self, worker: str, priority: int, *task: Any) -> distributed.Future:
        with self._roster.history.recording():
            return self._client.submit(*task, key=_new_key(), workers=[worker], priority=priority)

    async def _fetch(self, task: distributed.Future, worker: str) -> Parcel:
        await task.exception()
        if not self._roster.direct or task.status != "finished":
            return cast(Parcel, await task)
        # Client.gather would ask the scheduler first, and cannot be cancelled on its own.
        found, *_ = await gather_from_workers({task.key: [worker]}, rpc=self._client.rpc)
        if task.key not in found:
            raise ConnectionError(f"{worker} did not hand over its result")
        return cast(Parcel, found[task.key])


def _new_key() -> tuple[str, str]:
    return "bigrank", uuid.uuid4().hex


def _start(coroutine: Any) -> asyncio.Future:
    """Run a transfer to its end even if nobody waits: half a scatter would never be freed."""
    task = asyncio.ensure_future(coroutine)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    return task
