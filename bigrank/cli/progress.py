"""A fit's progress: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bigrank.cli.console import note

_FIGURES = {
    "train_rmse": "train RMSE",
    "holdout_rmse": "held-out RMSE",
    "holdout_ndcg": "held-out NDCG",
    "loss": "loss",
    "reg": "reg",
    "unobserved_weight": "unobserved weight",
    "row_damping": "row damping",
    "col_damping": "column damping",
    "confidence_power": "confidence power",
}
# A log gets each of the first steps, and after those a line every few seconds.
_FIRST_STEPS = 10
_SECONDS = 2.0


def step_text(entry: dict[str, Any]) -> str:
    figures = [f"{label} {entry[key]:.4g}" for key, label in _FIGURES.items() if key in entry]
    kind = "trial" if entry.get("phase") == "trial" else "step"
    return f"{kind} {entry['iteration']}: " + ", ".join([f"rank {entry['rank']}", *figures])


@contextmanager
def step_progress() -> Iterator[Callable[[dict[str, Any]], None]]:
    """Gives the function to call with each step's entry of the history."""
    if not sys.stderr.isatty():
        yield _Lines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    # How many steps a fit takes is not known ahead, so the bar pulses.
    columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True, markup=False, highlight=False)
    with Progress(*columns, console=console, transient=True, refresh_per_second=5) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda entry: bar.update(task, description=step_text(entry))


class _Lines:
    def __init__(self) -> None:
        self._steps, self._due = 0, 0.0

    def __call__(self, entry: dict[str, Any]) -> None:
        self._steps += 1
        if self._steps <= _FIRST_STEPS or time.monotonic() >= self._due:
            self._due = time.monotonic() + _SECONDS
            note(f"{step_text(entry)} ({entry['seconds']:.1f} s)")
