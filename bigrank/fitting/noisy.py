"""Any method on noisy entries: biases, a choice on held-out entries, and a finish on all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.factorize.biases import fit_biases
from bigrank.linalg import Factored
from bigrank.model import Status
from bigrank.sampling.operator import Sampling
from bigrank.solver.base import Settings, Solution, Solver, State

# By default a tenth of the entries is held out, and no more than about this many.
_MOST_HELD = 1_000_000
# The search ends after this many points of the path that are no better than the best by `_GAIN`.
_PATIENCE = 3
_GAIN = 1e-4


@dataclass(frozen=True, kw_only=True, eq=False)
class NoisyState(State):
    inner: State
    biases: tuple[Any, np.ndarray] | None
    selecting: bool
    # The best point so far, its held-out RMSE, the latest one's, and the points since the best.
    best: State | None = None
    best_score: float | None = None
    score: float | None = None
    misses: int = 0
    # What `Validated` has found.
    verdict: Any = None
    # Whether it goes on from an earlier model, and that model's noise variance if it has one.
    warm: bool = False
    earlier_noise: float | None = None


def split(data: Sampling, fraction: float, seed: int) -> tuple[Sampling, Sampling]:
    """Of a few entries, a draw may hold out none or all: then draw again, nearer half."""
    while True:
        kept, held = data.split(fraction, seed)
        if 0 < held.count < data.count:
            return kept, held
        fraction, seed = (3 * fraction + 0.5) / 4, seed + 1


class Noisy(Solver[NoisyState]):
    """Runs `method` on the values less their biases.

    The method first follows its path (of falling penalties, or growing ranks) without the held-out
    entries, until those stop gaining. It then finishes on all entries from the best point.
    """

    data: Sampling

    def __init__(self, method: type[Solver], data: Sampling, settings: Settings) -> None:
        super().__init__(data, settings)
        self.method = method
        self.max_iter = method.max_iter  # type: ignore[misc]
        self._phases: dict[bool, tuple[Solver, Sampling | None]] = {}

    def start(self) -> NoisyState:
        selecting = self._fraction() > 0
        biases = self._biases(self._split()[0] if selecting else self.data, self.zero())
        inner = self._phase(selecting, biases)[0].start()
        state = NoisyState(error=inner.error, inner=inner, biases=biases, selecting=selecting)
        if not selecting:
            return replace(state, status=inner.status)
        return self._scored(state) if inner.settled or inner.status else state

    def warm(self, earlier: Solution) -> NoisyState:
        biases = self._biases(self.data, earlier.X)
        inner = self._phase(False, biases)[0].warm(earlier)
        return NoisyState(error=inner.error, inner=inner, biases=biases, selecting=False, warm=True)

    def step(self, state: NoisyState) -> NoisyState:
        if state.selecting and (state.inner.status or state.misses >= _PATIENCE):
            state = self._refit(state)
        inner = state.inner
        if inner.status is None:
            inner = self._phase(state.selecting, state.biases)[0].step(inner)
        state = replace(state, inner=inner, error=inner.error, score=None)
        if not state.selecting:
            return replace(state, status=inner.status)
        return self._scored(state) if inner.settled or inner.status else state

    def solution(self, state: NoisyState) -> Solution:
        inner = state.inner
        if state.status == Status.DIVERGED and state.best is not None:
            inner = state.best
        solution = self._phase(state.selecting, state.biases)[0].solution(inner)
        return replace(solution, biases=state.biases) if state.biases else solution

    def notes(self, state: NoisyState) -> dict[str, Any]:
        notes = self._phase(state.selecting, state.biases)[0].notes(state.inner)
        score = {} if state.score is None else {"holdout_rmse": state.score}
        return {"phase": "select" if state.selecting else "fit", **notes, **score}

    def details(self, state: NoisyState) -> dict[str, Any]:
        details = self._phase(state.selecting, state.biases)[0].details(state.inner)
        return (
            details if state.best_score is None else {**details, "holdout_rmse": state.best_score}
        )

    def _fraction(self) -> float:
        if self.settings.holdout is not None:
            return self.settings.holdout
        if not self.method.needs_validation(self.settings):
            return 0.0
        return min(0.1, _MOST_HELD / self.data.count)

    def _split(self) -> tuple[Sampling, Sampling]:
        return split(self.data, self._fraction(), self.settings.seed)

    def _biases(self, data: Sampling, X: Factored) -> tuple[Any, np.ndarray] | None:
        if self.method.self_tuning:
            return None
        return fit_biases(data, X)

    def _phase(self, selecting: bool, biases: Any) -> tuple[Solver, Sampling | None]:
        """The method on this phase's entries, and the held-out ones."""
        if selecting not in self._phases:
            parts = self._split() if selecting else (self.data,)
            kept, *held = (part.less_biases(biases) for part in parts)
            self._phases[selecting] = self.method(kept, self.settings), held[0] if held else None
        return self._phases[selecting]

    def _score(self, state: NoisyState, X: Factored) -> float:
        held = self._phase(True, state.biases)[1]
        assert held is not None
        return (held.error(X) / held.count) ** 0.5 * held.scale

    def _scored(self, state: NoisyState) -> NoisyState:
        solver = self._phase(True, state.biases)[0]
        score = self._score(state, solver.solution(state.inner).whole())
        if state.best_score is None or score < state.best_score * (1 - _GAIN):
            return replace(state, best=state.inner, best_score=score, score=score, misses=0)
        # A method that tunes itself is only watched: it runs to its own end.
        return replace(state, score=score, misses=state.misses + (not self.method.self_tuning))

    def _refit(self, state: NoisyState) -> NoisyState:
        assert state.best is not None
        X = self._phase(True, state.biases)[0].solution(state.best).X
        rank, score = X.rank, state.best_score
        if not self.method.self_tuning and self.settings.reg is None:
            # Trailing components may fit nothing but noise.
            for fewer in range(X.rank - 1, -1, -1 - X.rank // 32):
                if (trial := self._score(state, X.truncate(fewer))) <= (score or 0.0):
                    rank, score = fewer, trial
        # The first biases took in the means of X over each line's entries.
        biases = self._biases(self.data, X.truncate(rank))
        inner = self._phase(False, biases)[0].refit(state.best, rank)
        return NoisyState(
            error=inner.error, inner=inner, biases=biases, selecting=False, best_score=score
        )
