"""Which of a cluster's workers take part in a fit."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, wait
from typing import Any, cast

from distributed import Client

from bigrank.engine.connecting import worker_timeout
from bigrank.engine.history import History
from bigrank.engine.probe import describe, make_probe
from bigrank.errors import BigrankError, InputError, warn

POLL_SECONDS = 0.2
_DIRECT_SECONDS = 5
_log = logging.getLogger("bigrank")


class Roster:
    """The running workers that have passed the check, with the threads of each."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.loop: asyncio.AbstractEventLoop = cast(Any, client.loop).asyncio_loop
        self.history = History()
        self.threads: dict[str, int] = {}
        # One address for each thread: job i belongs to seat i modulo their number.
        self.seats: list[str] = []
        self.layout = 0
        # Whether arrays bypass the scheduler. A firewall or a tunnel may not allow it.
        self.direct = client.direct_to_workers is not False
        self._address = client.scheduler.address if client.scheduler else "its address"
        self._probe = make_probe(None)
        self._faults: dict[str, str | None] = {}

    def spawn(self, coroutine: Coroutine[Any, Any, Any]) -> Future:
        """Run a coroutine on the client's event loop."""
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop)

    def ask(self, request: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """Await a request to the cluster, but not a scheduler that has gone or hangs."""

        async def send() -> Any:
            return await request(*args, **options)

        self._require_scheduler()
        future, limit = self.spawn(send()), worker_timeout()
        deadline = time.monotonic() + max(limit, 30)
        try:
            while not wait([future], POLL_SECONDS).done:
                self._require_scheduler()
                if time.monotonic() > deadline:
                    raise BigrankError(f"the cluster at {self._address} has stopped answering")
            return future.result()
        except OSError as error:
            raise self._lost() from error
        finally:
            future.cancel()

    def running(self) -> dict[str, int]:
        """The workers that are neither paused nor leaving, with their threads."""
        return self.ask(lambda: self.client.scheduler.ncores_running())

    def check(self, store: Any) -> None:
        """Refuse the cluster if any of its workers is unfit. Later ones get the same check."""
        self._probe = make_probe(store)
        self._faults = {}
        self.refresh(strict=True)

    def refresh(self, strict: bool = False) -> None:
        """Take in the workers that have joined and drop those that left. Wait if none is left."""
        limit, started, told = worker_timeout(), time.monotonic(), False
        while not (threads := self._fit_workers(strict)):
            waited = time.monotonic() - started
            if waited > limit:
                raise BigrankError(
                    f"the scheduler at {self._address} has had no usable workers for {limit:g} s; "
                    "start some, or wait longer by setting DASK_BIGRANK__WORKER_TIMEOUT"
                )
            if waited > 2 and not told:
                told = True
                _log.info("Waiting up to %g s for workers.", limit)
            time.sleep(POLL_SECONDS)
        if threads != self.threads:
            self.threads, self.layout = threads, self.layout + 1
            turns = range(max(threads.values()))
            self.seats = [w for turn in turns for w in sorted(threads) if turn < threads[w]]

    def _fit_workers(self, strict: bool) -> dict[str, int]:
        running = self.running()
        self._faults = {w: fault for w, fault in self._faults.items() if w in running}
        if new := [w for w in running if w not in self._faults]:
            answers = self.ask(self._examine, new)
            self._faults.update(answers)
            self._report({w: fault for w, fault in answers.items() if fault}, strict)
        return {w: n for w, n in running.items() if self._faults.get(w, "no answer") is None}

    async def _examine(self, workers: list[str]) -> dict[str, str | None]:
        answers = await self.client.run(self._probe, workers=workers, on_error="return")
        # A worker that did not answer is probably leaving. If it stays, it is asked again.
        faults = {
            w: f"cannot run the check ({answer!r})" if isinstance(answer, Exception) else answer
            for w, answer in answers.items()
            if not isinstance(answer, OSError)
        }
        if self.direct and faults:
            reached = await asyncio.gather(*map(self._reaches, faults))
            running = await self.client.scheduler.ncores_running()
            self.direct = all(ok for w, ok in zip(faults, reached, strict=True) if w in running)
            if not self.direct:
                _log.info("Some workers are out of reach, so arrays go through the scheduler.")
        return faults

    async def _reaches(self, worker: str) -> bool:
        try:
            await asyncio.wait_for(self.client.rpc(worker).identity(), _DIRECT_SECONDS)
        except OSError:
            return False
        return True

    def _report(self, faults: dict[str, str], strict: bool) -> None:
        if faults and strict:
            raise InputError(f"these workers cannot run the fit:\n{describe(faults)}")
        if faults:
            warn(f"these workers are left out of the fit:\n{describe(faults)}")

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise self._lost()

    def _lost(self) -> BigrankError:
        return BigrankError(f"lost the connection to the scheduler at {self._address}")
