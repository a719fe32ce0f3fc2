"""The best columns for a row."""

import logging
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError, whole
from bigrank.ingest.arrow import from_numpy
from bigrank.ingest.sources import check_reading
from bigrank.io.chunk_cache import CHUNKS
from bigrank.model import Result
from bigrank.serve.batching import passing_room
from bigrank.serve.candidates import Candidates, thin_below
from bigrank.serve.history import History
from bigrank.serve.pairs import Lists, union
from bigrank.serve.predicting import as_ids, gather, informed, such_as
from bigrank.serve.prepared import Prepared, prepared_for
from bigrank.serve.ranking import NOTHING, Best, Queries, search
from bigrank.serve.requested import Requested
from bigrank.serve.seen import Seen
from bigrank.serve.selection import Selection
from bigrank.serve.solving import fold_rows
from bigrank.serve.streaming import Tables, table_of
from bigrank.serve.training import missing_text
from bigrank.serve.vectors import col_vectors, row_vectors
from bigrank.serve.watching import Found, Watch

# More rows than this are read in passes over the model and the store, which no cache would save.
_MANY_ROWS = 2**12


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
    candidates: Any = None,
    exclude: Any = None,
) -> Tables:
    """Yield `Model.recommend`'s table in parts; the first is empty and has the schema."""
    if reading:
        check_reading(reading)
    top, prepared = _checked(model, top), prepared_for(model)
    for_lists, room = reading if store is None else {}, prepared.room(memory)
    only = Selection("candidates", candidates, prepared, for_lists, memory)
    barred = Selection("exclude", exclude, prepared, for_lists, memory)
    if for_lists and not (only.is_file or barred.is_file):
        raise InputError(f"{min(reading)} says how to read --store (store=), which is not given")
    rows = None if rows is None else as_ids(rows)
    many = rows is None or rows.size > _MANY_ROWS
    cached = passing_room(room, many and not model.cols.factors.on_disk)
    with CHUNKS.limited(cached):
        columns = columns_for(prepared, min_count, room).restricted(only.everyone, barred.everyone)
        asked = Requested(model.row_ids, only.owners() if rows is None and only.is_paired else rows)
        tally = _tally(model, asked)
        watch = None if include_seen else Watch.of(prepared, store, reading)

        def entries(again: bool = False) -> Found:
            found = Found() if watch is None else watch.current(model, prepared, memory, again)
            if watch is not None and found.store is None and tally.needs_store:
                raise InputError(
                    f"leaving out seen columns needs {missing_text(model)}, "
                    "or keep them in with --include-seen (include_seen=True)"
                )
            return found

        def queries(found: Found, labels: pa.Array, positions: np.ndarray) -> Queries:
            skipped = [barred.lists(labels, positions)]
            if not include_seen:
                keep = partial(prepared.kept, room=cached)
                seen = Seen(model, positions, found.store, labels, found.col_positions, keep)
                skipped.append(Lists(seen.counts, seen))
            known = model.rows.known(positions)
            return Queries(
                left=lambda part: fitted_rows(prepared, known[part]),
                skipped=union(skipped, len(known)),
                finish=partial(_table, model, labels, known),
                offered=only.lists(labels, positions),
            )

        def tables(found: Found) -> Tables:
            parts = (queries(found, *part) for part in asked.parts())
            yield from search(parts, columns, top, memory, client)

        found, started = entries(), False
        _tell_unknown(prepared, tally, asked.count)
        yield prepared.once(partial(_empty, asked), ("empty", asked.type))
        while True:
            try:
                for table in tables(found):
                    started = True
                    yield table
                return
            except InputError:
                # The store may have been replaced between the look at it and the reading.
                if started or found.store is None or (now := entries(again=True)).is_like(found):
                    raise
                found = now


def recommend_from(
    model: Result,
    cols: Any,
    values: Any,
    top: int,
    *,
    candidates: Any,
    exclude: Any,
    min_count: int | None,
    memory: str | int | None,
) -> pa.Table:
    """`Model.recommend_from`."""
    top, prepared = _checked(model, top), prepared_for(model)
    only = Selection("candidates", candidates, prepared, {}, memory)
    barred = Selection("exclude", exclude, prepared, {}, memory)
    if only.is_paired or barred.is_paired:
        raise InputError("a new row has no id, so candidates and exclude must be lists of columns")
    with CHUNKS.limited(room := prepared.room(memory)):
        columns = columns_for(prepared, min_count, room).restricted(only.everyone, barred.everyone)
        history = History.of(prepared, cols, values)
        factors, base = np.zeros((1, model.rank)), model.mean
        if count := len(history.cols):
            factors, bias, _ = fold_rows(model, np.array([0, count]), history.cols, history.values)
            base += bias[0]
        left = row_vectors(prepared, factors, np.array([not count]))
        if not np.isfinite(left.sum() + base):
            raise InputError("the values are too large to solve a row from")
        seen = np.array([0, len(history.seen)]), history.seen
        query = Queries(lambda _: left, Lists(seen[0][1:], lambda _: seen), lambda best: best)
        (best,) = list(search([query], columns, top, memory, None)) or [NOTHING]
    return table_of(col=model.col_ids.take(best.columns), score=best.scores + base)


def note_ranking(model: Result) -> None:
    """Say, once for a model of ratings, what its lists are ranked by."""
    if not model.implicit:
        prepared_for(model).tell(
            "ranking",
            "this model ranks by predicted rating, which favours well-rated columns over those "
            "that a row is likely to choose. For top-N lists, fit with --implicit (implicit=True)",
            logging.WARNING,
        )


def _checked(model: Result, top: int) -> int:
    top = whole("top", top, 1)
    if model.is_complex:
        raise InputError("complex values have no order, so a complex model cannot recommend")
    return top


def columns_for(prepared: Prepared, min_count: int | None, room: int) -> Candidates:
    return Candidates.of(prepared, col_vectors, thin_below(prepared, min_count), room)


def fitted_rows(prepared: Prepared, rows: np.ndarray) -> np.ndarray:
    model = prepared.model
    return row_vectors(prepared, gather(model.rows.factors, rows) * model.s, rows < 0)


def _table(model: Result, labels: pa.Array, rows: np.ndarray, best: Best) -> pa.Table:
    scores = best.scores + (model.mean + gather(model.rows.bias, rows[best.queries]))
    row = labels.take(from_numpy(best.queries))
    return table_of(row=row, col=model.col_ids.take(best.columns), score=scores)


def _empty(asked: Requested, model: Result) -> pa.Table:
    return _table(model, *next(asked.parts()), NOTHING)


class _Tally(NamedTuple):
    """Of the rows asked for: how many are unknown, and one of those.

    `needs_store` says that some have entries which only the store of the fit knows.
    """

    unknown: int
    example: str
    needs_store: bool


def _tally(model: Result, asked: Requested) -> _Tally:
    unknown, example, needs_store = 0, "", False
    for labels, positions in asked.parts():
        known = model.rows.known(positions)
        if missing := np.count_nonzero(known < 0):
            unknown, example = unknown + int(missing), example or such_as(labels, known < 0)
        rows = informed(known, model.rows.counts)
        rows = rows[(rows >= 0) & (rows < model.data.get("rows", model.shape[0]))]
        if model.folded is not None:
            rows = rows[~model.folded.are_detached(rows)]
        needs_store |= model.rows.counts is not None and len(rows) > 0
    return _Tally(unknown, example, needs_store)


def _tell_unknown(prepared: Prepared, tally: _Tally, count: int) -> None:
    if not tally.unknown:
        return
    fallback = "most popular columns" if prepared.model.implicit else "overall best"
    message = (
        f"{tally.unknown:,} of {count:,} rows are unknown or empty{tally.example}, "
        f"and get the {fallback}"
    )
    if tally.unknown > 1 and 2 * tally.unknown > count:
        prepared.warn("rows", f"{message}. Are these the row ids that the model was fitted on?")
    else:
        prepared.tell("rows", message)
