"""Runs the tasks that write a store, and keeps a journal of their results to resume from."""

import json
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from bigrank.budget import LIBRARIES, memory_budget, spare
from bigrank.io.places import Place
from bigrank.store.spill import Spill

# Whatever the budget, a task may use this much; and more than this makes it no faster.
LEAST_BYTES, MOST_BYTES = 16 << 20, 256 << 20
# Files stay in memory up to this share of what the budget has spare, and this size.
_HELD_SHARE, _MOST_HELD = 4, 1 << 30
# The share of what is spare that tasks get. The rest is for what allocators keep.
USABLE = 0.8
_PLAN, _RESULT = "plan", "result-"


class Executor:
    """Runs each task in the calling thread. A subclass spreads them out, once it is started.

    A task is a function of a job. It passes arrays through `spill`, and returns plain JSON values.
    """

    spill: Spill
    # The bytes that a task may use.
    room: int

    def __init__(self, memory: str | int | None = None) -> None:
        self.budget = memory_budget(memory)
        # More libraries are loaded as the work goes on.
        self.room = task_room(min(spare(self.budget), self.budget - LIBRARIES))
        self.has_journal = False
        # How many results the journal has given or taken, and those that it has yet to give.
        self._results = 0
        self._earlier: deque[Any] = deque()

    def open(self, folder: Callable[[], Place]) -> None:
        """Work in this folder, which is asked for only if it is needed."""
        self.spill = Spill(folder, min(spare(self.budget) // _HELD_SHARE, _MOST_HELD))

    def start(self, trial: Callable[[], Any] | None = None, identity: str | None = None) -> None:
        """There is work enough to share out. `trial` raises in a process that could not do it.

        With the `identity` of its inputs, a run keeps a journal.
        """
        if identity is not None:
            self._keep_journal(identity)

    def close(self, wait: bool = True) -> None:
        """Start no more tasks, and `wait` until none is writing."""

    def _keep_journal(self, identity: str) -> None:
        """Record the results from now on, after any that an earlier run left in the folder."""
        folder, self.has_journal = self.spill.folder, True
        self.spill.share()
        if not (plan := planned(folder)):
            (folder / _PLAN).write(json.dumps({"identity": identity, "room": self.room}).encode())
            return
        # The jobs depend on it.
        self.room = plan["room"]
        while (result := _recorded(self._result(len(self._earlier)))) is not None:
            self._earlier.append(result)
        # After a power cut there may be results beyond a damaged one, of jobs that will now differ.
        for name in folder.names():
            if name.startswith(_RESULT) and int(name.removeprefix(_RESULT)) >= len(self._earlier):
                (folder / name).unlink()
        logging.getLogger("bigrank").info(f"Resuming after {len(self._earlier):,} tasks.")

    def end_journal(self) -> None:
        if self.has_journal:
            self.has_journal = False
            (self.spill.folder / _PLAN).unlink()

    def run(self, function: Callable[..., Any], jobs: Iterable[Any], *shared: Any) -> Iterator[Any]:
        """`function(job, *shared)` for each job, in order."""
        return (function(job, *shared) for job in jobs)

    def map(self, function: Callable[..., Any], jobs: Iterable[Any], *shared: Any) -> Iterator[Any]:
        """The same, without running the jobs whose results are in the journal."""
        return self.resumed(lambda rest: self.run(function, rest, *shared), jobs)

    def resumed(
        self, compute: Callable[[Iterator[Any]], Iterable[Any]], jobs: Iterable[Any]
    ) -> Iterator[Any]:
        """A result for each job: from the journal while it has them, and then from `compute`.

        Results are recorded in the order of their jobs, so the journal is one sequence.
        """
        waiting = iter(jobs)
        for _ in islice(waiting, len(self._earlier)):
            self._results += 1
            yield self._earlier.popleft()
        for result in compute(waiting):
            if self.has_journal:
                self._result(self._results).write(json.dumps(result, default=_pair).encode())
                self._results += 1
            yield result

    def _result(self, number: int) -> Place:
        return self.spill.folder / f"{_RESULT}{number}"


def task_room(spare_bytes: int) -> int:
    """The bytes for each task, so that a process has room for two."""
    return min(max(int(USABLE * spare_bytes / 2), LEAST_BYTES), MOST_BYTES)


def planned(folder: Place) -> dict[str, Any]:
    """The `identity` and the `room` of the run whose journal is in this folder, if there is one."""
    return _recorded(folder / _PLAN) or {}


def _recorded(file: Place) -> Any:
    """A kill may leave the last file cut short."""
    try:
        return json.loads(file.read() or b"null")
    except ValueError:
        return None


def _pair(number: complex) -> list[float]:
    return [number.real, number.imag]
