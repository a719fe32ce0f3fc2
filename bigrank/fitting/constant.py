"""What every method comes to when b is zero, as it is for constant data less its mean."""

import numpy as np

from bigrank.model import Posterior, SidePosterior, Status
from bigrank.solver.base import Solution, Solver, State


class Constant(Solver[State]):
    """X = 0, in no steps, and for `bayes` with no doubt."""

    def start(self) -> State:
        return State(error=0.0, status=Status.CONVERGED)

    def warm(self, earlier: Solution) -> State:
        return self.start()

    def solution(self, state: State) -> Solution:
        if self.settings.method != "bayes":
            return Solution(self.zero())
        rows, cols = (np.zeros((lines, 1)) for lines in self.data.shape)
        sure = (SidePosterior(side, side, side[0], side[0]) for side in (rows, cols))
        return Solution(self.zero(), posterior=Posterior(0.0, 1.0, 0.0, *sure))
