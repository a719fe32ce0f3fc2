"""Conjugate gradients as a row solver. It never forms a line's matrix, so the rank may be high."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bigrank.engine.threads import in_task, in_threads
from bigrank.kernels import conjugate
from bigrank.kernels.conjugate import DIRECTION, PRODUCT, RESIDUAL, X
from bigrank.kernels.tiles import new_table
from bigrank.linalg.tall import by_rows
from bigrank.sampling.entries import Entries, contiguous

# Outside a task, threads share lines in so many runs if entries times rank is above this.
_RUNS, _WORTH_THREADS = 8, 2**21


class Grams(NamedTuple):
    """What a half-sweep by conjugate gradients found."""

    # The entries' weight, and how much lower the objective is than with all the lines at zero.
    weight: float
    gain: float
    # The sum of x x' over the lines, and the same with each line's weight.
    plain: np.ndarray
    weighted: np.ndarray

    @classmethod
    def of(cls, totals: np.ndarray, rank: int) -> "Grams":
        return cls(float(totals[0]), float(totals[1]), *totals[2:].reshape(2, rank, rank))


@dataclass(frozen=True)
class ConjugateGradients:
    """For real lines with no biases, under a prior whose mean is zero.

    `terms` is what `Regression.diagonal` gives, and entries have the field "weight".
    """

    steps: int

    def summed(self, width: int) -> int:
        """The numbers of single precision that `in_rounds` sums for a line, in all."""
        return 2 * (self.steps + 1) * width

    def regress(
        self, entries: Entries, other: np.ndarray, terms: np.ndarray, start: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solved table and its totals, for lines that have all their entries here."""
        rank, offsets = terms.shape[1], entries.offsets
        solved, gains = new_table(entries.lines, rank, other.dtype), np.empty((entries.lines, 2))
        if start is not None:
            solved[:, :rank] = start
        rest = _block(entries, other)[1:]
        settings = _padded(terms, solved.shape[1]), self.steps, start is not None

        def run(first: int, stop: int) -> None:
            block = offsets[first : stop + 1], *rest
            conjugate.solve(solved[first:stop], gains[first:stop], block, *settings)

        if in_task() or offsets[-1] * rank <= _WORTH_THREADS:
            run(0, entries.lines)
        else:
            cuts = offsets.searchsorted(np.linspace(0, offsets[-1], _RUNS, endpoint=False))
            in_threads([partial(run, *ends) for ends in pairwise([*cuts, entries.lines])])
        return solved, totals_of(solved[:, :rank], gains)

    def in_rounds(
        self,
        solved: np.ndarray,
        terms: np.ndarray,
        residuals: Callable[[np.ndarray, bool], np.ndarray],
    ) -> np.ndarray:
        """Improve a table of lines whose entries are elsewhere. Returns their weights and gains.

        `residuals(vectors, targeted)` is what `add_residuals` comes to over all those entries.
        """
        state, terms = np.zeros((4, *solved.shape), solved.dtype), _padded(terms, solved.shape[1])
        sums = residuals(solved, True)
        state[X], state[RESIDUAL], gains = solved, sums[:, :-2], sums[:, -2:].astype(float)
        conjugate.advance_lines(state, gains, terms, True)
        for _ in range(self.steps):
            # A copy, since a task that is repeated must find the same numbers.
            state[PRODUCT] = residuals(state[DIRECTION].copy(), False)[:, :-2]
            conjugate.advance_lines(state, gains, terms, False)
        solved[:] = state[X]
        return gains


def add_residuals(
    sums: np.ndarray | None, entries: Entries, other: np.ndarray, vectors: Any, targeted: bool
) -> np.ndarray:
    """In double precision, where a sum of single-precision parts does not depend on their order."""
    sums = np.zeros((len(vectors), vectors.shape[1] + 2)) if sums is None else sums
    given = (contiguous(array, other.dtype) for array in (vectors, other))
    conjugate.add_residuals(sums, next(given), _block(entries, next(given)), targeted)
    return sums


def totals_of(lines: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """What `Grams.of` reads."""
    roots = np.sqrt(gains[:, :1]).astype(lines.dtype)

    def part(rows: slice) -> np.ndarray:
        plain, weighted = lines[rows], lines[rows] * roots[rows]
        return np.array([plain.T @ plain, weighted.T @ weighted])

    grams = np.zeros((2, lines.shape[1], lines.shape[1]))
    for found in by_rows(part, lines):
        grams += found
    return np.append(gains.sum(axis=0), grams)


def _block(entries: Entries, other: np.ndarray) -> tuple[np.ndarray, ...]:
    weights = entries.fields["weight"]
    return entries.offsets, entries.indices, weights, weights * entries.values, other


def _padded(terms: np.ndarray, width: int) -> np.ndarray:
    """The kernel divides by the first row, so none of that is left at zero."""
    padded = np.ones((2, width), terms.dtype)
    padded[:, : terms.shape[1]] = terms
    np.maximum(padded[0], 1e-8 * terms[0].max() + 1e-20, out=padded[0])
    return padded
