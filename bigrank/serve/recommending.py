"""The best columns for a row."""

import logging
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError, warn, whole
from bigrank.ingest.arrow import from_numpy
from bigrank.ingest.sources import check_reading
from bigrank.model import Result
from bigrank.model.cache import CHUNKS
from bigrank.serve.candidates import Candidates, thin_below
from bigrank.serve.predicting import gather, informed, pieces, such_as
from bigrank.serve.ranking import NOTHING, Best, Queries, search
from bigrank.serve.requested import Requested
from bigrank.serve.seen import Seen, match_columns
from bigrank.serve.streaming import Tables, table_of
from bigrank.serve.training import missing_text, training_store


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
    with CHUNKS.within(memory):
        least, asked = thin_below(model, min_count), Requested(model.row_ids, rows)
        tally = _tally(model, asked)
        look = not include_seen and (store is not None or tally.in_fit)
        entries = training_store(model, store, reading, memory) if look else None
        if look and entries is None and tally.needs_store:
            raise InputError(
                f"leaving out seen columns needs {missing_text(model)}, "
                "or keep them in with --include-seen (include_seen=True)"
            )
        col_positions = None if entries is None else match_columns(model, entries)
        _tell_unknown(tally, asked.count)
        stranger = _stranger(model) if tally.unknown else np.zeros(model.rank)

        def queries(labels: pa.Array, positions: np.ndarray) -> Queries:
            at = np.full_like(positions, -1) if include_seen else positions
            seen = Seen(model, at, entries, labels, col_positions)
            known = informed(positions, model.rows.counts)
            return Queries(
                left=lambda part: _row_vectors(model, known[part], stranger),
                skipped=seen,
                skips=seen.counts,
                finish=partial(_table, model, labels, known),
            )

        yield _table(model, *next(asked.parts()), NOTHING)
        candidates = Candidates(model, partial(_col_vectors, model), least, memory)
        parts = (queries(*part) for part in asked.parts())
        yield from search(parts, candidates, top, memory, client)


def _row_vectors(model: Result, rows: np.ndarray, stranger: np.ndarray) -> np.ndarray:
    vectors = np.ones((len(rows), model.rank + 1))
    vectors[:, :-1] = model.rows.factors.take(rows)
    vectors[rows < 0, :-1] = stranger
    return vectors


def _col_vectors(model: Result, cols: np.ndarray) -> np.ndarray:
    vectors = np.empty((len(cols), model.rank + 1))
    np.multiply(model.cols.factors.take(cols), model.s, out=vectors[:, :-1], dtype=float)
    vectors[:, -1] = model.cols.bias.take(cols)
    return vectors


def _table(model: Result, labels: pa.Array, rows: np.ndarray, best: Best) -> pa.Table:
    scores = best.scores + (model.mean + gather(model.rows.bias, rows[best.queries]))
    row = labels.take(from_numpy(best.queries))
    return table_of(row=row, col=model.col_ids.take(best.columns), score=scores)


def _stranger(model: Result) -> np.ndarray:
    """The factors of an unknown row.

    Without column biases every column is the same to it, and so the average row chooses.
    """
    m, total, count = model.shape[0], np.zeros(model.rank), 0
    if not any(span.any() for span in model.cols.bias.spans()):
        for piece in pieces(m, model.rank):
            rows = informed(np.arange(*piece.indices(m)), model.rows.counts)
            total += gather(model.rows.factors, rows).sum(axis=0)
            count += int((rows >= 0).sum())
    return total / max(count, 1)


class _Tally(NamedTuple):
    """Of the rows asked for: the unknown ones, and whether any were in the fit.

    `needs_store` says that some have entries which only the store of the fit knows.
    """

    unknown: int
    example: str
    in_fit: bool
    needs_store: bool


def _tally(model: Result, asked: Requested) -> _Tally:
    unknown, example, in_fit, needs_store = 0, "", False, False
    for labels, positions in asked.parts():
        known = informed(positions, model.rows.counts)
        unknown += int((known < 0).sum())
        example = example or such_as(labels, known < 0)
        rows = known[(known >= 0) & (known < model.data.get("rows", model.shape[0]))]
        in_fit |= len(rows) > 0
        if model.folded is not None:
            rows = rows[~model.folded.are_detached(rows)]
        needs_store |= model.rows.counts is not None and len(rows) > 0
    return _Tally(unknown, example, in_fit, needs_store)


def _tell_unknown(tally: _Tally, count: int) -> None:
    message = (
        f"{tally.unknown:,} of {count:,} rows are unknown or empty{tally.example}, "
        "and get the overall best"
    )
    if tally.unknown > 1 and 2 * tally.unknown > count:
        warn(f"{message}. Are these the row ids that the model was fitted on?")
    elif tally.unknown:
        logging.getLogger("bigrank").info("Note: %s.", message)
