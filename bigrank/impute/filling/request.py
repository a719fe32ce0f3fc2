"""What the user asks of a fill, and how the table's lines relate to each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigrank.errors import InputError, whole
from bigrank.fitting.settings import check_loss, make_settings
from bigrank.impute.filling.entries import Memory
from bigrank.solver.base import Settings
from bigrank.store import ROWS

Progress = Callable[[dict[str, Any]], None] | None

# With a larger share of steps that go back or stand still, the lines are not a few long series.
FEW = 0.2
# As `ordered`: no order, even if the table has times.
UNORDERED = "none"
TRANSFORMS = ("auto", "none", "log", "sqrt")


@dataclass(frozen=True)
class Request:
    """Making one checks all that needs no data."""

    rank: int | None = None
    method: str | None = None
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    memory: Memory = None
    progress: Progress = None
    loss: str | None = None
    transform: str = "auto"
    whole_numbers: bool = False
    # Whether standard deviations are wanted, and how many draws.
    std: bool = False
    draws: int | None = None
    # A Dask client, and the output's path, beside which its workers find scratch files.
    client: Any = None
    beside: str | None = None

    def __post_init__(self) -> None:
        if self.method not in (None, "ppca", "bayes"):
            raise InputError(f"tables are filled by ppca or bayes, not by {self.method!r}")
        check_loss(self.loss)
        if self.transform not in TRANSFORMS:
            raise InputError(
                f"transform must be one of {', '.join(TRANSFORMS)}, not {self.transform!r}"
            )
        if self.draws is not None:
            whole("draws", self.draws, 1)
        self.settings("bayes")

    @property
    def robust(self) -> bool:
        return self.loss == "robust"

    @property
    def uncertain(self) -> bool:
        return self.std or self.draws is not None

    def settings(self, method: str) -> Settings:
        given: dict[str, Any] = {key: getattr(self, key) for key in ("max_iter", "tol", "seed")}
        given |= dict.fromkeys(("reg", "holdout", "precision"))
        options = {"loss": "robust"} if self.robust and method == "bayes" else {}
        return make_settings(method=method, rank=self.rank, exact=False, options=options, **given)


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A store's lines on one axis are *records*, such as hours, and the others are *series*.

    A series with no values stays empty, and a record with none is filled.
    """

    records: int = ROWS
    # Whether all series measure one quantity, as in a cube. It is so if the records are columns.
    one_unit: bool = False
    # If the records are ordered: each one's distance from the one before it, from `steps_of`.
    steps: np.ndarray | None = None
    # The name of a time that nobody asked for. Its order is used only if neighbours are alike.
    assumed: str | None = None


def is_series(steps: np.ndarray) -> bool:
    return int(np.sum(np.isinf(steps[1:]) | (steps[1:] == 0))) <= FEW * len(steps[1:])


def steps_of(coordinate: np.ndarray) -> np.ndarray:
    """The distances between neighbours, in units of the usual one, for numbers without gaps.

    The first is infinite, and so is each that goes against the usual direction, as the time does
    where the records of another station begin.
    """
    steps = np.diff(np.asarray(coordinate, float))
    moves = steps[steps != 0]
    if len(moves):
        steps *= np.sign(np.median(np.sign(moves))) or 1
        steps /= np.median(steps[steps > 0])
    return np.append(np.inf, np.where(steps < 0, np.inf, steps))
