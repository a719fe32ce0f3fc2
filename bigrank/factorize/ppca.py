"""Probabilistic PCA by expectation-maximisation, for tables with few columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.linalg import Factored
from bigrank.linalg.gaussian_rows import RowGaussian
from bigrank.linalg.sharded import by_shard, rowwise
from bigrank.linalg.tall import row_blocks
from bigrank.model import Status
from bigrank.sampling.columns import describe_columns
from bigrank.sampling.entries import Entries
from bigrank.sampling.operator import Sampling
from bigrank.solver.base import Settings, Solution, Solver, State
from bigrank.solver.measurements import Measurements
from bigrank.store import ROWS

_MOST_COLUMNS = 1000
# Of a column's variance. With less, the precision matrix loses the signal to rounding.
_LEAST_NOISE = 1e-9
# Correlations of pairs need not be consistent, so their small eigenvalues mean nothing.
_FIRST_NOISE = 0.2
# Cells in one dense piece of a shard.
_PIECE = 2**18


@dataclass(frozen=True, kw_only=True, eq=False)
class PpcaState(State):
    gaussian: RowGaussian
    # How many more steps may keep a component that AIC would drop.
    grace: int = 10


@dataclass(frozen=True, eq=False)
class Units:
    """The Gaussian is that of (value - centre) / spread in the `varied` columns."""

    centre: np.ndarray
    spread: np.ndarray
    varied: np.ndarray

    def standard(self, rows: np.ndarray) -> np.ndarray:
        return ((rows - self.centre) / self.spread)[:, self.varied]


class Ppca(Solver[PpcaState]):
    """Maximise the likelihood of rows drawn from N(mean, W W' + noise I), penalised by AIC.

    Columns are standardised first, and AIC chooses the rank (Tipping and Bishop's model).
    A row's whole covariance counts, where `bayes` keeps one variance a coordinate. A step is one
    pass that adds those into an n x n matrix: O(n^2 + g^3) for a row with g gaps, then O(n^3).
    It holds O(n^2) numbers, and O(m r) only for the model's factors. Real entries only.
    """

    data: Sampling
    max_iter = 2000
    regularised = False
    self_tuning = True
    symmetric = False
    copies = 4

    @classmethod
    def check(cls, data: Measurements, settings: Settings) -> None:
        super().check(data, settings)
        if not isinstance(data, Sampling) or data.dtype.kind == "c" or settings.exact:
            raise InputError("ppca needs real entries of a matrix, and no --exact; use als")
        if data.shape[1] > _MOST_COLUMNS:
            raise InputError(
                f"ppca is for tables of at most {_MOST_COLUMNS:,} columns, and this one has "
                f"{data.shape[1]:,}; use --method bayes"
            )

    def __init__(self, data: Sampling, settings: Settings) -> None:
        double = data.in_double()
        super().__init__(double, settings)
        self.columns = describe_columns(double)
        centre, spread = self.columns.units()
        varied = self.columns.varied
        self.units = Units(
            np.where(self.columns.count > 0, self.columns.mean, centre), spread, varied
        )

    def start(self) -> PpcaState:
        """From the correlations of observed pairs. With many gaps, EM would not leave rank 0."""
        counts = self.columns.count[self.units.varied]
        n, error = len(counts), float(self.columns.variance @ np.maximum(self.columns.count - 1, 0))
        blank = RowGaussian(np.zeros(n), np.eye(n), np.ones(n), 0)
        if not n:
            return PpcaState(gaussian=blank, error=error, status=Status.CONVERGED)
        scatter, _, _, count = self._moments(blank)
        pairs = np.outer(counts, counts) / count
        np.fill_diagonal(pairs, counts)
        # Twice the evidence errs towards a high rank, since a step sheds more easily than it adds.
        first = self._likeliest(blank.mean, scatter / pairs, 2 * pairs.mean(), _FIRST_NOISE, 1)
        return PpcaState(gaussian=first, error=error)

    def _moments(self, gaussian: RowGaussian) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        totals = self.data.rows.sum(_moments, self.data.entries, self.units, gaussian).result()
        n = len(gaussian.mean)
        return totals[:n], totals[n : 2 * n], totals[-2], float(totals[-1, 0])

    def refit(self, best: PpcaState, rank: int) -> PpcaState:
        return replace(best, status=None)

    def step(self, state: PpcaState) -> PpcaState:
        old = state.gaussian
        scatter, posterior, sums, count = self._moments(old)
        shift = sums / count
        covariance = (scatter + posterior) / count - np.outer(shift, shift)
        new = self._likeliest(old.mean + shift, covariance, count, _LEAST_NOISE)
        spared = new.rank < old.rank and state.grace > 0
        if spared:
            new = self._likeliest(new.mean, covariance, count, _LEAST_NOISE, old.rank)
        # What the fit leaves of a filled row x is noise * P x, which is zero in its gaps.
        leaves = old.noise * old.whiten().T @ old.whiten() * self.units.spread[self.units.varied]
        error = float(np.sum(scatter @ leaves * leaves))
        status = Status.CONVERGED if not spared and _distance(old, new) <= self.tol(1e-3) else None
        return PpcaState(gaussian=new, error=error, grace=state.grace - spared, status=status)

    def _likeliest(
        self, mean: np.ndarray, covariance: np.ndarray, count: float, least: float, fewest: int = 0
    ) -> RowGaussian:
        """The leading eigenvectors, and as noise the mean of the other eigenvalues."""
        values, axes = np.linalg.eigh(covariance)
        values, n = np.maximum(values[::-1], least), len(mean)
        ranks = np.arange(min(self.most(n), n - 1) + 1)
        noises = np.cumsum(values[::-1])[::-1][ranks] / (n - ranks)
        logs = np.cumsum([0, *np.log(values)])[ranks] + (n - ranks) * np.log(noises)
        parameters = n + ranks * (n - (ranks - 1) / 2)
        # Akaike's criterion, with its charge rising as the rank uses up the rows.
        charge = 2 * count / np.maximum(count - ranks - 2, 1e-9)
        rank = max(int(np.argmin(count * logs + charge * parameters)), min(fewest, len(ranks) - 1))
        values[rank:] = noises[rank]
        return RowGaussian(mean, axes[:, ::-1].copy(), values, rank)

    def solution(self, state: PpcaState) -> Solution:
        n, gaussian, units = self.data.shape[1], state.gaussian, self.units
        right, bias = np.zeros((n, gaussian.rank)), units.centre.copy()
        no_bias = rowwise(np.zeros_like, (), np.float64, [self.data.counts(ROWS)], np.float64)
        bias[units.varied] += gaussian.mean * units.spread[units.varied]
        if not gaussian.rank:
            return Solution(self.zero(), biases=(no_bias, bias))
        right[units.varied] = gaussian.axes[:, : gaussian.rank] * units.spread[units.varied, None]
        given = self.data.entries, units, gaussian
        left = by_shard(self.data.rows, (gaussian.rank,), np.float64, _scores, *given)
        return Solution(Factored.product(left, right).svd(), biases=(no_bias, bias))

    def notes(self, state: PpcaState) -> dict[str, Any]:
        return {"train_rmse": self.rmse(state.error), "rank": state.gaussian.rank}


def _distance(old: RowGaussian, new: RowGaussian) -> float:
    """How far a step moved the covariance, relative to itself."""
    root = old.whiten() @ (new.axes * np.sqrt(new.variances))
    return float(np.linalg.norm(root @ root.T - np.eye(len(root))) / len(root) ** 0.5)


def dense_pieces(entries: Entries, n: int) -> Iterator[np.ndarray]:
    """A shard's rows of n columns, with NaN in their gaps, a piece at a time."""
    for piece in row_blocks(entries.lines, max(n, _PIECE // n)):
        some = entries.of_lines(piece.start, piece.stop)
        rows = np.full((some.lines, n), np.nan)
        rows[some.owners(), some.picks()] = some.values
        yield rows


def _dense_rows(entries: Entries, units: Units) -> Iterator[np.ndarray]:
    return map(units.standard, dense_pieces(entries, len(units.varied)))


def _moments(entries: Entries, units: Units, gaussian: RowGaussian) -> Any:
    """Stacked: the filled rows' scatter, the sum of their covariances, their sum, their count."""

    def stacked(rows: np.ndarray) -> np.ndarray:
        filled, covariance = gaussian.condition(rows[~np.isnan(rows).all(axis=1)])
        count = np.full(len(covariance), len(filled))
        return np.vstack([filled.T @ filled, covariance, filled.sum(axis=0), count])

    return sum(map(stacked, _dense_rows(entries, units)))


def _scores(entries: Entries, units: Units, gaussian: RowGaussian) -> np.ndarray:
    """The expected signal in each row, along the leading axes."""
    rank = gaussian.rank
    axes = gaussian.axes[:, :rank] * (1 - gaussian.noise / gaussian.variances[:rank])
    return np.vstack([gaussian.condition(rows)[0] @ axes for rows in _dense_rows(entries, units)])
