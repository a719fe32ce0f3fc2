"""A scikit-learn imputer. See docs/tables.md."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from bigrank.errors import warn
from bigrank.impute.filler import fit_rows
from bigrank.impute.request import Request
from bigrank.serve.predicting import pieces

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import FLOAT_DTYPES, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "bigrank.sklearn needs the 'sklearn' extra: "
        'in the bigrank checkout, run pip install ".[sklearn]"'
    ) from error

__all__ = ["LowRankImputer"]


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Replace each NaN by what a low-rank model of the columns expects, given the rest of its row.

    Parameters
    ----------
    rank : int, default=None
        The most components to use. By default the data decides.
    method : {"ppca", "bayes"}, default=None
        By default "ppca" for narrow tables and "bayes" for others.
    max_iter, tol : default=None
        The most steps and the stopping tolerance. By default the method's own.
    random_state : int, RandomState or None, default=0
        Seeds the start of "bayes".

    Attributes
    ----------
    method_, rank_, n_iter_
        The method that was used, the rank that it found, and its steps.
    n_features_in_, feature_names_in_
        As in scikit-learn. Every column is kept, and one with no values in `fit` is filled with 0.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        method: str | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.method = method
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns from X. `y` is ignored."""
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        request = Request(self.rank, self.method, self.max_iter, self.tol, seed)
        X = self._checked(X, reset=True)
        if self.rank is not None:
            # A fold of a cross-validation may have fewer rows than the rank.
            request = replace(request, rank=min(self.rank, *X.shape))
        runs = (X[piece] for piece in pieces(*X.shape))
        self._filler = fit_rows(runs, "X", request, lambda _, position: position)
        if empty := np.flatnonzero(np.isnan(self._filler.bounds[0])).tolist():
            warn(f"the columns {empty} have no values, so their gaps are filled with 0")
        summary = self._filler.summary
        self.method_, self.rank_ = summary["method"], summary["rank"]
        self.n_iter_ = summary["iterations"]
        return self

    def transform(self, X: Any) -> np.ndarray:
        """A copy of X with no NaN. Each row is filled from its own cells alone."""
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        gapped = np.flatnonzero(np.isnan(X).any(axis=1))
        for piece in pieces(len(gapped), X.shape[1]):
            X[gapped[piece]] = np.nan_to_num(self._filler.fill(X[gapped[piece]].astype(float)))
        return X

    def _checked(self, X: Any, reset: bool) -> np.ndarray:
        rules = {"dtype": FLOAT_DTYPES, "ensure_all_finite": "allow-nan"}
        return validate_data(self, X, reset=reset, copy=not reset, **rules)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
