"""When a stage of `fpca` ends, how an exact fit finds its rank, and when the fit stops."""

from dataclasses import dataclass, replace

import numpy as np

from bigrank.model import Status
from bigrank.solver.continuation import STAGE_STEPS, Continuation, ShrinkageState
from bigrank.solver.measurements import Measurements

# The share of mu to which a stage meets the optimality condition, for each component.
_STAGE_TOL = 0.02
# On noisy data a stage also ends when so many steps take no more than this share off the objective.
_FLAT_STEPS, _FLAT_GAIN = 5, 1e-3
# The sizes at which a component comes in and goes out, as multiples of the threshold,
# and the most that the threshold can be, as a multiple of mu.
_ENTER, _LEAVE = 1.0, 1.5
_HIGHEST = 300
# In mid-stage the search looks once in so many steps, for components well over the threshold.
_LOOK, _PLAIN = 5, 1.5


@dataclass(frozen=True, kw_only=True, eq=False)
class FpcaState(ShrinkageState):
    # The paper's k_s.
    rank: int
    tau: float
    # The latest objectives of this stage.
    recent: tuple[float, ...] = ()
    # The squared error after the last round.
    mark: float = 0.0


@dataclass(frozen=True)
class RankSearch:
    data: Measurements

    def threshold(self, state: FpcaState) -> float:
        """The singular value of the residual that parts missing components from the rest.

        What the regularisation leaves in the residual falls as mu does, and a missing component
        stays. The geometric mean of mu and the top singular value comes between the two at any
        condition number. The paper's threshold, a hundredth of the top, does not.
        """
        top = max(state.mu, float(state.X.s.max(initial=0.0)) * self.data.sampling_ratio)
        return min((state.mu * top) ** 0.5, _HIGHEST * state.mu)

    def grown(self, state: FpcaState, beyond: np.ndarray, height: float) -> FpcaState:
        """With room for the components above `height` thresholds. Like ones come together."""
        room = beyond[: state.most - state.rank]
        more = np.count_nonzero(room > max(height * self.threshold(state), 0.8 * room[:1].sum()))
        if not more:
            return state
        return replace(state.next_stage(1.0), rank=state.rank + int(more), recent=())

    def pruned(self, state: FpcaState) -> FpcaState:
        """Without the components under the threshold, once that is low enough to tell."""
        least = _LEAVE * self.threshold(state) / self.data.sampling_ratio
        if least > state.X.s[:1].sum() / 4:
            return state
        X = state.X.truncate(int(np.count_nonzero(state.X.s > least)))
        return replace(state, X=X, error=self.data.error(X), rank=X.rank)


@dataclass(frozen=True)
class Stages:
    solver: Continuation

    def is_still(self, state: FpcaState, gradient: float) -> bool:
        """Whether this stage has reached its optimum."""
        solver, tol, last = self.solver, _STAGE_TOL, state.mu <= state.floor
        if not solver.settings.exact and len(state.recent) >= _FLAT_STEPS:
            # Where some lines have far more entries than others, the gradient falls very slowly.
            before = min(state.recent[: 1 - _FLAT_STEPS])
            gain = before - min(*state.recent, state.objective)
            flat = solver.tol(_FLAT_GAIN / 4) if last else _FLAT_GAIN
            if gain <= flat * before and state.objective <= before:
                return True
        if last and not solver.interpolating:
            tol = solver.tol(1e-7 if solver.settings.exact else 0.005)
        return gradient <= tol * state.mu * max(state.X.rank, 1) ** 0.5 and state.stage_steps > 1

    def tested(self, state: FpcaState, still: bool, beyond: np.ndarray) -> FpcaState:
        """`beyond` is the singular values that the rank cut off, over tau."""
        solver, search = self.solver, RankSearch(self.solver.data)
        if solver.solved(state, 1e-9):
            return replace(state, status=Status.CONVERGED)
        last = state.mu <= state.floor
        if not still and (state.stage_steps < STAGE_STEPS or (last and solver.reg)):
            calm = state.stage_steps % _LOOK == 0 and state.recent[-1] == min(state.recent)
            return search.grown(state, beyond, _PLAIN) if calm and solver.interpolating else state
        state = replace(state, settled=True)
        if solver.interpolating:
            state = search.grown(state, beyond, _ENTER)
            state = search.pruned(state) if state.settled else state
            spent = state.mu < 1e-3 * (state.error * solver.data.sampling_ratio) ** 0.5
            hopeless = state.settled and (last or (spent and state.rank == state.most))
            return replace(state, status=Status.STALLED if hopeless else None)
        ended = Status.CONVERGED if still else Status.STALLED
        return replace(state, status=ended if last else None)
