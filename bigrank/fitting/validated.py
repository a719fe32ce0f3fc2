"""`bayes` on noisy entries: scored on held-out ones beside biases alone, then finished on all."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bigrank.factorize.bayes import Bayes
from bigrank.factorize.bayes_rank import tolerance
from bigrank.factorize.bayes_state import BayesState
from bigrank.factorize.misfit import Errors
from bigrank.fitting.noisy import NoisyState, split
from bigrank.fitting.tails import doubts, has_long_tail
from bigrank.fitting.verdict import Judge, Verdict
from bigrank.sampling.operator import Sampling
from bigrank.solver.base import Settings, Solution, Solver

# By default a tenth of the entries is held out, up to about so many. With fewer than the least, a
# score would be mostly chance, and those entries are worth more in the fit, unless it is at risk.
_MOST_HELD, _LEAST_HELD = 50_000, 30
# The held-out entries join the rest once a sweep changes the fit by less than so many times the
# tolerance, and lowers their RMSE by less than a share of it. Noise levels make the first
# test erratic, so a fit with those has the lower share.
_NEARLY, _GAIN, _GAIN_WITH_LEVELS = 2.5, 0.5, 0.08
# A fit that is behind biases alone is given up after so many sweeps that gain nothing.
_PATIENCE = 5
# A warm start has forgotten the held-out entries once a sweep raises their RMSE by less than so
# many times the tolerance. It may still recall this share of all that the RMSE rose by.
_FORGETTING, _RECALLED = 0.5, 0.1
# If its noise variance moves by this share, the entries may hold other components than before.
_NOISE_CHANGE = 0.1


class Validated(Solver[NoisyState]):
    """A fit that does not beat biases alone on the held-out entries is replaced by those."""

    data: Sampling
    max_iter = Bayes.max_iter

    def __init__(
        self, data: Sampling, settings: Settings, features: tuple[Any, Any], inspect: bool
    ) -> None:
        """With `inspect`, it warns of values and residuals that it does not suit."""
        super().__init__(data, settings)
        self._inspect = inspect
        self._whole = Bayes(data, settings, features)

    def start(self) -> NoisyState:
        selecting = self._fraction > 0
        inner = (self._training if selecting else self._whole).start()
        return NoisyState(error=inner.error, inner=inner, biases=None, selecting=selecting)

    def warm(self, earlier: Solution) -> NoisyState:
        """The earlier model has seen most of the held-out entries, so its first scores are too low.

        Sweeps on the other entries forget them, but not a few values that are far above the rest.
        """
        if has_long_tail(self.data) and not self._whole.parts.robust:
            return self._restarted("a few of the values are far above the rest")
        featured = any(side is not None for side in self._whole.design.given)
        verdict = None if featured else Verdict.of(earlier.details)
        selecting = self._fraction > 0 and verdict is None
        inner = (self._training if selecting else self._whole).warm(earlier)
        state = NoisyState(error=inner.error, inner=inner, biases=None, selecting=selecting)
        noise = None if inner.rows is None else inner.noise
        return replace(state, verdict=verdict, warm=True, earlier_noise=noise)

    def step(self, state: NoisyState) -> NoisyState:
        if state.selecting and self._is_settled(state):
            state = self._on_all(state)
        if state.selecting:
            return self._scored(state)
        inner = self._solver(state).step(_inner(state))
        state = replace(state, inner=inner, error=inner.error, status=inner.status, score=None)
        if state.status and (why := self._why_not_warm(state)):
            return self.step(self._restarted(why))
        return state

    def _scored(self, state: NoisyState) -> NoisyState:
        """The score is of the rows and the columns that they follow from, in the same pass."""
        found: list[Callable[[], Errors]] = []

        def watch(rows: Any, cols: np.ndarray) -> None:
            found.append(self._judge.later_errors(rows, cols))

        inner = self._training.step(replace(_inner(state), status=None), watch)
        verdict = self._judge.verdict(found[0]())
        if self.settings.rank == 0:
            verdict = replace(verdict, behind=False)
        gain = _GAIN_WITH_LEVELS if self._whole.parts.has_levels else _GAIN
        gained = verdict.rmse < (state.best_score or np.inf) * (1 - gain * tolerance(self))
        if state.warm:
            change = verdict.rmse / (state.score or np.inf) - 1
            gained = not -gain <= change / tolerance(self) <= _FORGETTING
        return replace(
            state,
            inner=inner,
            error=inner.error,
            verdict=verdict,
            score=verdict.rmse,
            best_score=min(verdict.rmse, state.best_score or np.inf),
            misses=0 if gained else state.misses + 1,
        )

    def _is_settled(self, state: NoisyState) -> bool:
        if state.verdict is None:
            return False
        hopeless = self._falls_back(state) and state.misses >= _PATIENCE
        return hopeless or (state.inner.status is not None and state.misses > 0)

    def _why_not_warm(self, state: NoisyState) -> str | None:
        if not state.warm or self.settings.rank == 0:
            return None
        verdict, noise = state.verdict, _inner(state).noise
        if verdict is not None:
            recalled = _RECALLED * (verdict.rmse - (state.best_score or verdict.rmse))
            if verdict.behind or verdict.rmse + recalled > verdict.bias_rmse:
                return "the warm start was not clearly better than biases alone"
        if abs(np.log(noise / (state.earlier_noise or noise))) > _NOISE_CHANGE:
            return "the noise is not that of the earlier model"
        return None

    def _restarted(self, why: str) -> NoisyState:
        logging.getLogger("bigrank").info("The fit starts afresh, because %s.", why)
        return self.start()

    def _on_all(self, state: NoisyState) -> NoisyState:
        self.data.engine.new_phase(afresh=True)
        if self._falls_back(state):
            inner = self._biases_alone.start()
        elif self.settings.rank == 0:
            # Afresh, as for a fit that falls back on biases, so that the two agree.
            inner = self._whole.start()
        else:
            inner = self._whole.refit(_inner(state), 0)
            inner = replace(inner, error=inner.error * self.data.count / self._judge.kept.count)
        for name in ("_training", "_judge"):
            vars(self).pop(name, None)
        return replace(state, inner=inner, selecting=False)

    def _falls_back(self, state: NoisyState) -> bool:
        """Not where the user has asked for a regularisation, or for non-negative factors."""
        asked = self.settings.reg is not None or self._whole.parts.nonnegative
        return state.verdict is not None and state.verdict.behind and not asked

    def _solver(self, state: NoisyState) -> Bayes:
        if state.selecting:
            return self._training
        return self._biases_alone if self._falls_back(state) else self._whole

    def solution(self, state: NoisyState) -> Solution:
        if state.selecting and state.verdict is not None:
            # The steps ran out. That is no verdict on the factors, and no entry is to be left out.
            if state.warm and not self._is_settled(state):
                state = replace(state, verdict=None)
            elif not (self._is_settled(state) or has_long_tail(self.data)):
                state = replace(state, verdict=replace(state.verdict, behind=False))
            state = self._on_all(state)
            state = replace(state, inner=self._solver(state).step(_inner(state)))
        solver = self._solver(state)
        solution = solver.solution(_inner(state))
        details = {**solver.details(_inner(state)), **solution.details}
        kind = details.get("residual_tails", 0.0), solver.parts.robust, solver.parts.nonnegative
        warnings = tuple(doubts(self.data, *kind)) if self._inspect else ()
        if (verdict := state.verdict) is None:
            return replace(solution, details=details, warnings=warnings)
        details |= {
            "holdout_rmse": verdict.bias_rmse if self._falls_back(state) else verdict.rmse,
            "holdout_bias_rmse": verdict.bias_rmse,
            "holdout_entries": verdict.entries,
        }
        if verdict.behind:
            warnings += (
                f"its factors did not beat biases alone: on {verdict.entries:,} held-out entries "
                f"the RMSE was {verdict.rmse:.4g} with them and {verdict.bias_rmse:.4g} without"
                + ", which may be chance" * (verdict.rmse < verdict.bias_rmse)
                + ", so the model has only biases" * self._falls_back(state),
            )
        return replace(solution, details=details, warnings=warnings)

    def notes(self, state: NoisyState) -> dict[str, Any]:
        score = {} if state.score is None else {"holdout_rmse": state.score}
        phase = "select" if state.selecting else "fit"
        return {"phase": phase, **self._solver(state).notes(_inner(state)), **score}

    def details(self, state: NoisyState) -> dict[str, Any]:
        """They are those of the solution, which may be of a later step."""
        return {}

    @property
    def _fraction(self) -> float:
        if self.settings.holdout is not None:
            return self.settings.holdout
        held = min(self.data.count / 10, _MOST_HELD)
        return held / self.data.count if held >= _LEAST_HELD or has_long_tail(self.data) else 0.0

    @cached_property
    def _judge(self) -> Judge:
        kept, held = split(self.data, self._fraction, self.settings.seed)
        return Judge(kept, held, self._whole.parts.robust)

    @cached_property
    def _training(self) -> Bayes:
        settings = replace(self.settings, tol=_NEARLY * tolerance(self))
        return Bayes(self._judge.kept, settings, self._whole.design.given)

    @cached_property
    def _biases_alone(self) -> Bayes:
        return Bayes(self.data, replace(self.settings, rank=0))


def _inner(state: NoisyState) -> BayesState:
    assert isinstance(state.inner, BayesState)
    return state.inner
