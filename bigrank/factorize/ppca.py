"""Probabilistic PCA by expectation-maximisation, for tables with few columns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigrank.errors import InputError
from bigrank.linalg import Factored
from bigrank.linalg.gaussian_rows import Gaussian
from bigrank.linalg.tall import row_blocks
from bigrank.model import Status
from bigrank.sampling.columns import describe_columns
from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import Entries
from bigrank.solver.base import Settings, Solution, Solver, State
from bigrank.solver.measurements import Measurements
from bigrank.store import ROWS

_MOST_COLUMNS = 1000
# Of a column's variance. With less, the precision matrix loses the signal to rounding.
_LEAST_NOISE = 1e-9
# Correlations of pairs need not be consistent, so their small eigenvalues mean nothing.
_FIRST_NOISE = 0.2
# Cells in one dense piece of a block.
_PIECE = 2**18


@dataclass(frozen=True, kw_only=True, eq=False)
class PpcaState(State):
    gaussian: Gaussian
    # How many more steps may keep a component that does not yet pay its price.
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
    """Maximise the likelihood of rows drawn from N(mean, W W' + noise I), less a price a parameter.

    Columns are standardised first, and the price chooses the rank (Tipping and Bishop's model).
    A row's whole covariance counts, where `bayes` keeps one variance a coordinate. A step is one
    pass that adds those into an n x n matrix: O(n^2 + g^3) for a row with g gaps, then O(n^3).
    It holds O(n^2) numbers, and O(m r) only for the model's factors. Real entries only.
    """

    data: Sampling
    max_iter = 2000
    penalised = False
    self_tuning = True
    copies = 4

    @classmethod
    def check(cls, data: Measurements, settings: Settings) -> None:
        if not isinstance(data, Sampling) or data.dtype.kind == "c" or settings.exact:
            raise InputError("ppca needs real entries of a matrix, and no --exact; use als")
        if data.shape[1] > _MOST_COLUMNS:
            raise InputError(
                f"ppca is for tables of at most {_MOST_COLUMNS:,} columns, and this one has "
                f"{data.shape[1]:,}; use --method bayes"
            )

    def __init__(self, data: Sampling, settings: Settings) -> None:
        double = data if data.dtype == np.float64 else data.but(dtype=np.dtype(np.float64))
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
        blank = Gaussian(np.zeros(n), np.eye(n), np.ones(n), 0)
        if not n:
            return PpcaState(gaussian=blank, error=error, status=Status.CONVERGED)
        scatter, _, _, count = self._moments(blank)
        pairs = np.outer(counts, counts) / count
        np.fill_diagonal(pairs, counts)
        # Twice the evidence errs towards a high rank, since a step sheds more easily than it adds.
        first = self._likeliest(blank.mean, scatter / pairs, 2 * pairs.mean(), _FIRST_NOISE, 1)
        return PpcaState(gaussian=first, error=error)

    def _moments(self, gaussian: Gaussian) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        totals: Any = sum(part for _, part in self._rows(_moments, gaussian))
        n = len(gaussian.mean)
        return totals[:n], totals[n : 2 * n], totals[-2], float(totals[-1, 0])

    def refit(self, best: PpcaState, rank: int) -> PpcaState:
        return replace(best, status=None)

    def step(self, state: PpcaState) -> PpcaState:
        old = state.gaussian
        scatter, doubt, sums, count = self._moments(old)
        shift = sums / count
        covariance = (scatter + doubt) / count - np.outer(shift, shift)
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
    ) -> Gaussian:
        """The leading eigenvectors, and as noise the mean of the other eigenvalues."""
        values, axes = np.linalg.eigh(covariance)
        values, n = np.maximum(values[::-1], least), len(mean)
        ranks = np.arange(min(self.most(n), n - 1) + 1)
        noises = np.cumsum(values[::-1])[::-1][ranks] / (n - ranks)
        logs = np.cumsum([0, *np.log(values)])[ranks] + (n - ranks) * np.log(noises)
        parameters = n + ranks * (n - (ranks - 1) / 2)
        # Akaike's criterion, with the price rising as the rank uses up the rows.
        price = 2 * count / np.maximum(count - ranks - 2, 1e-9)
        rank = max(int(np.argmin(count * logs + price * parameters)), min(fewest, len(ranks) - 1))
        values[rank:] = noises[rank]
        return Gaussian(mean, axes[:, ::-1].copy(), values, rank)

    def _rows(self, function: Callable[..., Any], gaussian: Gaussian) -> Iterator[tuple[Any, Any]]:
        """Rows' numbers with `function(dense rows, gaussian)`, until each row has had its turn."""
        ends: dict[int, np.ndarray] = {}
        for lines, (parts, edges) in self.data.run(
            ROWS, _block, None, function, self.units, gaussian
        ):
            yield from parts
            # A block's first and last rows may go on in its neighbours.
            for line, row in zip((lines.start, lines.stop - 1), edges, strict=True):
                ends[line] = np.fmax(ends.get(line, row), row)
        yield list(ends), function(np.array(list(ends.values())), gaussian)

    def solution(self, state: PpcaState) -> Solution:
        (m, n), gaussian, units = self.data.shape, state.gaussian, self.units
        left, right, bias = (
            np.zeros((m, gaussian.rank)),
            np.zeros((n, gaussian.rank)),
            units.centre.copy(),
        )
        bias[units.varied] += gaussian.mean * units.spread[units.varied]
        if not gaussian.rank:
            return Solution(self.zero(), biases=(np.zeros(m), bias))
        right[units.varied] = gaussian.axes[:, : gaussian.rank] * units.spread[units.varied, None]
        for lines, part in self._rows(_scores, gaussian):
            left[lines] = part
        return Solution(Factored.product(left, right).svd(), biases=(np.zeros(m), bias))

    def notes(self, state: PpcaState) -> dict[str, Any]:
        return {"train_rmse": self.rmse(state.error), "rank": state.gaussian.rank}


def _distance(old: Gaussian, new: Gaussian) -> float:
    """How far a step moved the covariance, relative to itself."""
    root = old.whiten() @ (new.axes * np.sqrt(new.variances))
    return float(np.linalg.norm(root @ root.T - np.eye(len(root))) / len(root) ** 0.5)


def _block(
    entries: Entries, _: None, function: Callable[..., Any], units: Units, gaussian: Gaussian
) -> Any:
    """Results for a block's inner rows, and its first and last rows themselves."""

    def dense(start: int, stop: int) -> np.ndarray:
        offsets, rows = entries.offsets[start : stop + 1], np.full((stop - start, n), np.nan)
        owners, at = (
            np.repeat(np.arange(len(rows)), np.diff(offsets)),
            slice(offsets[0], offsets[-1]),
        )
        rows[owners, entries.indices[at]] = entries.values[at]
        return units.standard(rows)

    n, last = len(units.varied), entries.stop - entries.first - 1
    results = [
        function(dense(1 + piece.start, 1 + piece.stop), gaussian)
        for piece in row_blocks(max(last - 1, 0), max(n, _PIECE // n))
    ]
    inner = slice(entries.first + 1, entries.stop - 1)
    join = sum if function is _moments else np.concatenate
    parts = [(inner, join(results))] if results else []  # type: ignore[operator]
    return parts, (dense(0, 1)[0], dense(last, last + 1)[0])


def _moments(rows: np.ndarray, gaussian: Gaussian) -> np.ndarray:
    """Stacked: the filled rows' scatter, the sum of their covariances, their sum, their count."""
    filled, doubt = gaussian.condition(rows[~np.isnan(rows).all(axis=1)])
    return np.vstack(
        [filled.T @ filled, doubt, filled.sum(axis=0), np.full(len(doubt), len(filled))]
    )


def _scores(rows: np.ndarray, gaussian: Gaussian) -> np.ndarray:
    """The expected signal in each row, along the leading axes."""
    rank = gaussian.rank
    share = 1 - gaussian.noise / gaussian.variances[:rank]
    return gaussian.condition(rows)[0] @ (gaussian.axes[:, :rank] * share)
