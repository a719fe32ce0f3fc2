"""The core of every factorisation: one regression a line, from a loss, a prior and a row solver."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigrank.factorize.conjugate import ConjugateGradients
from bigrank.factorize.losses import Loss, Squared
from bigrank.factorize.priors import FIXED, Prior
from bigrank.factorize.row_solvers import Cholesky, RowSolver
from bigrank.kernels import regression as fused
from bigrank.kernels.tiles import padded
from bigrank.kernels.weighted import add_weighted_sums
from bigrank.sampling.entries import Entries, contiguous, real_pairs, table

# The numbers in the normal equations of the lines that are solved together.
_BATCH = 2**21
# Up to this rank, NumPy solves a single line sooner than the kernels do.
_DIRECT_RANK = 65


class Factors(NamedTuple):
    """One side of a factorisation, with a line for each row or column.

    If `biased`, the last coordinate is the line's bias. `variance` is that of its posterior.
    """

    mean: Any
    variance: Any = None
    biased: bool = False

    @property
    def arrays(self) -> tuple[Any, ...]:
        """The mean, and the variance if there is one."""
        return (self.mean,) if self.variance is None else (self.mean, self.variance)


@dataclass(frozen=True)
class Form:
    """What some `Factors` are like, and how they lie in a kernel's table."""

    dtype: np.dtype
    coordinates: int
    biased: bool
    has_variance: bool
    # The normal equations' kernels need a place for the bias, even where there is none.
    has_bias_slot: bool = True

    @property
    def real(self) -> np.dtype:
        return np.finfo(self.dtype).dtype

    @property
    def rank(self) -> int:
        """The real coordinates, without the bias."""
        return self.coordinates * (1 + (self.dtype.kind == "c")) - self.biased

    @property
    def used(self) -> int:
        return (self.rank + self.has_bias_slot) * (1 + self.has_variance)

    @property
    def width(self) -> int:
        return padded(self.used, self.real)

    @property
    def sums(self) -> int:
        """The numbers in a line's normal equations."""
        return fused.sums_size(self.rank, self.has_variance)

    def table(self, *parts: np.ndarray) -> np.ndarray:
        """From the means, and the variances if there are any."""
        return table(self.dtype, *parts, spare=self.has_bias_slot and not self.biased)

    def mean(self, solved: np.ndarray) -> np.ndarray:
        return solved[:, : self.rank + self.biased].view(self.dtype)

    def variance(self, solved: np.ndarray) -> np.ndarray:
        return solved[:, self.rank + 1 : self.used]

    def factors(self, solved: np.ndarray) -> Factors:
        variance = self.variance(solved) if self.has_variance else None
        return Factors(self.mean(solved), variance, self.biased)


@dataclass(frozen=True)
class Regression:
    """Each line x minimises the sum of weight * |target - x . conj(other line)|^2, under a prior.

    Where the other side has variances, this is the mean-field update under that `noise` variance.
    """

    prior: Prior
    noise: float = 1.0
    loss: Loss = Squared()  # noqa: RUF009
    solver: RowSolver | ConjugateGradients = Cholesky()  # noqa: RUF009

    def form(self, factors: Factors, dtype: np.dtype) -> Form:
        like = factors.mean.shape[1], factors.biased, factors.variance is not None
        return Form(dtype, *like, has_bias_slot=not isinstance(self.solver, ConjugateGradients))

    def solve(
        self, entries: Entries, other: np.ndarray, form: Form, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """The solved table and its totals, for lines that have all their entries here.

        Conjugate gradients go on from the lines' factors in `start`, if that is given.
        """
        entries = self.loss.weigh(entries, other := contiguous(other, form.real))
        if isinstance(self.solver, ConjugateGradients):
            return self.solver.regress(entries, other, self.diagonal(form), start)
        if "weight" not in entries.fields and self.solver == Cholesky():
            return fused.regress(*entries.real(), other, *self._settings(form))
        step, parts = max(1, _BATCH // form.sums), []
        for first in range(0, max(entries.lines, 1), step):
            some = entries.of_lines(first, first + step)
            sums = np.zeros((some.lines, form.sums), form.real)
            _add_sums(sums, some, other, form)
            parts.append(self.solve_sums(sums, form))
        tables, totals = zip(*parts, strict=True)
        return np.concatenate(tables), np.sum(totals, axis=0)

    def add_sums(self, sums: np.ndarray, entries: Entries, other: np.ndarray, form: Form) -> None:
        """Add to the normal equations of lines that have more entries elsewhere."""
        other = contiguous(other, form.real)
        _add_sums(sums, self.loss.weigh(entries, other), other, form)

    def solve_sums(self, sums: np.ndarray, form: Form) -> tuple[np.ndarray, ...]:
        assert not isinstance(self.solver, ConjugateGradients)
        return self.solver.solve(contiguous(sums, form.real), *self._settings(form))

    def diagonal(self, form: Form) -> np.ndarray:
        """What the prior and the loss add to every line's matrix, and to it for each weight."""
        terms = np.empty((2, form.rank), form.real)
        terms[0] = self.prior.terms(self.noise)[0] + getattr(self.loss, "gram", 0)
        terms[1] = getattr(self.prior, "per_weight", 0)
        return terms

    def _settings(self, form: Form) -> tuple[np.ndarray, float]:
        """The prior's terms for each real coordinate and the bias, and the kernel's noise."""
        given = (np.broadcast_to(term, form.coordinates) for term in self.prior.terms(self.noise))
        regularisation, mean = given
        if form.dtype.kind == "c":
            regularisation, mean = regularisation.repeat(2), real_pairs(mean.astype(complex))
        terms = np.array([regularisation, regularisation * mean])
        terms = terms if form.biased else np.column_stack([terms, [FIXED, 0.0]])
        return terms, self.noise * form.has_variance


def _add_sums(sums: np.ndarray, entries: Entries, other: np.ndarray, form: Form) -> None:
    if (weights := entries.fields.get("weight")) is None:
        fused.add_sums(sums, *entries.real(), other, form.rank)
    else:
        weights = weights.repeat(2) if form.dtype.kind == "c" else weights
        add_weighted_sums(sums, entries.real(), weights, other, form.rank)


def solve_lines(entries: Entries, other: Factors, regression: Regression) -> Factors:
    """A half-sweep over entries that are in memory, in their precision."""
    if (
        entries.lines == 1
        and other.mean.shape[1] <= _DIRECT_RANK
        and entries.values.dtype.kind == "f"
        and not isinstance(regression.loss, Squared)
        and (other.variance is None or not other.variance.any())
    ):
        return _solve_directly(entries, other, regression)
    form = regression.form(other, entries.values.dtype)
    given = form.table(*other.arrays)
    return form.factors(regression.solve(entries, given, form)[0])


def _solve_directly(entries: Entries, other: Factors, regression: Regression) -> Factors:
    """One real line with weights, in less time than it takes to lay it out for the kernels."""
    loss, prior, picks = regression.loss, regression.prior, entries.picks()
    entries, x = loss.weigh(entries, other.mean), other.mean[picks].astype(float)
    weights, targets = entries.fields["weight"], entries.values
    if other.biased:
        targets, x[:, -1] = targets - x[:, -1], 1
    penalty, mean = prior.terms(regression.noise)
    matrix = (x.T * weights) @ x
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    diagonal += penalty + getattr(loss, "gram", 0) + getattr(prior, "per_weight", 0) * weights.sum()
    line = np.linalg.solve(matrix, (weights * targets) @ x + penalty * mean)
    variance = None if other.variance is None else regression.noise / diagonal[None]
    return Factors(line[None], variance, other.biased)
