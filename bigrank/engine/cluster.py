"""Passes on a distributed cluster, which outlive the workers that they start on."""

from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import replace
from typing import Any

from distributed import Client

from bigrank.engine import worker
from bigrank.engine.backend import Work
from bigrank.engine.history import forget_keys
from bigrank.engine.plan import Plan
from bigrank.engine.roster import POLL_SECONDS, Roster
from bigrank.engine.transfer import Attempt
from bigrank.errors import BigrankError, InputError

# A job that is lost this often is probably what kills its workers.
_MOST_LOSSES = 5
_RELEASE_SECONDS = 3


class Cluster:
    """The backend for a distributed client. A task costs milliseconds here, so runs are long."""

    plan = Plan(shortest=4, longest=24, taper=0.7)

    def __init__(self, client: Client) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
        self._roster = Roster(client)

    @property
    def slots(self) -> int:
        if not self._roster.seats:
            self._roster.refresh()
        return len(self._roster.seats)

    def start(self, work: Work, count: int) -> "ClusterPass":
        if trim := self._roster.history.trimmer():
            self._roster.ask(self._roster.client.run_on_scheduler, trim)
        forget_keys()
        return ClusterPass(self._roster, work)

    def check(self, store: Any) -> None:
        self._roster.check(store)

    def release(self, owner: str) -> None:
        client = self._roster.client

        async def tidy() -> None:
            with suppress(OSError):
                await client.run(worker.release, owner, on_error="ignore")
                if trim := self._roster.history.trimmer(final=True):
                    await client.run_on_scheduler(trim)

        if self._roster.seats and client.status == "running":
            wait([self._roster.spawn(tidy())], _RELEASE_SECONDS)


class ClusterPass:
    """Keeps each job until its result is taken, to start it again if a worker is lost."""

    def __init__(self, roster: Roster, work: Work) -> None:
        self._roster = roster
        self._work = work
        self._jobs: dict[int, tuple[Any, Future]] = {}
        self._attempt = self._begin()

    def submit(self, index: int, job: Any) -> None:
        self._jobs[index] = job, self._attempt.submit(index, job)

    def result(self, index: int) -> Any:
        losses = 0
        while not _succeeded(future := self._jobs[index][1]):
            if wait([future], POLL_SECONDS).done and _succeeded(future):
                break
            gone = self._attempt.workers - self._roster.running().keys()
            if future.done() or gone:
                losses += future.done() or self._attempt.worker_of(index) in gone
                if losses >= _MOST_LOSSES:
                    raise _given_up(future)
                self._repeat()
        value, error = self._jobs.pop(index)[1].result().open()
        if error is not None:
            raise error
        return value

    def close(self) -> None:
        self._attempt.abandon()
        self._jobs.clear()

    def _begin(self) -> Attempt:
        self._roster.refresh()
        lease = replace(self._work.lease, layout=self._roster.layout)
        return Attempt(self._roster, replace(self._work, lease=lease))

    def _repeat(self) -> None:
        self._attempt.abandon()
        self._attempt = self._begin()
        for index, (job, future) in list(self._jobs.items()):
            if not _succeeded(future):
                self.submit(index, job)


def _succeeded(future: Future) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


def _given_up(future: Future) -> BigrankError:
    failed = future.done() and not future.cancelled()
    cause = repr(future.exception()) if failed else "its worker died or paused"
    return BigrankError(
        f"the same task was lost {_MOST_LOSSES} times (last: {cause}); "
        "if the workers run out of memory, lower --memory or --rank"
    )
