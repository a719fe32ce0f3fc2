"""The public model: a result, and the methods that users call."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bigrank.errors import InputError
from bigrank.io import Output
from bigrank.model import Result, read_model, write_model
from bigrank.serve import predicting

if TYPE_CHECKING:
    import pyarrow as pa

# The other attributes are for bigrank's own modules.
_PUBLIC = """
    U s V mean row_bias col_bias clip shape rank row_ids col_ids row_counts col_counts
    method status iterations history settings details
    predict evaluate to_dense recommend recommend_from similar fold_in export save
    outliers nonnegative_factors
"""


class Model(Result):
    """A fitted m x n matrix: mean + row_bias[i] + col_bias[j] + (U @ diag(s) @ V^H)[i, j].

    `U` (m x r) and `V` (n x r) are orthonormal, and everything is in the data's units.
    Predictions are held within `clip`. Methods take and return the user's own ids.
    """

    @classmethod
    def of(cls, result: Result) -> Self:
        """The model with the parts of `result`, which are neither copied nor checked again."""
        model = cls.__new__(cls)
        vars(model).update(vars(result))
        return model

    def __dir__(self) -> list[str]:
        return _PUBLIC.split()

    def __repr__(self) -> str:
        error = self.details.get("train_rmse")
        return (
            f"<bigrank.Model {self.occupied[0]:,} x {self.occupied[1]:,}, rank {self.rank}, "
            f"{self.method}, {self.status} after {self.iterations:,} steps"
            + (">" if error is None else f", training RMSE {error:.4g}>")
        )

    def predict(
        self, rows: Any, cols: Any, return_std: bool = False, *, memory: str | int | None = None
    ) -> Any:
        """Predict the entries (rows[i], cols[i]). Ids broadcast; two single ids give a number.

        An unknown row or column gets the mean plus whichever bias is known. With `return_std`,
        a `bayes` model also returns the standard deviation of a new observation there.
        With a `memory` budget, the pairs and a large model are worked through in pieces.
        """
        return predicting.predict(self, rows, cols, return_std, memory)

    def evaluate(
        self,
        source: Any,
        *,
        top: int | None = None,
        store: Any = None,
        memory: str | int | None = None,
        client: Any = None,
        **reading: Any,
    ) -> dict[str, Any]:
        """Measure the model on the entries of `source`: anything that `ingest` takes, or a store.

        Returns `rmse`, `mae`, `nmae` (MAE over the training range), `count`, and the numbers of
        entries with `unknown_rows` and `unknown_cols`. `reading` holds `ingest`'s options.
        `memory` is the budget, which bounds how much of a large model is held at once.

        With `top`, every entry is an interaction, and the lists of `recommend` get their `recall`,
        `ndcg` and `coverage`, beside `popular_recall`, `popular_ndcg` and `popular_coverage` for
        the most popular columns. `store` and `client` act as in `recommend`. A model of implicit
        feedback has no errors, and its `top` is 10 by default.
        """
        from bigrank.serve.evaluating import evaluate

        return evaluate(
            self, source, top=top, store=store, memory=memory, client=client, reading=reading
        )

    def to_dense(self) -> np.ndarray:
        """Every prediction, as an m x n array in the order of `row_ids` and `col_ids`."""
        return predicting.to_dense(self)

    def recommend(
        self,
        rows: Any = None,
        top: int = 10,
        candidates: Any = None,
        exclude: Any = None,
        *,
        include_seen: bool = False,
        min_count: int | None = None,
        store: Any = None,
        memory: str | int | None = None,
        client: Any = None,
        **reading: Any,
    ) -> pa.Table:
        """The `top` unobserved columns for one row, some rows or (None) all rows, best first.

        Returns an Arrow table of `row`, `col` and `score`, the unclipped prediction. The lists
        come from the `candidates` alone, and leave out `exclude`. Each is column ids for all the
        rows; or for each row its own, as a mapping or a table of pairs; or a file of either.

        A column with fewer than `min_count` entries (by default 5, and none for an implicit model
        or a column that was placed by its features) scores at most the row's average. `store` names
        the observed entries, as a store or as anything that `ingest` takes with `reading`, when
        those of the fit have moved.
        """
        from bigrank.serve.recommending import note_ranking, recommendations
        from bigrank.serve.streaming import one_table

        table = one_table(
            recommendations(
                self,
                rows,
                top,
                candidates=candidates,
                exclude=exclude,
                include_seen=include_seen,
                min_count=min_count,
                store=store,
                memory=memory,
                client=client,
                reading=reading,
            )
        )
        note_ranking(self)
        return table

    def recommend_from(
        self,
        cols: Any,
        values: Any = None,
        top: int = 10,
        candidates: Any = None,
        exclude: Any = None,
        *,
        min_count: int | None = None,
        memory: str | int | None = None,
    ) -> pa.Table:
        """The `top` other columns for a new row that has `values` in `cols`, best first.

        Returns an Arrow table of `col` and `score`: what `fold_in` and `recommend` would give,
        without a new model. `cols` may also map ids to values. Without values, each column counts
        as one interaction, or in a model of ratings as the highest rating. Unknown columns are
        skipped. The other arguments act as in `recommend`.
        """
        from bigrank.serve.recommending import note_ranking, recommend_from

        options = {"candidates": candidates, "exclude": exclude}
        table = recommend_from(
            self, cols, values, top, min_count=min_count, memory=memory, **options
        )
        note_ranking(self)
        return table

    def similar(
        self,
        cols: Any = None,
        top: int = 10,
        candidates: Any = None,
        exclude: Any = None,
        *,
        min_count: int | None = None,
        memory: str | int | None = None,
        client: Any = None,
    ) -> pa.Table:
        """The `top` nearest columns to one column, some columns or (None) all, nearest first.

        Returns an Arrow table of `col`, `neighbor` and `similarity`, the cosine between two
        columns of the low-rank part, which an implicit model shrinks for rare columns. Unknown ids
        in a list are skipped. `candidates`, `exclude` and `min_count` act as in `recommend`.
        """
        from bigrank.serve.similarity import neighbors
        from bigrank.serve.streaming import one_table

        options = {"candidates": candidates, "exclude": exclude}
        return one_table(
            neighbors(self, cols, top, min_count=min_count, memory=memory, client=client, **options)
        )

    def fold_in(
        self,
        source: Any,
        *,
        replace: bool = False,
        update: bool = False,
        axis: str = "rows",
        store: Any = None,
        memory: str | int | None = None,
        **reading: Any,
    ) -> Model:
        """A new model that also has the rows of `source`, each solved with the columns fixed.

        `source` is a store, or anything that `ingest` takes with `reading`. The rows of an array
        or a sparse matrix are appended. With `axis="cols"`, the columns are solved instead.

        A row that the model already has entries for is refused, unless `update` or `replace` is
        set. `update` solves it from its earlier entries and the new ones; `store` names the
        entries of the fit if they have moved, and `duplicates` says what becomes of a repeated
        pair. `replace` solves it from `source` alone.
        """
        from bigrank.serve.folding import fold_in

        return Model.of(
            fold_in(self, source, replace, memory, reading, update=update, axis=axis, store=store)
        )

    def outliers(
        self, store: Any = None, *, memory: str | int | None = None, **reading: Any
    ) -> pa.Table:
        """The entries that a fit with `loss="robust"` discounted, in the order of the store.

        Returns an Arrow table of `row`, `col`, `value`, `prediction` and `weight`, which is about 1
        for an ordinary entry and below a quarter for these. `store` names the entries of the fit
        if they have moved, or any others to check, and `reading` holds `ingest`'s options.
        """
        from bigrank.serve.outliers import discounted
        from bigrank.serve.streaming import one_table

        return one_table(discounted(self, store, memory, reading))

    def nonnegative_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """W (m x k) and H (n x k) of a fit with `nonnegative=True`. It predicts `W @ H.T`."""
        if self.posterior is None or not self.posterior.nonnegative:
            raise InputError("this model was not fitted with --nonnegative (nonnegative=True)")
        W, H = (
            self.posterior.nonnegative_factors(axis, side.known(np.arange(self.shape[axis])))
            for axis, side in enumerate((self.rows, self.cols))
        )
        return W, H

    def export(
        self,
        folder: str | os.PathLike[str],
        force: bool = False,
        *,
        memory: str | int | None = None,
    ) -> None:
        """Write rows.parquet and cols.parquet, with an `id`, a `bias` and a `vector` for each line.

        The inner product of a row's vector and a column's is the score. `force` replaces an
        earlier export.
        """
        from bigrank.serve.exporting import export

        export(self, folder, force, memory)

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write the model as a Zarr group. `force` replaces an earlier output of bigrank."""
        with Output(path, force, kind="model") as output:
            write_model(self, output.staging)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a saved model. It needs nothing but its own folder to predict.

    Large arrays stay on disk, and the methods read the parts of them that they need.
    """
    return Model.of(read_model(path))
