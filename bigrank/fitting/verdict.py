"""Whether a fit's factors beat biases alone on held-out entries."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigrank.factorize.biases import fit_biases
from bigrank.factorize.misfit import Errors, later_errors
from bigrank.factorize.regression import Factors
from bigrank.fitting.tails import HEAVY, has_long_tail
from bigrank.linalg import Factored
from bigrank.linalg.sharded import rowwise
from bigrank.sampling.columns import describe_columns
from bigrank.sampling.operator import Sampling
from bigrank.sampling.units import Standardised
from bigrank.store import COLS, ROWS

_MOST_COMPARED = 100_000
_BIAS_TOLERANCE = 3e-3
# Where a few errors decide the RMSE, factors must be ahead by so many standard errors, or remove
# this share of the loss. Elsewhere they may be behind by one standard error, and by this share.
_MARGIN, _PLAIN_GAIN, _TIE = 2, 0.8, 0.01


@dataclass(frozen=True)
class Verdict:
    """The RMSE on so many held-out entries, that of biases alone, and whether the fit is behind."""

    entries: int
    rmse: float
    bias_rmse: float
    behind: bool

    @classmethod
    def of(cls, details: Mapping[str, Any]) -> "Verdict | None":
        """That which a model's details record, if its factors were ahead."""
        found = [details.get(f"holdout_{name}") for name in ("entries", "rmse", "bias_rmse")]
        entries, rmse, bias_rmse = (value or 0 for value in found)
        return cls(entries, rmse, bias_rmse, False) if rmse < bias_rmse else None


class Judge:
    """Compares by the fit's own loss, with a table's columns each in its own units."""

    def __init__(self, kept: Sampling, held: Sampling, robust: bool) -> None:
        self.kept, self._held, self._power = kept, held.pinned(), 1 if robust else 2
        self._standardised = isinstance(kept.view, Standardised)

    def later_errors(self, rows: Any, cols: np.ndarray) -> Callable[[], Errors]:
        return later_errors(self._held, rows, Factors(cols), _MOST_COMPARED, clipped=True)

    def verdict(self, fit: Errors) -> Verdict:
        biases = self._of_biases
        heavy = has_long_tail(self.kept) or min(fit.tails, biases.tails) > HEAVY
        if heavy and self._power == 2:
            # A wild value can spoil the biases too, and beating those then proves nothing.
            found = (self._compared(fit, other) for other in (biases, self._of_means))
            ahead = all(gain > min(_MARGIN * se, _PLAIN_GAIN * loss) for gain, se, loss in found)
        else:
            gain, se, loss = self._compared(fit, biases)
            ahead = gain >= -min(se, _TIE * loss)
        return Verdict(self._held.count, fit.rmse, biases.rmse, not ahead)

    def _compared(self, fit: Errors, other: Errors) -> tuple[float, float, float]:
        """The mean loss that the fit saves, its standard error, and the other's mean loss."""
        losses = other.sizes**self._power
        gains = losses - fit.sizes**self._power
        return gains.mean(), gains.std() / len(gains) ** 0.5, losses.mean()

    @cached_property
    def _of_biases(self) -> Errors:
        """Columns in different units have only their means."""
        if self._standardised:
            return self._of_means
        zero = Factored.zero(self.kept.shape, self.kept.dtype)
        return self._errors_of(*fit_biases(self.kept, zero, _BIAS_TOLERANCE))

    @cached_property
    def _of_means(self) -> Errors:
        view, counts = self.kept.view, self._held.counts(ROWS)
        means = np.full(view.shape[COLS], (view.store.mean - view.offset) / view.scale)
        means = describe_columns(self.kept).mean if self._standardised else means
        return self._errors_of(rowwise(np.zeros_like, (), float, [counts], float), means)

    def _errors_of(self, row_biases: Any, col_biases: np.ndarray) -> Errors:
        rows = rowwise(np.reshape, (1,), row_biases.dtype, [row_biases], (-1, 1))
        return self.later_errors(rows, col_biases[:, None])()
