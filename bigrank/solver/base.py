"""What every solver is: a first state, a step, and a stopping test."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from bigrank.errors import InputError
from bigrank.linalg import Factored, Implicit, gaussian, randomized_svd
from bigrank.linalg.sharded import rowwise
from bigrank.model import Status
from bigrank.model.feedback import Feedback
from bigrank.solver.measurements import Measurements
from bigrank.solver.posterior import Variational

# The columns that a randomized SVD takes beyond those that are wanted.
OVERSAMPLING = 8
# Without --rank, the most components that a fit of noisy data may have.
_NOISY_RANK = 50
# The phase of a step that only tries out some settings. It does not count against `max_iter`.
TRIAL = "trial"
# The methods that honour weights, beside that of --implicit.
WEIGHTED = ("bayes", "als", "fpca", "fpc", "admira", "pursuit")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What the user asked for. `None` leaves the choice to the method."""

    method: str
    rank: int | None = None
    exact: bool = False
    reg: float | None = None
    holdout: float | None = None
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    precision: str = "double"
    # The most components that a method may take where `rank` is None. Memory may lower it.
    rank_limit: int = 256
    # Those of the method's own `options` that were given.
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def robust(self) -> bool:
        return self.options.get("loss") == "robust"

    @property
    def nonnegative(self) -> bool:
        return bool(self.options.get("nonnegative"))


@dataclass(frozen=True, kw_only=True, eq=False)
class State:
    """All that the next step depends on: numbers, arrays and dataclasses of those.

    A checkpoint holds a state field by field, so a new field needs a default.
    """

    # |b - A(X)|^2
    error: float
    # The stopping test's answer: None to go on.
    status: Status | None = None
    # Whether this is a point on the method's path that is worth scoring on held-out entries.
    settled: bool = True


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate in the units of the `Measurements`: mean + biases + X."""

    X: Factored
    mean: float = 0.0
    biases: tuple[Any, np.ndarray] | None = None
    posterior: Variational | None = None
    # The penalty, where there is one.
    mu: float | None = None
    feedback: Feedback | None = None
    # Why the user should doubt it. The words up to the first colon can stand alone in a summary.
    warnings: tuple[str, ...] = ()
    # What the model records of it, beyond the solver's `details` of the state.
    details: Mapping[str, Any] = field(default_factory=dict)

    def whole(self) -> Factored:
        """Everything as one factored matrix."""
        if self.biases is None:
            return self.X
        rows, cols = self.biases
        left = rowwise(_beside_ones, (2,), rows.dtype, [rows], self.mean)
        return self.X + Factored.product(left, np.column_stack([np.ones_like(cols), cols.conj()]))


def _beside_ones(biases: np.ndarray, mean: float) -> np.ndarray:
    return np.column_stack([biases + mean, np.ones_like(biases)])


S = TypeVar("S", bound=State)


class Solver(Generic[S]):
    """A method, bound to its data. It holds nothing that changes: that is in its states."""

    max_iter: ClassVar[int] = 1000
    # The method's own options: each with its choices, the default first, or with none if a number.
    options: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    # Whether it takes `reg`, and whether it needs neither biases nor a penalty chosen for it.
    regularised: ClassVar[bool] = True
    self_tuning: ClassVar[bool] = False
    # Whether `reg` has the units of X, and not those of A*(b).
    reg_is_threshold: ClassVar[bool] = False
    has_posterior: ClassVar[bool] = False
    # Whether it treats rows and columns alike, so that a wide matrix may be its transpose.
    symmetric: ClassVar[bool] = True
    # How many arrays of n x (rank + OVERSAMPLING) numbers it holds at most.
    copies: ClassVar[float] = 6
    # The rank for which a task's memory is planned, if the user gives none.
    likely_rank: ClassVar[int] = _NOISY_RANK

    @staticmethod
    def summed(rank: int) -> int:
        """The numbers that a task sums for each column."""
        return 2 * (rank + OVERSAMPLING)

    @staticmethod
    def more_numbers(settings: Settings, view: Any) -> int:
        """Those that it holds for each column of a store's view, beyond its `copies`."""
        return 0

    @classmethod
    def needs_validation(cls, settings: Settings) -> bool:
        """Whether, on noisy data, validation entries must choose where it stops."""
        return not cls.self_tuning and settings.reg is None

    def __init__(self, data: Measurements, settings: Settings) -> None:
        self.data, self.settings = data, settings

    @classmethod
    def check(cls, data: Measurements, settings: Settings) -> None:
        """Refuse a problem that the method cannot take, and name a method that can."""
        if data.mean_weight is None:
            return
        others = f"{', '.join(WEIGHTED)} and --implicit take weights"
        if settings.method not in WEIGHTED:
            raise InputError(f"{settings.method} cannot honour weights (--weight-column); {others}")
        if settings.exact and not (settings.reg or settings.options.get("max_residual")):
            raise InputError(
                "--exact matches every entry whatever its weight (--weight-column), so leave out "
                f"one of the two, or give --reg; {others}"
            )

    def start(self) -> S:
        raise NotImplementedError

    def step(self, state: S) -> S:
        raise NotImplementedError

    def refit(self, best: S, rank: int) -> S:
        """The state from which steps on all entries finish at `best`'s point of the path."""
        raise NotImplementedError

    def warm(self, earlier: Solution) -> S:
        """The state from which steps finish the fit, given an earlier one's result."""
        raise NotImplementedError

    def solution(self, state: S) -> Solution:
        """The estimate in a state, with X as an SVD."""
        return Solution(state.X, mu=getattr(state, "mu", None))  # type: ignore[attr-defined]

    def notes(self, state: S) -> dict[str, Any]:
        """What the history records of a state, in the user's units."""
        solution = self.solution(state)
        penalty = {} if solution.mu is None else {"reg": solution.mu * self.reg_unit}
        return {"train_rmse": self.rmse(state.error), "rank": solution.X.rank, **penalty}

    def details(self, state: S) -> dict[str, Any]:
        """What the model records of the last state."""
        return self.notes(state)

    def most(self, default: int) -> int:
        """The user's rank, or else `default` within the limits of the shape and of memory."""
        if self.settings.rank is not None:
            return self.settings.rank
        return min(default, self.settings.rank_limit, *self.data.shape)

    def widest(self) -> int:
        """The most components that X may have."""
        return self.most(min(self.data.shape) if self.settings.exact else _NOISY_RANK)

    def rmse(self, error: float) -> float:
        return float(np.sqrt(max(error, 0.0) / self.data.count)) * self.data.scale

    def option(self, name: str) -> Any:
        return self.settings.options.get(name, next(iter(self.options[name]), None))

    def tol(self, default: float) -> float:
        return default if self.settings.tol is None else self.settings.tol

    @property
    def reg(self) -> float | None:
        """The user's penalty, in the units of the data."""
        return None if self.settings.reg is None else self.settings.reg / self.reg_unit

    @property
    def reg_unit(self) -> float:
        """The user's penalty goes with their own weights, as if entries were repeated."""
        return self.data.scale * (self.data.mean_weight or 1.0)

    def zero(self) -> Factored:
        return Factored.zero(self.data.shape, self.data.dtype)

    def sketch(self, columns: int, *seed: int) -> np.ndarray:
        """Random right vectors, the same in every run with these settings."""
        return gaussian(self.data.shape[1], columns, self.data.dtype, self.settings.seed, *seed)

    def leading(self, X: Factored, rank: int, power_steps: int, *seed: int) -> Factored:
        """The leading singular triplets of A*(b - A(X))."""
        sketch = self.sketch(rank + OVERSAMPLING, *seed)
        return randomized_svd(self.data.residual(X), sketch, power_steps).truncate(rank)

    def subspace_svd(self, Y: Implicit, basis: np.ndarray, width: int, seed: int) -> Factored:
        """`width` triplets of Y, by one subspace iteration from `basis` and random vectors."""
        return randomized_svd(Y, self.widened(basis, width, seed), 0)

    def widened(self, basis: np.ndarray, width: int, seed: int) -> np.ndarray:
        """`basis`, cut or filled with random vectors to `width` columns."""
        lacking = min(width, *self.data.shape) - basis.shape[1]
        if lacking <= 0:
            return basis[:, :width]
        return np.hstack([basis, self.sketch(lacking, seed, width)])


def identifiable_rank(data: Measurements) -> int:
    """The largest r for which r (m + n - r), a matrix's degrees of freedom, is at most p."""
    size = sum(data.shape)
    return max(1, int((size - max(size * size - 4 * data.count, 0) ** 0.5) / 2))
