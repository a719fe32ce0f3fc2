"""The fitted model: its parts, and the methods that users call."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from bigrank.errors import BigrankError
from bigrank.model import predicting
from bigrank.model.checks import check_array, check_not_negative, plain
from bigrank.model.lists import ColumnLists
from bigrank.model.posterior import Posterior
from bigrank.model.status import Status

if TYPE_CHECKING:
    import pyarrow as pa

    from bigrank.store import Ids, Store

# The other attributes are for bigrank's own modules.
_PUBLIC = """
    U s V mean row_bias col_bias clip shape rank row_ids col_ids row_counts col_counts
    method status iterations history settings details
    predict evaluate to_dense recommend similar fold_in save
"""


@dataclass(kw_only=True, eq=False, repr=False)
class Model:
    """A fitted m x n matrix: mean + row_bias[i] + col_bias[j] + (U @ diag(s) @ V^H)[i, j].

    `U` (m x r) and `V` (n x r) are orthonormal, and everything is in the data's units.
    Predictions are held within `clip`. Methods take and return the user's own ids.
    """

    U: np.ndarray
    s: np.ndarray
    V: np.ndarray
    mean: float | complex
    row_bias: np.ndarray
    col_bias: np.ndarray
    row_ids: Ids
    col_ids: Ids
    row_counts: np.ndarray | None = None
    col_counts: np.ndarray | None = None
    clip: tuple[float, float] | None = None
    data: dict[str, Any] = field(default_factory=dict)
    method: str
    status: Status
    iterations: int
    history: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    posterior: Posterior | None = None
    # The entries of rows that were folded in, which no store holds.
    folded: ColumnLists | None = None
    # Neither is saved: the store of the fit, and where the model was loaded from.
    store: Store | None = None
    path: str | None = None

    def __post_init__(self) -> None:
        self.mean = complex(self.mean) if np.iscomplexobj(self.mean) else float(self.mean.real)
        self.status, self.iterations = Status(self.status), int(self.iterations)
        if self.clip is not None:
            low, high = self.clip
            self.clip = (float(low), float(high))
        self.data, self.history = plain(self.data), plain(self.history)
        self.settings, self.details = plain(self.settings), plain(self.details)
        self._check()

    def _check(self) -> None:
        (m, n), rank = self.shape, np.size(self.s)
        check_array("U", self.U, (m, rank))
        check_array("s", self.s, (rank,), "f")
        check_array("V", self.V, (n, rank))
        check_array("mean", self.mean, ())
        check_array("row bias", self.row_bias, (m,))
        check_array("column bias", self.col_bias, (n,))
        for counts, lines in ((self.row_counts, m), (self.col_counts, n)):
            if counts is not None:
                check_not_negative("count of entries", counts, (lines,), "iu")
        if self.clip is not None:
            check_array("range", self.clip, (2,))
            if self.clip[0] > self.clip[1] or self.is_complex:
                raise BigrankError(f"the model's values cannot be clipped to {self.clip}")
        for part in (self.posterior, self.folded):
            if part is not None:
                part.check((m, n))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_ids), len(self.col_ids)

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def is_complex(self) -> bool:
        return any(map(np.iscomplexobj, (self.U, self.V, self.mean, self.row_bias, self.col_bias)))

    def __dir__(self) -> list[str]:
        return _PUBLIC.split()

    def __getstate__(self) -> dict[str, Any]:
        # A scratch store ends with its process; any other is found again by its path.
        return {**self.__dict__, "store": None}

    def __repr__(self) -> str:
        error = self.details.get("train_rmse")
        return (
            f"<bigrank.Model {self.shape[0]:,} x {self.shape[1]:,}, rank {self.rank}, "
            f"{self.method}, {self.status} after {self.iterations:,} steps"
            + (">" if error is None else f", training RMSE {error:.4g}>")
        )

    def predict(self, rows: Any, cols: Any, return_std: bool = False) -> Any:
        """Predict the entries (rows[i], cols[i]). Ids broadcast; two single ids give a number.

        An unknown row or column gets the mean plus whichever bias is known. With `return_std`,
        a `bayes` model also returns the standard deviation of a new observation there.
        """
        return predicting.predict(self, rows, cols, return_std)

    def evaluate(self, source: Any, **reading: Any) -> dict[str, Any]:
        """Measure the error on the entries of `source`: anything that `ingest` takes, or a store.

        Returns `rmse`, `mae`, `nmae` (MAE over the training range), `count`, and the numbers of
        entries with `unknown_rows` and `unknown_cols`. `reading` holds `ingest`'s options.
        """
        return predicting.evaluate(self, source, reading)

    def to_dense(self) -> np.ndarray:
        """Every prediction, as an m x n array in the order of `row_ids` and `col_ids`."""
        return predicting.to_dense(self)

    def recommend(
        self,
        rows: Any = None,
        top: int = 10,
        *,
        include_seen: bool = False,
        min_count: int | None = None,
        store: Any = None,
        memory: str | int | None = None,
        client: Any = None,
        **reading: Any,
    ) -> pa.Table:
        """The `top` unobserved columns for one row, some rows or (None) all rows, best first.

        Returns an Arrow table of `row`, `col` and `score`, the unclipped prediction. A column
        with fewer than `min_count` entries (by default 5) scores at most the row's average.
        `store` names the observed entries, as a store or as anything that `ingest` takes with
        `reading`, when the store of the fit has moved or grown.
        """
        from bigrank.model.recommending import joined, recommendations

        return joined(
            recommendations(
                self,
                rows,
                top,
                include_seen=include_seen,
                min_count=min_count,
                store=store,
                memory=memory,
                client=client,
                reading=reading,
            )
        )

    def similar(
        self,
        cols: Any = None,
        top: int = 10,
        *,
        min_count: int | None = None,
        memory: str | int | None = None,
        client: Any = None,
    ) -> pa.Table:
        """The `top` nearest columns to one column, some columns or (None) all, nearest first.

        Returns an Arrow table of `col`, `neighbor` and `similarity`, the cosine between two
        columns of the low-rank part. `min_count` acts as in `recommend`.
        """
        from bigrank.model.recommending import joined, neighbors

        return joined(neighbors(self, cols, top, min_count=min_count, memory=memory, client=client))

    def fold_in(
        self, source: Any, *, replace: bool = False, memory: str | int | None = None, **reading: Any
    ) -> Model:
        """A new model that also has the rows of `source`, each solved with the columns fixed.

        `source` is a store, or anything that `ingest` takes with `reading`. The rows of an array
        or a sparse matrix are appended. A row that the model already has entries for is refused,
        unless `replace` is set: then it is solved again from `source` alone.
        """
        from bigrank.model.folding import fold_in

        return fold_in(self, source, replace, memory, reading)

    def save(self, path: str | PathLike[str], force: bool = False) -> None:
        """Write the model as a Zarr group. `force` replaces an earlier output of bigrank."""
        from bigrank.model.format import save

        save(self, path, force)
