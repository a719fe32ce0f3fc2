"""The one loop: limits, non-finite checks, history, progress and checkpoints, for every method."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bigrank.engine import Partition
from bigrank.model import Status
from bigrank.solver.base import TRIAL, Solver, State

# A squared error this many times that of X = 0 will not come back.
_BLOWN_UP = 1e12


@dataclass(frozen=True, eq=False)
class Run:
    """A fit so far: its state, and one entry of history for each step. A checkpoint holds one."""

    state: State
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def latest(self) -> str:
        """The last step or trial, in words."""
        steps = count_steps(self.history)
        return f"trial {len(self.history)}" if self.history and not steps else f"step {steps}"


def count_steps(history: list[dict[str, Any]]) -> int:
    """The trials come first, and are numbered apart."""
    return 0 if not history or history[-1].get("phase") == TRIAL else history[-1]["iteration"]


class Watcher:
    """Sees each step: for progress, and to keep checkpoints."""

    def transposed(self, preferred: bool) -> bool:
        """Whether to fit the transpose. A saved run must go on the way round that it began."""
        return preferred

    def saved(self, rows: Partition) -> Run | None:
        """The run to go on with, if there is one, with its long side on these shards."""
        return None

    def stepped(self, run: Run) -> None:
        """A step has ended."""

    def out_of_steps(self, run: Run) -> None:
        """The fit ends here, and could go on from this run with a higher limit."""

    def stopped(self, run: Run, error: BaseException) -> None:
        """An exception, such as an interrupt, is ending the fit after this last whole step."""


def iterate(solver: Solver, begin: Callable[[], Run], watcher: Watcher) -> Run:
    """Step until the state has a status. The result's state always has one, and is finite."""
    started = time.perf_counter()
    run = begin()
    started -= run.history[-1]["seconds"] if run.history else 0.0
    limit = solver.settings.max_iter or solver.max_iter
    try:
        while run.state.status is None:
            if (steps := count_steps(run.history)) >= limit:
                watcher.out_of_steps(run)
                return _ended(run, Status.STEP_LIMIT)
            state = _finite_step(solver, run.state)
            if state is None:
                return _ended(run, Status.DIVERGED)
            notes = {"phase": "fit", **solver.notes(state)}
            before = len(run.history) if notes["phase"] == TRIAL else steps
            entry = {"iteration": before + 1, **notes}
            entry["seconds"] = time.perf_counter() - started
            run = Run(state, [*run.history, entry])
            watcher.stepped(run)
    except BaseException as error:
        watcher.stopped(run, error)
        raise
    return run


def _ended(run: Run, status: Status) -> Run:
    return Run(replace(run.state, status=status), run.history)


def _finite_step(solver: Solver, state: State) -> State | None:
    """The next state, unless it has diverged. A factor that is not finite shows in the error."""
    try:
        with np.errstate(all="ignore"):
            state = solver.step(state)
    except np.linalg.LinAlgError:
        return None
    sound = math.isfinite(state.error) and state.error < _BLOWN_UP * solver.data.count
    return state if sound else None
