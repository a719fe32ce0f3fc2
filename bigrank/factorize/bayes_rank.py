"""When a `bayes` fit adds components, prunes them, and stops."""

from dataclasses import replace

import numpy as np

from bigrank.factorize.bayes_state import ACTIVE, LEAST_NOISE, STRONG, BayesState, pruned
from bigrank.model import Status
from bigrank.solver.base import Solver

# New components need this many sweeps to show whether the data supports them.
TRIAL_SWEEPS = 5
# A robust fit's weights absorb most of a change in its errors, so it must look closer.
_TOLERANCE, _ROBUST_TOLERANCE = 6e-3, 1e-3
# A component that fits the largest singular value of pure noise lingers at a relevance up to 0.5.
_NOISE_LEVEL = 0.6


def tolerance(solver: Solver) -> float:
    return solver.tol(_ROBUST_TOLERANCE if solver.settings.robust else _TOLERANCE)


def tested(solver: Solver, old: BayesState, new: BayesState) -> BayesState:
    """`new`, with its status or with what the next step is to do first."""
    gain = (old.error - new.error) / max(new.error, 1e3 * LEAST_NOISE * solver.data.count)
    change, relevance = max(gain, abs(old.noise / new.noise - 1)), new.relevance
    if new.age < TRIAL_SWEEPS:
        return new
    if (spurious := _spurious(relevance, old.relevance)).any():
        return pruned(new, spurious)
    rank, more = len(relevance), _supported(solver, relevance, old.relevance)
    if new.grows and more > rank and change < 0.02:
        return replace(new, wanted=more)
    if change > tolerance(solver):
        return new
    # A component that died in the noise of the first sweeps may stand out from today's.
    if LEAST_NOISE < new.noise < new.seeded_noise / 10 and (relevance <= ACTIVE).any():
        return replace(new, wanted=rank)
    missed = solver.settings.exact and new.noise > LEAST_NOISE
    return replace(new, status=Status.STALLED if missed else Status.CONVERGED)


def _supported(solver: Solver, relevance: np.ndarray, before: np.ndarray) -> int:
    """The rank worth trying next. Components that the data cannot support harm the others."""
    rank = len(relevance)
    growing = (relevance > np.maximum(STRONG, 0.98 * before)).all()
    more = rank + max(rank // 2, 10)
    return min(more, solver.most(more)) if growing else rank


def _spurious(relevance: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Fading components that a wide gap parts from well-known ones. Alone, they die slowly."""
    ordered = np.sort(relevance)[::-1]
    odds = ordered / np.maximum(1 - ordered, 1e-12)
    gaps = (odds[:-1] > np.maximum(1, 5 * odds[1:])) & (ordered[1:] < _NOISE_LEVEL)
    below = (relevance > ACTIVE) & (relevance <= ordered[1:][gaps].max(initial=0))
    return below & (relevance < before)[below].all()
