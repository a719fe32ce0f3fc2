"""FPCA: fixed-point continuation with an approximate SVD (Ma, Goldfarb and Chen, section 6)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from bigrank.errors import InputError
from bigrank.linalg import Factored, Implicit, Sum, projected_svd
from bigrank.model import Status
from bigrank.solver.base import OVERSAMPLING, Settings, identifiable_rank
from bigrank.solver.continuation import STAGE_STEPS, Shrinkage, ShrinkageState
from bigrank.solver.measurements import Measurements

# Right vectors carried beyond the rank, to see the singular values that the rank cuts off.
_SPARE = 4
# A step must end below the highest of this many latest objectives.
_MEMORY = 10
# The share of mu to which a stage meets the optimality condition, for each component.
_STAGE_TOL = 0.02
# On noisy data a stage also ends when so many steps take no more than this share off the objective.
_FLAT_STEPS, _FLAT_GAIN = 5, 1e-3
# With sampled columns, a stage ends when a round of steps leaves this share of the squared error.
_ROUND, _FLAT = 50, 0.9
# The sizes at which a component comes in and goes out, as multiples of `_bar`,
# and the most that the bar can be, as a multiple of mu.
_ENTER, _LEAVE = 1.0, 1.5
_HIGHEST = 300
# A search for the rank lowers mu by this factor. In mid-stage it looks once in so many steps, for
# components that are well over the bar.
_SEARCH_FACTOR = 0.5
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


class Fpca(Shrinkage[FpcaState]):
    """Minimise |b - A(X)|^2 / 2 + mu |X|_* by X <- shrink(X + tau A*(b - A(X)), tau mu), at rank k.

    With `svd="subspace"`, the SVD is one subspace iteration from the last step's vectors, and tau
    is the Barzilai-Borwein step, since a fixed tau crawls when few entries are observed. A step
    costs O(p r) in two passes, and O((m + n) r) memory. `svd="columns"` is the paper's Linear Time
    SVD, with its fixed tau. Its sampling error falls with mu, so it serves exact fits alone.
    """

    options: ClassVar[Mapping[str, tuple[str, ...]]] = {"svd": ("subspace", "columns")}
    copies = 12

    def __init__(self, data: Measurements, settings: Settings) -> None:
        super().__init__(data, settings)
        # The residual at an X times its state's basis: one step's last pass is the next one's
        # first. It can be computed again, so it is no part of a state or a checkpoint.
        self._products: WeakKeyDictionary[Factored, np.ndarray] = WeakKeyDictionary()

    @classmethod
    def check(cls, data: Measurements, settings: Settings) -> None:
        if settings.options.get("svd") == "columns" and (settings.reg or not settings.exact):
            raise InputError(
                "sampled columns are too rough to settle at a penalty; "
                "use --exact with no --reg, or --svd subspace"
            )

    @property
    def searching(self) -> bool:
        return self.interpolating and self.settings.rank is None

    @property
    def factor(self) -> float:
        return _SEARCH_FACTOR if self.searching else super().factor

    def at(self, X: Factored, mu: float, floor: float, most: int) -> FpcaState:
        rank, tau = max(1, X.rank) if self.searching else most, 1 / self.data.lipschitz
        error = self.data.error(X)
        return FpcaState(
            X=X, error=error, mu=mu, floor=floor, most=most, basis=X.V, rank=rank, tau=tau
        )

    def step(self, state: FpcaState) -> FpcaState:
        if state.settled:
            state = replace(state.next_stage(self.factor), recent=())
        state = replace(state, recent=(*state.recent, state.objective)[-_MEMORY:])
        if self.option("svd") == "columns":
            return self._sampled_step(state)
        tau, safe = state.tau, 1 / self.data.lipschitz
        width = min(state.rank, 2 * state.X.rank + _SPARE) + self._spare(state)
        sketch = self.widened(state.basis, width, state.steps)
        product = self._products.pop(state.X, None)
        if product is None or product.shape[1] < sketch.shape[1]:
            product = self.data.residual(state.X).dot(sketch)
        while True:
            X, basis, s = self._shrunk(state, tau, sketch, product[:, : sketch.shape[1]])
            error, curvature, self._products[X] = self.data.survey(X, state.X, basis)
            new = replace(state, X=X, basis=basis).stepped(error)
            if new.objective <= max(state.recent) or tau <= safe:
                break
            tau = max(safe, tau / 4)
        moved = X.distance(state.X)
        longest = 1e3 / self.data.gain
        new = replace(new, tau=min(max(moved**2 / curvature, safe), longest) if curvature else tau)
        return self._tested(new, self._still(new, moved / tau), s[state.rank :] / tau)

    def _shrunk(
        self, state: FpcaState, tau: float, sketch: np.ndarray, product: np.ndarray
    ) -> tuple[Factored, np.ndarray, np.ndarray]:
        """The next X, with the right vectors and the singular values of Y."""
        Y = self._descent(state, tau)
        found = projected_svd(Y, Y.dot_given(sketch, product))
        return found.truncate(state.rank).shrink(tau * state.mu), found.V, found.s

    def _sampled_step(self, state: FpcaState) -> FpcaState:
        """Y is projected on the leading left vectors of some of its columns."""
        Y, tau = self._descent(state, state.tau), state.tau
        # The paper's c_s, within the memory that the rank allows.
        count = min(2 * identifiable_rank(self.data) - 2, 2 * (state.most + OVERSAMPLING))
        count = max(count, 2 * (state.rank + _SPARE))
        C = sample_columns(Y, count, self.data.dtype, self.settings.seed, state.steps).svd()
        H = C.truncate(state.rank).shrink(tau * state.mu)
        X = Factored(H.U, H.s / C.s[: H.rank], Y.rdot(H.U)).svd() if H.rank else self.zero()
        new = replace(state, X=X).stepped(self.data.error(X))
        # Every draw moves X, so a stage ends when the residual has stopped falling.
        still = new.stage_steps % _ROUND == 0 and new.error > _FLAT * state.mark
        new = replace(new, mark=new.error) if new.stage_steps % _ROUND == 0 else new
        return self._tested(new, still, C.s[state.rank :] / tau)

    def _descent(self, state: FpcaState, tau: float) -> Sum:
        return Sum(state.X, tau, self.data.residual(state.X))

    def _spare(self, state: FpcaState) -> int:
        return max(_SPARE, min(state.rank // 2, state.most - state.rank))

    def _still(self, state: FpcaState, gradient: float) -> bool:
        tol, last = _STAGE_TOL, state.mu <= state.floor
        if not self.settings.exact and len(state.recent) >= _FLAT_STEPS:
            # Where some lines have far more entries than others, the gradient falls very slowly.
            before = min(state.recent[: 1 - _FLAT_STEPS])
            gain = before - min(*state.recent, state.objective)
            if (
                gain <= (self.tol(_FLAT_GAIN / 4) if last else _FLAT_GAIN) * before
                and state.objective <= before
            ):
                return True
        if last and not self.interpolating:
            tol = self.tol(1e-7 if self.settings.exact else 0.005)
        return gradient <= tol * state.mu * max(state.X.rank, 1) ** 0.5 and state.stage_steps > 1

    def _tested(self, state: FpcaState, still: bool, beyond: np.ndarray) -> FpcaState:
        """`beyond` is the singular values that the rank cut off, over tau."""
        if self.solved(state, 1e-9):
            return replace(state, status=Status.CONVERGED)
        last = state.mu <= state.floor
        if not still and (state.stage_steps < STAGE_STEPS or (last and self.reg)):
            calm = state.stage_steps % _LOOK == 0 and state.recent[-1] == min(state.recent)
            return self._grown(state, beyond, _PLAIN) if calm and self.interpolating else state
        state = replace(state, settled=True)
        if self.interpolating:
            state = self._grown(state, beyond, _ENTER)
            state = self._pruned(state) if state.settled else state
            spent = state.mu < 1e-3 * (state.error * self.data.gain) ** 0.5
            hopeless = state.settled and (last or (spent and state.rank == state.most))
            return replace(state, status=Status.STALLED if hopeless else None)
        ended = Status.CONVERGED if still else Status.STALLED
        return replace(state, status=ended if last else None)

    def _bar(self, state: FpcaState) -> float:
        """The singular value of the residual that parts missing components from the rest.

        What the penalty leaves in the residual falls as mu does, and a missing component stays. The
        geometric mean of mu and the top singular value comes between the two at any condition
        number. The paper's bar, a hundredth of the top, does not.
        """
        top = max(state.mu, float(state.X.s.max(initial=0.0)) * self.data.gain)
        return min((state.mu * top) ** 0.5, _HIGHEST * state.mu)

    def _grown(self, state: FpcaState, beyond: np.ndarray, height: float) -> FpcaState:
        """With room for the components above `height` bars. Those of one size come together."""
        room = beyond[: state.most - state.rank]
        more = np.count_nonzero(room > max(height * self._bar(state), 0.8 * room[:1].sum()))
        if not more:
            return state
        return replace(state.next_stage(1.0), rank=state.rank + int(more), recent=())

    def _pruned(self, state: FpcaState) -> FpcaState:
        """Without the components under the bar, once that is low enough to tell."""
        least = _LEAVE * self._bar(state) / self.data.gain
        if least > state.X.s[:1].sum() / 4:
            return state
        X = state.X.truncate(int(np.count_nonzero(state.X.s > least)))
        return replace(state, X=X, error=self.data.error(X), rank=X.rank)


def sample_columns(Y: Implicit, count: int, dtype: np.dtype, *seed: int) -> Factored:
    """Columns of Y drawn with equal odds, scaled so that C C^H estimates Y Y^H."""
    n = Y.shape[1]
    drawn, times = np.unique(
        np.random.default_rng(seed).integers(n, size=count), return_counts=True
    )
    picker = np.zeros((n, len(drawn)), dtype)
    picker[drawn, np.arange(len(drawn))] = np.sqrt(times * n / count)
    return Factored.product(Y.dot(picker), np.eye(len(drawn), dtype=dtype))
