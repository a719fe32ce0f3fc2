"""Predictions for a file of pairs, as Arrow tables."""

from collections.abc import Generator
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.ingest import ReadOptions, read
from bigrank.ingest.arrow import from_numpy
from bigrank.ingest.sources import is_store
from bigrank.model import Result
from bigrank.serve.batching import cache_for_batches, joined_batches
from bigrank.serve.predicting import Matcher, check_has_std, std_at, tell_read, values_at

Tables = Generator[pa.Table, None, None]
# The most lines in a part, which a writer turns into text at once.
_LINES = 2**16


def table_of(**columns: np.ndarray | pa.Array) -> pa.Table:
    """Like `pa.table`, which would import pandas."""
    arrays = [from_numpy(c) if isinstance(c, np.ndarray) else c for c in columns.values()]
    return pa.Table.from_arrays(arrays, list(columns))


def one_table(parts: Tables) -> pa.Table:
    """One table of parts whose first is empty and has the schema."""
    empty, *rest = parts
    return rest[0] if len(rest) == 1 else pa.concat_tables(rest or [empty])


def predictions(
    model: Result, source: Any, std: bool, memory: str | int | None, reading: dict[str, Any]
) -> Tables:
    """One line for each pair in `source`, in order. Ids may turn to text in a later part."""
    if std:
        check_has_std(model)
    match, pairs = Matcher(model), read(source, ReadOptions(**reading), values=False)
    with cache_for_batches(model, memory):
        for batch in joined_batches(pairs, model, memory):
            rows, cols = match(batch.rows, batch.cols)
            values = values_at(model, rows, cols)
            results = {"prediction": values}
            if model.is_complex:
                results = {"prediction_real": values.real, "prediction_imag": values.imag}
            if std:
                results["std"] = std_at(model, rows, cols)
            row, col = (
                ids.cast(pa.string()) if known.kind == "text" else ids
                for ids, known in ((batch.rows, model.row_ids), (batch.cols, model.col_ids))
            )
            table = table_of(row=row, col=col, **results)
            yield from (table[start : start + _LINES] for start in range(0, len(table), _LINES))
    if not is_store(source):
        tell_read(pairs.summary)
    match.tell()
