"""Alternating least squares on the low-rank parametrisation, with continuation."""

from dataclasses import replace

from bigrank.factorize.als_exact import AlsState, ReweightedSweeps, Weights
from bigrank.factorize.als_stages import InterpolatingStages, RegularisedStages, Stages
from bigrank.factorize.ridge import ridge_sweep
from bigrank.factorize.sweep import normal_equations
from bigrank.linalg import Factored
from bigrank.solver.base import Solution, identifiable_rank
from bigrank.solver.continuation import NOISY_FACTOR, Continuation


class Als(Continuation[AlsState]):
    """Minimise |b - A(L R^H)|^2 / 2 + mu (|L|^2 + |R|^2) / 2, over L and then over R.

    With enough columns this has the optimum of the nuclear-norm regularisation (Recht, Fazel and
    Parrilo). To match b exactly, the columns are reweighted so that it is mu e sum(log(1 + s / e)),
    with e in proportion to mu. A component then enters when the residual has a singular value above
    mu, and is hardly shrunk once it is in. So the rank grows step by step as mu falls.

    A sweep costs O(p r^2 + (m + n) r^3), in one pass over the entries, or three if exact.
    """

    max_iter = 3000
    copies = 8
    summed = staticmethod(normal_equations)

    def at(self, X: Factored, mu: float, floor: float, most: int) -> AlsState:
        return AlsState(X=X, error=self.data.error(X), mu=mu, floor=floor, most=most)

    def start(self) -> AlsState:
        most, exact = self.widest(), self.settings.exact
        first = min(most, 8 if exact else identifiable_rank(self.data))
        X = self.leading(self.zero(), self.settings.rank or first, 1)
        floor = self.floor(float(X.s[0]))
        mu = max(floor, float(X.s[0]) * (0.5 if exact else NOISY_FACTOR))
        return self.at(X, mu, floor, most)

    def step(self, state: AlsState) -> AlsState:
        if state.settled:
            state = state.next_stage(self._stages.factor(state))
        if self.settings.exact:
            state, new = ReweightedSweeps(self, self._weights).step(state)
        else:
            X, error = ridge_sweep(self.data, self._weights.right(state, state.X), state.mu)
            new = replace(state, X=X).stepped(error)
        return self._stages.tested(state, new)

    def solution(self, state: AlsState) -> Solution:
        return Solution(state.X.truncate(self._weights.active(state)), mu=state.mu)

    @property
    def _weights(self) -> Weights:
        return Weights(self)

    @property
    def _stages(self) -> Stages:
        return (InterpolatingStages if self.interpolating else RegularisedStages)(self)
