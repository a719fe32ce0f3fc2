"""The best columns for a row, and the nearest columns to a column."""

import logging
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError, warn, whole
from bigrank.ingest.arrow import from_numpy, from_text
from bigrank.ingest.ids import as_integers
from bigrank.ingest.sources import check_reading
from bigrank.model import Result
from bigrank.serve.predicting import as_ids, gather, informed, pieces, such_as
from bigrank.serve.ranking import Search, thin_columns
from bigrank.serve.seen import Seen
from bigrank.serve.streaming import Tables, table_of
from bigrank.serve.training import missing_text, training_store
from bigrank.store import Ids


def joined(parts: Tables) -> pa.Table:
    empty, *rest = parts
    return pa.concat_tables(rest or [empty])


def recommendations(
    model: Result,
    rows: Any,
    top: int,
    *,
    include_seen: bool,
    min_count: int | None,
    store: Any,
    memory: str | int | None,
    client: Any,
    reading: dict[str, Any],
) -> Tables:
    """Yield `Model.recommend`'s table in parts; the first is empty and has the schema."""
    check_reading(reading)
    if reading and store is None:
        raise InputError(f"{min(reading)} says how to read --store (store=), which is not given")
    top = whole("top", top, 1)
    if model.is_complex:
        raise InputError("complex values have no order, so a complex model cannot recommend")
    thin = thin_columns(model, min_count)
    labels, positions = _requested(model.row_ids, rows)
    known = informed(positions, model.row_counts)
    in_fit = known[(known >= 0) & (known < model.data.get("rows", model.shape[0]))]
    look = not include_seen and (store is not None or len(in_fit) > 0)
    entries = training_store(model, store, reading, memory) if look else None
    if look and entries is None and _need_store(model, in_fit):
        raise InputError(
            f"leaving out seen columns needs {missing_text(model)}, "
            "or keep them in with --include-seen (include_seen=True)"
        )
    seen = Seen(model, np.full_like(known, -1) if include_seen else positions, entries, labels)
    yield from _recommend(model, labels, known, thin, seen, top, memory, client)


def _recommend(
    model: Result,
    labels: pa.Array,
    rows: np.ndarray,
    thin: np.ndarray,
    seen: Seen,
    top: int,
    memory: str | int | None,
    client: Any,
) -> Tables:
    _tell_unknown(labels, rows < 0)
    cols = informed(np.arange(model.shape[1]), model.col_counts)
    right = np.column_stack([gather(model.V, cols) * model.s, gather(model.col_bias, cols)])
    # Without column biases every column is the same to an unknown row; the average row can choose.
    stranger = np.zeros(model.rank) if model.col_bias.any() else _average_row(model)

    def left(part: slice) -> np.ndarray:
        factors = np.ones((len(rows[part]), model.rank + 1))
        factors[:, :-1] = model.U[rows[part]]
        factors[rows[part] < 0, :-1] = stranger
        return factors

    def table(queries: np.ndarray, columns: np.ndarray, scores: np.ndarray) -> pa.Table:
        scores = scores + (model.mean + gather(model.row_bias, rows[queries]))
        row = labels.take(from_numpy(queries))
        return table_of(row=row, col=model.col_ids.take(columns), score=scores)

    yield table(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    for best in Search(right, thin, left, seen, seen.counts).run(top, memory, client):
        yield table(*best)


def _average_row(model: Result) -> np.ndarray:
    rows = informed(np.arange(model.shape[0]), model.row_counts)
    rows, total = rows[rows >= 0], np.zeros(model.rank)
    for piece in pieces(len(rows), model.rank):
        total += gather(model.U, rows[piece]).sum(axis=0)
    return total / max(len(rows), 1)


def _need_store(model: Result, rows: np.ndarray) -> bool:
    """Whether some of these rows have entries that only the store of the fit knows."""
    if model.folded is not None:
        rows = rows[model.folded.runs(rows)[1] == 0]
    return model.row_counts is not None and len(rows) > 0


def _tell_unknown(labels: pa.Array, which: np.ndarray) -> None:
    unknown, count = int(which.sum()), len(which)
    message = (
        f"{unknown:,} of {count:,} rows are unknown or empty{such_as(labels, which)}, "
        "and get the overall best"
    )
    if unknown > 1 and 2 * unknown > count:
        warn(f"{message}. Are these the row ids that the model was fitted on?")
    elif unknown:
        logging.getLogger("bigrank").info("Note: %s.", message)


def _requested(ids: Ids, asked: Any) -> tuple[pa.Array, np.ndarray]:
    """The ids to print and their positions. None asks for all."""
    if asked is None:
        positions = np.arange(len(ids))
        return ids.take(positions), positions
    asked = as_ids(asked).ravel()
    positions = ids.lookup(asked) if len(asked) else np.empty(0, np.int64)
    if (positions >= 0).all():
        return ids.take(positions), positions
    texts = from_text(["" if item is None else str(item) for item in asked.tolist()])
    numbers = None if ids.kind == "text" else as_integers(texts)
    return texts.cast(pa.large_string()) if numbers is None else numbers, positions


def neighbors(
    model: Result,
    cols: Any,
    top: int,
    *,
    min_count: int | None,
    memory: str | int | None,
    client: Any,
) -> Tables:
    """Yield `Model.similar`'s table in parts; the first is empty and has the schema."""
    top = whole("top", top, 1)
    labels, positions = _requested(model.col_ids, cols)
    if len(unknown := np.flatnonzero(positions < 0)):
        more = f", nor {len(unknown) - 1:,} more of those asked for" if len(unknown) > 1 else ""
        raise InputError(f"the model has no column {labels[unknown[0]].as_py()!r}{more}")
    directions = _directions(model)
    blank = np.count_nonzero(directions, axis=1) == 0
    thin = thin_columns(model, min_count) | blank
    if thin.all():
        raise InputError("the model has no factors by which to compare columns")
    if blanks := int(blank[positions].sum()):
        tell = logging.getLogger("bigrank").info if cols is None else warn
        tell(f"{blanks:,} of {len(positions):,} columns have no factors, and so no neighbors")
    positions = positions[~blank[positions]]
    # Only columns with a direction are searched, so `places` are positions among those.
    candidates = np.flatnonzero(~blank)
    places, directions = np.searchsorted(candidates, positions), directions[candidates]

    def table(queries: np.ndarray, columns: np.ndarray, scores: np.ndarray) -> pa.Table:
        col, neighbor = map(model.col_ids.take, (positions[queries], candidates[columns]))
        return table_of(col=col, neighbor=neighbor, similarity=scores.clip(-1, 1))

    search = Search(
        directions,
        thin[candidates],
        left=lambda part: directions[places[part]],
        skipped=lambda part: (np.arange(len(places[part]) + 1), places[part]),
        skips=np.ones(len(places), np.int64),
    )
    yield table(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    for best in search.run(top, memory, client):
        yield table(*best)


def _directions(model: Result) -> np.ndarray:
    """Real unit vectors whose products are the cosines between columns of the low-rank part."""
    cols = informed(np.arange(model.shape[1]), model.col_counts)
    vectors = gather(model.V, cols) * (model.s / (np.max(model.s, initial=0) or 1))
    if np.iscomplexobj(vectors):
        vectors = np.hstack([vectors.real, vectors.imag])
    norms = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, norms, out=np.zeros_like(vectors), where=norms > 0)
