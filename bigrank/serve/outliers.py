"""The entries that a robust fit discounts."""

import logging
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.factorize.losses import student_weights
from bigrank.ingest.sources import check_reading
from bigrank.ingest.stored import store_entries
from bigrank.io.chunk_cache import CHUNKS
from bigrank.model import Result
from bigrank.serve.predicting import values_at
from bigrank.serve.returning import mean_weight
from bigrank.serve.streaming import Tables, table_of
from bigrank.serve.training import missing_text, training_store
from bigrank.store import Store
from bigrank.store.weights import unpacked

# A residual of 4.4 times the noise's scale has this weight. Gaussian noise seldom comes that far.
_DISCOUNTED = 0.25


def discounted(
    model: Result, given: Any, memory: str | int | None, reading: dict[str, Any]
) -> Tables:
    """`Model.outliers`, a shard at a time, after an empty table."""
    check_reading(reading, "duplicates")
    if model.posterior is None or not model.posterior.robust:
        raise InputError(
            "this model discounted no entries; fit it with --loss robust (loss='robust')"
        )
    if (store := training_store(model, given, reading, memory)) is None:
        raise InputError(f"listing outliers needs {missing_text(model)}")
    if store.is_complex:
        raise InputError("the model is real, and these entries are complex")
    cols = model.col_ids.lookup(store.col_ids)
    yield _table(store, cols[:0], cols[:0], *np.empty((3, 0)))
    count = unknown = 0
    with CHUNKS.within(memory):
        for i, j, packed in store_entries(store, weights=True):
            values, precisions = unpacked(packed)
            rows = model.row_ids.locate(store.row_ids, np.arange(i[0], i[-1] + 1))
            at = model.rows.known(rows)[i - i[0]], model.cols.known(cols[j])
            predictions, known = values_at(model, *at), np.minimum(*at) >= 0
            noise = model.posterior.scale**2 * model.posterior.noise_at(*at)
            if precisions is not None:
                noise = noise * mean_weight(model) / precisions
            with np.errstate(divide="ignore", invalid="ignore"):
                weights = student_weights((values - predictions) ** 2 / noise)
            found = np.flatnonzero(known & (weights < _DISCOUNTED))
            count, unknown = count + len(found), unknown + int((~known).sum())
            if len(found):
                yield _table(store, *(part[found] for part in (i, j, values, predictions, weights)))
    skipped = f" Those in unknown rows or columns were skipped: {unknown:,}." * bool(unknown)
    message = f"The model discounts {count:,} of {store.entries:,} entries.{skipped}"
    logging.getLogger("bigrank").info(message)


def _table(store: Store, rows: np.ndarray, cols: np.ndarray, *numbers: np.ndarray) -> pa.Table:
    values, predictions, weights = numbers
    return table_of(
        row=store.row_ids.labels(rows),
        col=store.col_ids.labels(cols),
        value=values.astype(store.dtype),
        prediction=predictions,
        weight=weights,
    )
