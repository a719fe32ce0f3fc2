"""The low-rank method of multipliers (Recht, Fazel and Parrilo, "Low-rank parametrization")."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.linalg import Factored
from bigrank.linalg.lanczos import lanczos_svd
from bigrank.model import Status
from bigrank.operators.measurements import Measurements, Vector
from bigrank.solvers.base import OVERSAMPLING, Settings, Solution
from bigrank.solvers.continuation import NOISY_RANK
from bigrank.solvers.early import EarlyState, EarlyStopping, require_stop
from bigrank.store import COLS, ROWS

_SWEEPS = 2
_PERIOD = 10
_PROGRESS = 0.25
_FACTOR = 0.5
_FIRST = 0.5
_LEAST = 1e-4
_SPARE = 4
_TOL = 1e-7


@dataclass(frozen=True, kw_only=True, eq=False)
class MultipliersState(EarlyState):
    # The multipliers are y = share * vector. 1 / sigma is `penalty`.
    vector: Vector
    share: float
    penalty: float
    first: float
    mark: float


class Multipliers(EarlyStopping[MultipliersState]):
    """Minimise (|L|^2 + |R|^2) / 2 subject to A(L R^H) = b."""

    max_iter = 3000
    copies = 8

    @classmethod
    def check(cls, data: Measurements, settings: Settings) -> None:
        require_stop(settings)

    def start(self) -> MultipliersState:
        most = self.most(min(self.data.shape) if self.settings.exact else NOISY_RANK)
        top = self.leading(self.zero(), min(most, OVERSAMPLING), 1)
        penalty, error = _FIRST * float(top.s[0]), self.data.energy
        return MultipliersState(
            X=top, error=error, most=most, vector=self.data.misfit(self.zero()), share=0.0,
            penalty=penalty, first=penalty, mark=error, status=None if penalty else Status.STALLED,
        )  # fmt: skip

    def step(self, state: MultipliersState) -> MultipliersState:
        shifted = self.data.mixed(1.0, state.vector, state.share * state.penalty)
        X, floor = self._columns(state), self._floor(state)
        for _ in range(_SWEEPS):
            left = shifted.solve(ROWS, X.V * np.sqrt(np.maximum(X.s, floor)), state.penalty)
            X = Factored.product(left, shifted.solve(COLS, left, state.penalty)).svd()
        new = replace(state, X=X, error=self.data.error(X), steps=state.steps + 1)
        return self._tested(replace(new, vector=shifted.misfit(X), share=1 / state.penalty))

    def solution(self, state: MultipliersState) -> Solution:
        return Solution(state.X.truncate(self._alive(state)))

    def details(self, state: MultipliersState) -> dict[str, Any]:
        X = self.solution(state).X
        notes = {**self.notes(state), "train_rmse": self.rmse(self.data.error(X))}
        if not state.share or not X.rank:
            return notes
        y = self.data.mixed(0.0, state.vector, state.share)
        certificate = float(lanczos_svd(y.residual(self.zero()), self.sketch(1)).s[0])
        if not certificate:
            return notes
        # Re <y, b> by polarisation, with both at one length so that little cancels.
        t = (self.data.energy / y.energy) ** 0.5
        plus, minus = (self.data.mixed(1.0, state.vector, s * state.share).energy for s in (t, -t))
        bound = (plus - minus) / (4 * t) / certificate
        return {**notes, "certificate": certificate, "duality_gap": 1 - bound / float(X.s.sum())}

    def _floor(self, state: MultipliersState) -> float:
        return min(state.penalty, state.error**0.5) / 100

    def _alive(self, state: MultipliersState) -> int:
        return int(np.count_nonzero(state.X.s > 2 * self._floor(state))) if state.steps else 0

    def _columns(self, state: MultipliersState) -> Factored:
        X, alive = state.X, self._alive(state)
        width = min(state.most, alive + _SPARE + alive // 4)
        if width <= X.rank or not state.steps:
            return X.truncate(min(state.most, width + _SPARE))
        sketch = np.hstack([X.V, self.sketch(width - X.rank, state.steps)])
        V = np.linalg.qr(sketch)[0]
        return Factored(X.U, np.pad(X.s, (0, width - X.rank)), V)

    def _tested(self, state: MultipliersState) -> MultipliersState:
        if self.finished(state, max(_TOL, 100 * float(np.finfo(self.data.dtype).eps))):
            return replace(state, status=Status.CONVERGED)
        if state.steps % _PERIOD:
            return state
        if state.error < _PROGRESS * state.mark:
            return replace(state, mark=state.error)
        if state.penalty < _LEAST * state.first:
            return replace(state, status=Status.STALLED)
        return replace(state, penalty=_FACTOR * state.penalty, mark=state.error)
