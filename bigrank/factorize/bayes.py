"""Mean-field variational Bayes: the sweeps of `als`, with the penalty learned."""

from dataclasses import replace
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.factorize.bayes_state import BayesState, Side, centred, extended, silenced, whole
from bigrank.linalg import Factored, right_vectors
from bigrank.model import Posterior, Status
from bigrank.sampling.operator import FIXED, Regression, Sampling
from bigrank.sampling.view import table
from bigrank.solver.base import OVERSAMPLING, Settings, Solution, Solver
from bigrank.solver.measurements import Measurements
from bigrank.store import COLS, ROWS

# Below this noise variance, the expected error cancels too badly for single precision.
_SINGLE_NOISE = 1e-4
# Below this, the data is fitted to rounding.
_LEAST_NOISE = 1e-14
# New components need this many sweeps to show whether the data supports them.
_TRIAL = 5
# A fit of noisy data starts with at most this many components.
_FIRST_RANK = 20
# Levels of a component's strength: the share of its prior variance that the data explains.
_ALIVE, _STRONG = 1e-3, 0.25
# A component that fits the largest singular value of pure noise lingers at a strength of up to 0.5.
_NOISE_LEVEL = 0.6
_MOMENTUM = 0.6


class Bayes(Solver[BayesState]):
    """Fit value = a_i + b_j + u_i . v_j + noise, with a Gaussian prior learned for each component.

    Components that the data does not support shrink to nothing. A sweep costs
    O(p r^2 + (m + n) r^3) in two passes, and O((m + n) r) memory. Real entries only.
    """

    data: Sampling
    max_iter = 500
    self_tuning = True
    copies = 5

    @classmethod
    def check(cls, data: Measurements, settings: Settings) -> None:
        if not isinstance(data, Sampling) or data.dtype.kind == "c":
            raise InputError("bayes needs real entries of a matrix; use --method als")

    def __init__(self, data: Sampling, settings: Settings) -> None:
        super().__init__(data, settings)
        self._double = data if data.dtype == np.float64 else data.but(dtype=np.dtype(np.float64))

    def start(self) -> BayesState:
        rank = self.most(_FIRST_RANK)
        return self._seeded(self._blank(), rank if self.settings.exact else min(rank, _FIRST_RANK))

    def warm(self, earlier: Solution) -> BayesState:
        known = earlier.posterior
        if known is None or not known.noise:
            X = earlier.X.truncate(self.most(earlier.X.rank))
            V = X.V * np.sqrt(X.s * (X.shape[1] / X.shape[0]) ** 0.5)
            state = extended(self._blank(), np.arange(0), V, 0.1)
            return self._seeded(state, self.most(X.rank or _FIRST_RANK))
        rows, cols = (Side.of(side, self.data.dtype) for side in (known.rows, known.cols))
        error, noise = known.noise * self.data.count, known.noise
        state = BayesState(
            rows=rows, cols=cols, error=error, noise=noise, age=_TRIAL, seeded_noise=noise
        )
        most = self.most(self.settings.rank_limit)
        return state if len(state.strength) <= most else replace(state, wanted=most)

    def refit(self, best: BayesState, rank: int) -> BayesState:
        return replace(best, status=None)

    def step(self, state: BayesState) -> BayesState:
        if state.wanted is not None:
            state = self._seeded(state, state.wanted)
        rows, _ = self._update(ROWS, state.rows, state.cols.moved(state.drift), state.noise)
        cols, fit = self._update(COLS, state.cols, rows, state.noise)
        noise = max((fit.error + fit.spread) / self.data.count, _LEAST_NOISE)
        new = replace(state, rows=rows, cols=cols, noise=noise, error=fit.error, age=state.age + 1)
        return self._tested(state, replace(new, drift=_drift(state, new)))

    def _update(self, axis: int, own: Side, other: Side, noise: float) -> tuple[Side, Regression]:
        data, given = self.data, other.table
        if given.dtype != data.dtype or noise < _SINGLE_NOISE:
            data = self._double
        if given.dtype != data.dtype:
            data.engine.new_phase()
            given = table(data.dtype, given[:, : 2 * len(own.prior_mean)])
        penalty = np.minimum(noise / own.prior_variance, FIXED)
        if self.reg is not None:
            penalty[:-1] = min(max(self.reg, _LEAST_NOISE), FIXED)
        if self.settings.exact:
            penalty[-1] = FIXED
        fit = data.regress(axis, given, np.array([penalty, penalty * own.prior_mean]), noise)
        # A prior's mean acts as a bias, and an exact fit has none.
        mean = 0 * fit.mean if self.settings.exact else fit.mean
        between = np.maximum(fit.square - mean**2, 0.0)
        variance = np.maximum(between + fit.variance, 1 / FIXED)
        return Side(fit.table, mean, variance, between / variance), fit

    def _tested(self, old: BayesState, new: BayesState) -> BayesState:
        gain = (old.error - new.error) / max(new.error, 1e3 * _LEAST_NOISE * self.data.count)
        change, strength = max(gain, abs(old.noise / new.noise - 1)), new.strength
        if new.age < _TRIAL:
            return new
        if (spurious := _spurious(strength, old.strength)).any():
            return silenced(new, spurious)
        rank, more = len(strength), self._supported(strength, old.strength)
        if more > rank and change < 0.02:
            return replace(new, wanted=more)
        if change > self.tol(6e-3):
            return new
        # A component that died in the noise of the first sweeps may stand out from today's.
        if _LEAST_NOISE < new.noise < new.seeded_noise / 10 and (strength <= _ALIVE).any():
            return replace(new, wanted=rank)
        missed = self.settings.exact and new.noise > _LEAST_NOISE
        return replace(new, status=Status.STALLED if missed else Status.CONVERGED)

    def _supported(self, strength: np.ndarray, before: np.ndarray) -> int:
        """The rank worth trying next. Components that the data cannot support harm the others."""
        rank = len(strength)
        growing = (strength > np.maximum(_STRONG, 0.98 * before)).all()
        more = rank + max(rank // 2, 10)
        return min(more, self.most(more)) if growing else rank

    def _blank(self) -> BayesState:
        prior = np.zeros(1), np.full(1, 0.2), np.ones(1)
        lines = (0, self.data.shape[1])
        rows, cols = (Side(table(self.data.dtype, np.zeros((n, 2))), *prior) for n in lines)
        return BayesState(rows=rows, cols=cols, noise=0.5, error=float(self.data.count))

    def _seeded(self, state: BayesState, rank: int) -> BayesState:
        """The strongest live components, and up to `rank` new ones from the residual's SVD."""
        kept = np.argsort(-state.strength, kind="stable")[:rank]
        kept = kept[state.strength[kept] > _ALIVE]
        fitted = len(state.rows.table) > 0
        noise, V = state.noise if fitted else 1.0, self.zero().V
        if rank > len(kept):
            data = self._double if state.cols.table.dtype == np.float64 else self.data
            X = whole(state) if fitted else self.zero()
            count = rank - len(kept)
            sketch = Solver(data, self.settings).sketch(count + OVERSAMPLING)
            s, V = right_vectors(data.residual(X), sketch)
            V = V[:, :count] * (0.3 * len(V) ** 0.5 * noise**0.25 * s[:count] / (s[0] or 1))
        return replace(extended(state, kept, V, 0.1 * noise**0.5), seeded_noise=noise)

    def solution(self, state: BayesState) -> Solution:
        """With the priors' means moved into the biases, an unknown line is all zeros."""
        if not len(state.rows.table):
            return Solution(self.zero())
        rows, cols, alive = state.rows.beliefs(), state.cols.beliefs(), state.strength > _ALIVE
        left, row_bias = centred(rows, cols, alive)
        right, col_bias = centred(cols, rows, alive)
        u, v = rows.prior_mean, cols.prior_mean
        mean = float(u[-1] + v[-1] + u[:-1] @ v[:-1])
        posterior = Posterior(0.0, 1.0, state.noise, rows, cols)
        biases = None if self.settings.exact else (row_bias, col_bias)
        return Solution(Factored.product(left, right).svd(), mean, biases, posterior)

    def notes(self, state: BayesState) -> dict[str, Any]:
        return {
            "train_rmse": self.rmse(state.error),
            "rank": int(np.count_nonzero(state.strength > _ALIVE)),
            "noise": state.noise**0.5 * self.data.scale,
        }


def _drift(old: BayesState, new: BayesState) -> np.ndarray | None:
    """Momentum, once sweeps gain little. It would only shake components that are barely known."""
    if new.age < 2 or not 0.9 * old.error < new.error < old.error:
        return None
    rank = len(new.strength)
    drift = new.cols.table[:, :rank] - old.cols.table[:, :rank]
    drift *= (_MOMENTUM * (new.strength > _STRONG)).astype(drift.dtype)
    return drift


def _spurious(strength: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Fading components that a wide gap parts from well-known ones. Alone, they die slowly."""
    ordered = np.sort(strength)[::-1]
    odds = ordered / np.maximum(1 - ordered, 1e-12)
    gaps = (odds[:-1] > np.maximum(1, 5 * odds[1:])) & (ordered[1:] < _NOISE_LEVEL)
    below = (strength > _ALIVE) & (strength <= ordered[1:][gaps].max(initial=0))
    return below & (strength < before)[below].all()
