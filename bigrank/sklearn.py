"""A scikit-learn imputer. See docs/tables.md."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bigrank.errors import warn, whole
from bigrank.impute.account import log_transforms
from bigrank.impute.filling.filler import fit_rows
from bigrank.impute.filling.layers import FILLS, STD
from bigrank.impute.filling.request import Request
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
    loss : {"squared", "robust"}, default=None
        "robust" gives outliers little weight. By default "squared".
    column_transform : {"auto", "none", "log", "sqrt"}, default="auto"
        The scale on which columns are fitted. "auto" chooses for each by hidden cells.
    whole_numbers : bool, default=False
        Whether columns of whole numbers get whole fills.
    max_iter, tol : default=None
        The most steps and the stopping tolerance. By default the method's own.
    random_state : int, RandomState or None, default=0
        Seeds the start of "bayes", the choice of hidden cells, and the draws.

    Attributes
    ----------
    method_, rank_, n_iter_
        The method that was used, the rank that it found, and its steps.
    transforms_ : dict
        For "log" and "sqrt", the names or else the positions of the columns that were fitted so.
    n_features_in_, feature_names_in_
        As in scikit-learn. Every column is kept, and one with no values in `fit` is filled with 0.
    """

    # The kind of layer that `transform` gives.
    _kind = FILLS

    def __init__(
        self,
        rank: int | None = None,
        *,
        method: str | None = None,
        loss: str | None = None,
        column_transform: str = "auto",
        whole_numbers: bool = False,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.method = method
        self.loss = loss
        self.column_transform = column_transform
        self.whole_numbers = whole_numbers
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns from X. `y` is ignored."""
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        request = Request(
            self.rank,
            self.method,
            self.max_iter,
            self.tol,
            seed,
            loss=self.loss,
            transform=self.column_transform,
            whole_numbers=self.whole_numbers,
            std=True,
        )
        X = self._checked(X, reset=True)
        if self.rank is not None:
            # A fold of a cross-validation may have fewer rows than the rank.
            request = replace(request, rank=min(self.rank, *X.shape))
        runs = (X[piece] for piece in pieces(*X.shape))
        self._filler = fit_rows(runs, "X", request, lambda _, position: position)
        if empty := np.flatnonzero(np.isnan(self._filler.limits.low)).tolist():
            warn(f"the columns {empty} have no values, so their gaps are filled with 0")
        summary = self._filler.summary
        self.method_, self.rank_ = summary["method"], summary["rank"]
        self.n_iter_ = summary["iterations"]
        names = list(getattr(self, "feature_names_in_", range(X.shape[1])))
        found = summary["transforms"].items()
        self.transforms_ = {kind: [names[j] for j in at] for kind, at in found if len(at)}
        log_transforms(self.transforms_)
        return self

    def transform(self, X: Any, return_std: bool = False) -> Any:
        """A copy of X with no NaN. Each row is filled from its own cells alone.

        With `return_std`, a pair of that and each cell's standard deviation, which is 0 where X
        has a value, and NaN in the gaps of a column that had none in `fit`.
        """
        filled = self._layer(X)
        return (filled, self._giving(STD).transform(X)) if return_std else filled

    def draw(self, X: Any, n_draws: int) -> list[Any]:
        """So many copies of X with random fills, for multiple imputation. A call repeats them."""
        return [self._giving(n + 1).transform(X) for n in range(whole("n_draws", n_draws, 1))]

    def _giving(self, kind: int) -> Self:
        """scikit-learn applies `set_output` only to the first result of `transform`."""
        twin = copy(self)
        twin._kind = kind
        return twin

    def _layer(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        gapped = np.isnan(X).any(axis=1)
        result = np.zeros_like(X) if self._kind == STD else X
        layer = self._filler.layer_of(X[gapped].astype(float, copy=False), self._kind)
        result[gapped] = layer if self._kind == STD else np.nan_to_num(layer, copy=False)
        return result

    def _checked(self, X: Any, reset: bool) -> np.ndarray:
        rules = {"dtype": FLOAT_DTYPES, "ensure_all_finite": "allow-nan"}
        return validate_data(self, X, reset=reset, copy=not reset, **rules)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
