"""Alternating least squares for implicit feedback, with weights that it chooses itself."""

import logging
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bigrank.errors import InputError
from bigrank.factorize.ials_search import GUESS, Search, Trial, chance_level
from bigrank.factorize.ials_sweep import FINAL_STEPS, orthogonalised, rows_given, sweep
from bigrank.linalg import Factored, gaussian
from bigrank.linalg.qr import with_gram
from bigrank.linalg.tall import inner, multiply
from bigrank.model import Status
from bigrank.model.feedback import OPTIONS, VALIDATION_TOP, Feedback, Weights
from bigrank.sampling.confidences import Confidences, positive_values, weighted
from bigrank.sampling.operator import Sampling
from bigrank.sampling.probe import Probe
from bigrank.solver.base import TRIAL, Settings, Solution, Solver, State
from bigrank.solver.measurements import Measurements

_DEFAULT_RANK = 64
# Every trial takes so many sweeps, from one start that has had some of its own.
_START_SWEEPS, _TRIAL_SWEEPS = 2, 3
# The trials take a sample of the rows: a quarter of the entries, or so many for each column if
# that is less, but no fewer than so many entries and rows.
_PER_COLUMN, _LEAST_ENTRIES, _LEAST_ROWS = 200, 1_500_000, 1000
_MOST_TRIALS, _MOST_ON_A_SAMPLE = 24, 14
# With fewer held-out entries, a choice among the trials would be chance.
_LEAST_HELD = 50
# A component this far below the largest, or below scores of about 1, has been removed.
_NEGLIGIBLE = 1e-4

log = logging.getLogger("bigrank")


@dataclass(frozen=True, kw_only=True, eq=False)
class IalsState(State):
    """`error` is the objective. The rows follow from `cols`, which has orthogonal coordinates."""

    cols: np.ndarray
    # None until the trials have chosen them.
    weights: Weights | None
    trials: tuple[Trial, ...] = ()
    popular_ndcg: float | None = None
    # The sweeps with these weights, and the objective over what it is for factors of zero.
    sweeps: int = 0
    loss: float = 1.0


class Ials(Solver[IalsState]):
    """iALS in the form of Rendle, Krichene, Zhang and Koren (2022). See docs/implicit.md.

    A sweep costs O(p r + (m + n) r^2).
    """

    data: Sampling
    max_iter = 100
    options: ClassVar[dict[str, tuple[str, ...]]] = dict.fromkeys(OPTIONS[1:], ())
    copies = 5
    likely_rank = _DEFAULT_RANK

    @classmethod
    def check(cls, data: Measurements, settings: Settings) -> None:
        if not isinstance(data, Sampling) or data.dtype.kind == "c":
            raise InputError("--implicit needs real values")
        if data.view.store.max <= 0:
            raise InputError(
                "--implicit takes an entry with a positive value for an interaction, and there is "
                "none; to count every line, give --value-column none"
            )
        if settings.rank == 0:
            raise InputError("--implicit needs a rank of at least 1")
        if settings.options.get("unobserved_weight") == 0:
            raise InputError("--unobserved-weight must be above 0, or every score would be 1")
        if max(settings.options.get(name, 0) for name in OPTIONS[2:]) > 1:
            raise InputError(
                "--row-damping, --col-damping and --confidence-power must be at most 1"
            )

    def __init__(self, data: Sampling, settings: Settings) -> None:
        count, self._unit = positive_values(data)
        view = data.view
        if count < view.store.entries:
            rest = f"{view.store.entries - count:,}"
            log.info("Entries of 0 or less count as seen, but not as interactions: %s.", rest)
        view = Confidences(view.store, view.dtype, 0.0, 1.0, view.transposed, unit=self._unit)
        super().__init__(Sampling(data.engine, view), settings)
        (m, n), given = data.shape, {"reg": settings.reg, **settings.options}
        wanted = max(_LEAST_ENTRIES, min(view.store.entries / 4, _PER_COLUMN * n))
        self._stride = max(1, min(math.ceil(view.store.entries / wanted), m // _LEAST_ROWS))
        given = {name: value for name, value in given.items() if value is not None}
        # The entries' weights are divided by their mean, and so is that of the cells.
        self._mean_weight = data.mean_weight or 1.0
        if "unobserved_weight" in given:
            given["unobserved_weight"] /= self._mean_weight
        if view.store.min == view.store.max:
            given.setdefault("confidence_power", 0.0)
        most = _MOST_TRIALS if self._stride == 1 else _MOST_ON_A_SAMPLE
        self._search = Search((m, n), count / (m * n), given, most)
        self._weighted: tuple[Any, Sampling, float] | None = None

    def start(self) -> IalsState:
        rank, holdout = self.most(_DEFAULT_RANK), self.settings.holdout
        cols = orthogonalised(self._random(rank))
        guess = self._search.weights(GUESS)
        if not (self._search.is_needed if holdout is None else holdout):
            return IalsState(error=0.0, cols=cols, weights=guess)
        kept, probe = self._validation
        if len(probe.held) < _LEAST_HELD:
            return IalsState(error=0.0, cols=cols, weights=guess)
        for _ in range(_START_SWEEPS):
            data, weights = self._on(kept, guess)
            cols = sweep(data, cols, weights).balanced()
        return IalsState(error=0.0, cols=cols, weights=None, popular_ndcg=probe.popular_ndcg())

    def warm(self, earlier: Solution) -> IalsState:
        assert earlier.feedback is not None
        X, (weights, basis) = earlier.X, (earlier.feedback.weights, earlier.feedback.basis)
        rank = self.most(max(X.rank, _DEFAULT_RANK))
        cols = orthogonalised(multiply(X.V, basis.astype(X.V.dtype)))[:, :rank]
        cols = orthogonalised(np.hstack([cols, self._random(rank)[:, X.rank :]]))
        weights = replace(self._turned(weights), **self._search.given)
        return IalsState(error=0.0, cols=cols, weights=weights)

    def step(self, state: IalsState) -> IalsState:
        if state.weights is None:
            if (point := self._search.next_point(state.trials)) is not None:
                return self._tried(state, point)
            state = replace(state, weights=self._search.weights(self._best(state).point))
            vars(self).pop("_validation", None)
        assert state.weights is not None
        data, weights = self._on(self.data, state.weights)
        swept = sweep(data, state.cols, weights)
        loss = swept.objective / swept.weight
        done = state.sweeps > 0 and state.loss - loss <= self.tol(1e-3) * max(1 - loss, 1e-4)
        return replace(
            state,
            cols=swept.balanced(),
            error=swept.objective,
            loss=loss,
            sweeps=state.sweeps + 1,
            status=Status.CONVERGED if done else None,
        )

    def _tried(self, state: IalsState, point: tuple[int, ...]) -> IalsState:
        (kept, probe), cols = self._validation, state.cols
        data, weights = self._on(kept, self._search.weights(point))
        for _ in range(_TRIAL_SWEEPS - 1):
            cols = sweep(data, cols, weights).balanced()
        swept = sweep(data, cols, weights)
        return replace(state, trials=(*state.trials, Trial(point, probe.ndcg(*swept[:2]))))

    @cached_property
    def _validation(self) -> tuple[Sampling, Probe]:
        sample = Sampling(self.data.engine, replace(self.data.view, stride=self._stride))
        kept, held = sample.split(self.settings.holdout or 0.1, self.settings.seed)
        return kept, Probe.of(kept, held, self.settings.seed)

    def _on(self, data: Sampling, weights: Weights) -> tuple[Sampling, Weights]:
        """The weighted entries, and the user's weights as they apply to those, this way round."""
        weights = self._turned(weights)
        key = data, weights.row_damping, weights.col_damping, weights.confidence_power
        if self._weighted is None or self._weighted[0] != key:
            self._weighted = key, *weighted(data, weights)
        # Fewer rows leave more to chance.
        more = chance_level(data.shape, 1) / chance_level(self.data.shape, 1)
        _, data, scale = self._weighted
        return data, replace(weights, reg=weights.reg * more, scale=scale, unit=self._unit)

    def _turned(self, weights: Weights) -> Weights:
        return weights.transposed() if self.data.view.transposed else weights

    def _random(self, rank: int) -> np.ndarray:
        cols = gaussian(self.data.shape[1], rank, self.data.dtype, self.settings.seed)
        return cols * (0.1 / rank**0.5)

    def _best(self, state: IalsState) -> Trial:
        return self._search.best(state.trials)

    def solution(self, state: IalsState) -> Solution:
        data, weights = self._on(self.data, self._weights(state))
        sizes = np.einsum("jk,jk->k", state.cols, state.cols, dtype=float)
        cols = state.cols[:, : max(1, np.count_nonzero(sizes > _NEGLIGIBLE * sizes[0]))]
        rows = rows_given(data, cols, weights, FINAL_STEPS).factors.mean
        X = Factored.product(with_gram(rows), cols).svd()
        X = X.truncate(int(np.count_nonzero(X.s > _NEGLIGIBLE * max(X.s[0], 1))))
        basis = np.linalg.qr(inner(cols, X.V).astype(float)).R.T
        warnings = tuple(self._doubts(state, X.rank))
        return Solution(X, feedback=Feedback(weights, basis), warnings=warnings)

    def _weights(self, state: IalsState) -> Weights:
        """Those of the fit, or else of the latest trial."""
        point = state.trials[-1].point if state.trials else GUESS
        return state.weights or self._search.weights(point)

    def _options(self, state: IalsState) -> dict[str, float]:
        """The options that would give these weights."""
        weights = self._weights(state)
        cells = weights.unobserved_weight * self._mean_weight
        return replace(weights, unobserved_weight=cells).options()

    def _doubts(self, state: IalsState, rank: int) -> list[str]:
        if state.popular_ndcg is not None and state.trials:
            ndcg, popular = self._best(state).ndcg, state.popular_ndcg
            if ndcg <= 1.01 * popular:
                return [
                    "its lists are no better than the most popular columns: on held-out entries, "
                    f"NDCG@{VALIDATION_TOP} is {ndcg:.3f} against {popular:.3f}. The rows may have "
                    "too few entries each, or too little in common"
                ]
        if rank < min(2, state.cols.shape[1]):
            return [
                f"every row gets the same list: the regularisation left a rank of {rank}; "
                f"give a --reg below {self._weights(state).reg:g}"
            ]
        if "_validation" in vars(self) and state.popular_ndcg is None:
            return [
                "its lists are untested: there are too few entries to hold some out, so the "
                "weights are a guess"
            ]
        return []

    def notes(self, state: IalsState) -> dict[str, Any]:
        rank = state.cols.shape[1]
        if state.weights is not None:
            return {"rank": rank, "loss": state.loss}
        ndcg = state.trials[-1].ndcg
        return {
            "phase": TRIAL,
            "rank": rank,
            "holdout_ndcg": ndcg,
            **self._options(state),
        }

    def details(self, state: IalsState) -> dict[str, Any]:
        details = {
            "loss": state.loss,
            **self._options(state),
            "trials": len(state.trials),
        }
        if not state.trials:
            return details
        ndcg = self._best(state).ndcg
        return {**details, "holdout_ndcg": ndcg, "holdout_popular_ndcg": state.popular_ndcg}
