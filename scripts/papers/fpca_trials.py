"""Seeded trials of exact completion, for the FPCA paper's experiments."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

import bigrank
from papers.common import low_rank, observe, quietly, relative_error

# The paper counts a matrix as recovered below this relative error.
RECOVERED = 1e-3
# `fpca` stops at this relative residual, near where the paper's xtol stops it, or at this step.
FPCA = {"method": "fpca", "tol": 1e-6, "max_iter": 4000}


@dataclass(frozen=True)
class Trials:
    errors: np.ndarray
    steps: np.ndarray

    def score(self, below: float = RECOVERED) -> str:
        return f"{np.count_nonzero(self.errors < below)} of {len(self.errors)}"

    def recovered(self, statistic: Any = np.mean) -> str:
        """A statistic of the errors of the matrices that were recovered."""
        good = self.errors[self.errors < RECOVERED]
        return f"{statistic(good):.1e}" if len(good) else "-"

    @property
    def error(self) -> str:
        return f"{self.errors.mean():.1e}"

    @property
    def median_steps(self) -> int:
        return int(np.median(self.steps))


def complete(problems: Any, **options: Any) -> Trials:
    """Fit each (truth, observed) with `exact`."""
    results = []
    for truth, observed in problems:
        with quietly():
            model = bigrank.fit(observed, exact=True, **options)
        results.append((relative_error(model, truth), model.iterations, model.rank))
    print(options, *(f"{e:.0e}/{steps}/{rank}" for e, steps, rank in results), file=sys.stderr)
    errors, steps, _ = np.array(results).T
    return Trials(errors, steps)


def gaussian(n: int, rank: int, count: int, trials: int, make: Any = low_rank) -> Any:
    """n x n problems in which every row and column has at least `rank` of the `count` entries."""
    for trial in range(trials):
        rng = np.random.default_rng([n, rank, count, trial])
        truth = make(n, n, rank, rng)
        yield truth, observe(truth, count, rng, rank)
