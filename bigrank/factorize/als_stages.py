"""When a stage of `als` ends, how far mu then falls, and when the fit stops."""

from dataclasses import dataclass, replace

from bigrank.factorize.als_exact import AlsState, Weights
from bigrank.model import Status
from bigrank.solver.continuation import NOISY_FACTOR, Continuation

# In an exact fit mu falls by a factor in this range, once a sweep moves X by less than `_STILL`
# of mu / sampling ratio for each component, or after `_STAGE_SWEEPS`.
_FASTEST, _SLOWEST = 0.4, 0.8
_STILL = 0.1
_STAGE_SWEEPS = 30


@dataclass(frozen=True)
class Stages:
    solver: Continuation

    def factor(self, state: AlsState) -> float:
        if not self.solver.settings.exact:
            return NOISY_FACTOR
        return min(max(self._unrest(state), _FASTEST), _SLOWEST)

    def tested(self, old: AlsState, new: AlsState) -> AlsState:
        raise NotImplementedError

    def _unrest(self, state: AlsState) -> float:
        """The last sweep's move, over the most that ends a stage."""
        active = max(Weights(self.solver).active(state), 1)
        still = _STILL * state.mu / self.solver.data.sampling_ratio * active**0.5
        return state.momentum.moved / still


class RegularisedStages(Stages):
    """The path ends at the optimum for some mu."""

    def tested(self, old: AlsState, new: AlsState) -> AlsState:
        solver, last = self.solver, new.mu <= new.floor
        if last and solver.settings.exact:
            settled = solver.at_rest(new.X, new.momentum.moved, solver.tol(1e-9))
        else:
            tol = solver.tol(1e-4) if last else 1e-3
            settled = old.objective - new.objective <= tol * new.objective
        return replace(new, settled=settled, status=Status.CONVERGED if settled and last else None)


class InterpolatingStages(Stages):
    """The path ends where A(X) = b, or where a lower mu no longer brings that nearer."""

    def tested(self, old: AlsState, new: AlsState) -> AlsState:
        if self.solver.solved(new, 1e-12):
            return replace(new, status=Status.CONVERGED)
        settled = self._unrest(new) <= 1 or new.stage_steps >= _STAGE_SWEEPS
        spent = max(new.floor, 1e-3 * (new.error * self.solver.data.sampling_ratio) ** 0.5)
        if new.mu <= spent and new.error > (1 - 1e-4) * old.error:
            return replace(new, status=Status.STALLED)
        return replace(new, settled=settled)
