"""Rank-one matching pursuit and its orthogonal form: Remark 2.3 of the ADMiRA paper."""

from dataclasses import replace

from bigrank.linalg import Factored
from bigrank.model import Status
from bigrank.solver.base import Solution, identifiable_rank
from bigrank.solver.early import EarlyState, EarlyStopping
from bigrank.spectral.atoms import correlations, least_squares, with_atoms

_POWER_STEPS = 2
# The fit ends when a step takes less than this share off the squared error.
_STALL = 1e-4
# In a search for the rank, it goes up when a step takes off less than this share.
_SLOW = 1e-3


class Pursuit(EarlyStopping[EarlyState]):
    """Lower |b - A(X)| by one atom a step: the leading singular pair of A*(b - A(X)).

    The plain form fits the new atom's coefficient, and the orthogonal form refits all k. Once the
    atoms outnumber the rank, X is cut back to its best approximation of that rank, and goes on.
    An exact fit with no rank starts at 1, and takes the next rank whenever it stalls: left to
    grow, the atoms would match the values long before they found the matrix.
    A step costs O(p k) in seven passes, or O(p k^2) in six if orthogonal.
    """

    options = {"variant": ("orthogonal", "plain")}  # noqa: RUF012
    max_iter = 5000
    copies = 6

    def start(self) -> EarlyState:
        most = 1 if self._searching else self.widest()
        return EarlyState(X=self.zero(), error=self.data.squared_norm, most=most)

    def step(self, state: EarlyState) -> EarlyState:
        atom = self.leading(state.X, 1, _POWER_STEPS, state.steps)
        if self.option("variant") == "plain":
            X = state.X + self._fitted(state.X, atom)
        else:
            X = least_squares(self.data, with_atoms(state.X, atom))
        if X.rank > state.most:
            X = X.svd().truncate(state.most)
        new = replace(state, X=X, error=self.data.error(X), steps=state.steps + 1)
        if self.finished(new, 1e-4):
            return replace(new, status=Status.CONVERGED)
        better = new if new.error < state.error else replace(state, steps=new.steps)
        may_grow = self._searching and state.most < self.most(identifiable_rank(self.data))
        if new.error < (1 - (_SLOW if may_grow else _STALL)) * state.error:
            return new
        if may_grow:
            return replace(better, most=state.most + 1)
        status = Status.STALLED if self.settings.exact else Status.CONVERGED
        return replace(new if new.error < state.error else state, status=status)

    @property
    def _searching(self) -> bool:
        return self.settings.exact and self.settings.rank is None

    def solution(self, state: EarlyState) -> Solution:
        return Solution(state.X.svd())

    def _fitted(self, X: Factored, atom: Factored) -> Factored:
        """The multiple of `atom` that best explains b - A(X)."""
        squared_norm = self.data.error(Factored.product(atom.U, atom.V), 0.0)
        return replace(atom, s=correlations(self.data, X, atom, 1.0) / (squared_norm or 1.0))
