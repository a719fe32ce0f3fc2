"""Mean-field variational Bayes: the sweeps of `als`, with the penalty learned."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.linalg import Factored
from bigrank.model import Beliefs, Posterior, Status
from bigrank.operators.blocks import table
from bigrank.operators.measurements import Measurements
from bigrank.operators.sampling import FIXED, Regression, Sampling
from bigrank.solvers.base import Settings, Solution, Solver, State
from bigrank.store import COLS, ROWS

# Below this noise variance, the expected error cancels too badly for single precision.
_SINGLE_NOISE = 1e-4
# Below this, the data is fitted to rounding.
_LEAST_NOISE = 1e-14
# Without --rank, the fit starts with this many components, and doubles them while all are used.
_FIRST_RANK = 20
# A component is alive while the data explains this share of its prior variance.
_ALIVE = 1e-3


@dataclass(frozen=True, eq=False)
class Side:
    """A table of (factors, bias, variances of both) for each line, and their Gaussian prior."""

    table: np.ndarray
    prior_mean: np.ndarray
    prior_variance: np.ndarray
    # The share of each prior variance that lies between the lines' means.
    explained: np.ndarray

    def beliefs(self) -> Beliefs:
        d = len(self.prior_mean)
        mean, variance = self.table[:, :d], self.table[:, d : 2 * d]
        return Beliefs(mean, variance, self.prior_mean, self.prior_variance)


@dataclass(frozen=True, kw_only=True, eq=False)
class BayesState(State):
    rows: Side
    cols: Side
    noise: float
    sweeps: int = 0

    @property
    def rank(self) -> int:
        return len(self.rows.prior_mean) - 1

    @property
    def alive(self) -> np.ndarray:
        return np.maximum(self.rows.explained, self.cols.explained)[:-1] > _ALIVE


class Bayes(Solver[BayesState]):
    """Fit value = a_i + b_j + u_i . v_j + noise, with a Gaussian prior learned for each component.

    Components that the data does not support shrink to nothing. A sweep costs
    O(p r^2 + (m + n) r^3) in two passes, and O((m + n) r) memory. Real entries only.
    """

    data: Sampling
    max_iter = 200
    self_tuning = True
    copies = 4

    @classmethod
    def check(cls, data: Measurements, settings: Settings) -> None:
        if not isinstance(data, Sampling) or data.dtype.kind == "c":
            raise InputError("bayes needs real entries of a matrix; use --method als")

    def __init__(self, data: Sampling, settings: Settings) -> None:
        super().__init__(data, settings)
        self._double = data if data.dtype == np.float64 else data.but(dtype=np.dtype(np.float64))

    def start(self) -> BayesState:
        rank, V = self.most(_FIRST_RANK), self.zero().V
        if rank:
            top = self.leading(self.zero(), rank, 1)
            V = top.V * (0.3 * len(top.V) ** 0.5 * top.s / top.s[0])
        prior = np.zeros(rank + 1), np.array([0.1] * rank + [0.2]), np.ones(rank + 1)
        cols = Side(table(self.data.dtype, V, np.zeros((len(V), rank + 2), V.dtype)), *prior)
        rows = Side(cols.table[:0].copy(), *prior)
        return BayesState(rows=rows, cols=cols, noise=0.5, error=float(self.data.count))

    def step(self, state: BayesState) -> BayesState:
        rows, _ = self._update(ROWS, state.rows, state.cols, state.noise)
        cols, fit = self._update(COLS, state.cols, rows, state.noise)
        noise = max((fit.error + fit.spread) / self.data.count, _LEAST_NOISE)
        new = BayesState(
            rows=rows, cols=cols, noise=noise, error=fit.error, sweeps=state.sweeps + 1
        )
        still = abs(state.noise - noise) <= self.tol(1e-3) * noise
        return replace(new, status=Status.CONVERGED if still else None)

    def refit(self, best: BayesState, rank: int) -> BayesState:
        return replace(best, status=None)

    def _update(self, axis: int, own: Side, other: Side, noise: float) -> tuple[Side, Regression]:
        data, given = self.data, other.table
        if given.dtype != data.dtype or (noise < _SINGLE_NOISE and data is not self._double):
            data = self._double
            given = table(data.dtype, given[:, : 2 * len(own.prior_mean)])
        penalty = np.minimum(noise / own.prior_variance, FIXED)
        if self.reg is not None:
            penalty[:-1] = max(self.reg, _LEAST_NOISE)
        if self.settings.exact:
            penalty[-1] = FIXED
        fit = data.regress(axis, given, np.array([penalty, penalty * own.prior_mean]), noise)
        # A prior's mean acts as a bias, and an exact fit has none.
        mean = 0 * fit.mean if self.settings.exact else fit.mean
        between = np.maximum(fit.square - mean**2, 0.0)
        variance = np.maximum(between + fit.variance, 1 / FIXED)
        return Side(fit.table, mean, variance, between / variance), fit

    def solution(self, state: BayesState) -> Solution:
        """With the priors' means moved into the biases, an unknown line is all zeros."""
        if not state.sweeps:
            return Solution(self.zero())
        rows, cols, alive = state.rows.beliefs(), state.cols.beliefs(), state.alive
        posterior = Posterior(0.0, 1.0, state.noise, rows, cols)
        (left, row_bias), (right, col_bias) = (
            _centred(rows, cols, alive),
            _centred(cols, rows, alive),
        )
        u, v = rows.prior_mean, cols.prior_mean
        mean = float(u[-1] + v[-1] + u[:-1] @ v[:-1])
        return Solution(Factored.product(left, right).svd(), mean, (row_bias, col_bias), posterior)

    def notes(self, state: BayesState) -> dict[str, Any]:
        return {
            "train_rmse": self.rmse(state.error),
            "rank": int(state.alive.sum()),
            "noise": state.noise**0.5 * self.data.scale,
        }


def _centred(own: Beliefs, other: Beliefs, alive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = own.mean - own.prior_mean.astype(own.mean.dtype)
    bias = centred @ np.append(other.prior_mean[:-1], 1).astype(centred.dtype)
    return centred[:, np.flatnonzero(alive)], bias
