"""The nearest columns to a column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError, whole
from bigrank.io.chunk_cache import CHUNKS
from bigrank.model import Result
from bigrank.serve.candidates import Candidates, thin_below
from bigrank.serve.pairs import Lists, union
from bigrank.serve.predicting import as_ids, gather, pieces, such_as
from bigrank.serve.prepared import Prepared, prepared_for
from bigrank.serve.ranking import NOTHING, Best, Queries, search
from bigrank.serve.requested import Requested
from bigrank.serve.selection import Selection
from bigrank.serve.streaming import Tables, table_of

# An implicit model's cosines are shrunk by this share of the mean squared norm.
_SHRINKAGE = 0.5


def neighbors(
    model: Result,
    cols: Any,
    top: int,
    *,
    min_count: int | None,
    memory: str | int | None,
    client: Any,
    candidates: Any = None,
    exclude: Any = None,
    reading: dict[str, Any] | None = None,
    need_one: bool = False,
) -> Tables:
    """Yield `Model.similar`'s table in parts; the first is empty and has the schema.

    Unknown columns are skipped. One given alone is an error, and with `need_one` so are several.
    """
    top, prepared = whole("top", top, 1), prepared_for(model)
    only = Selection("candidates", candidates, prepared, reading or {}, memory, of_columns=True)
    barred = Selection("exclude", exclude, prepared, reading or {}, memory, of_columns=True)
    if cols is not None:
        need_one |= not (cols := as_ids(cols)).ndim
    asked = Requested(model.col_ids, only.owners() if cols is None and only.is_paired else cols)
    known = _tell_unknown(prepared, asked, need_one)
    with CHUNKS.limited(room := prepared.room(memory)):
        thin, directions = thin_below(prepared, min_count), prepared.once(_Directions.of)
        columns = Candidates.of(prepared, directions, thin, room, drop_blank=True)
        if not columns.any_supported:
            raise InputError("the model has no factors by which to compare columns")
        if blanks := known - sum(len(_with_factors(prepared, at)) for _, at in asked.parts()):
            message = f"{blanks:,} of {asked.count:,} columns have no factors, and so no neighbors"
            (prepared.tell if cols is None else prepared.warn)("blank columns", message)
        yield _table(model, NOTHING.columns, NOTHING)
        parts = (_queries(prepared, at, only, barred) for _, at in asked.parts())
        columns = columns.restricted(only.everyone, barred.everyone)
        yield from search(parts, columns, top, memory, client)


def _tell_unknown(prepared: Prepared, asked: Requested, need_one: bool) -> int:
    """Returns how many are known."""
    first, example, count = None, "", 0
    for labels, positions in asked.parts():
        unknown = np.flatnonzero(positions < 0)
        if len(unknown) and not count:
            first, example = labels[unknown[0]].as_py(), such_as(labels, positions < 0)
        count += len(unknown)
    if need_one and 0 < count == asked.count:
        more = f", nor {count - 1:,} more of those asked for" if count > 1 else ""
        raise InputError(f"the model has no column {first!r}{more}")
    message = f"{count:,} of {asked.count:,} columns are unknown{example}, and get no neighbors"
    if count > 1 and 2 * count > asked.count:
        prepared.warn("columns", f"{message}. Are these the ids that the model was fitted on?")
    elif count:
        prepared.tell("columns", message)
    return asked.count - count


def _with_factors(prepared: Prepared, positions: np.ndarray) -> np.ndarray:
    """Those of these columns that have a direction."""
    model, directions = prepared.model, prepared.once(_Directions.of)
    known, some = model.cols.known(positions), np.empty(len(positions), bool)
    for piece in pieces(len(known), model.rank, 2**19):
        some[piece] = directions(model, known[piece]).any(axis=1)
    return positions[some]


def _queries(prepared: Prepared, asked: np.ndarray, only: Selection, barred: Selection) -> Queries:
    model, directions = prepared.model, prepared.once(_Directions.of)
    positions = _with_factors(prepared, asked)
    count, labels = len(positions), model.col_ids.take(positions)
    itself = Lists.of(np.arange(count), np.ones(count, np.int64), positions)
    return Queries(
        left=lambda part: directions(model, positions[part]),
        skipped=union([itself, barred.lists(labels, positions)], count),
        finish=lambda best: _table(model, positions, best),
        offered=only.lists(labels, positions),
    )


def _table(model: Result, positions: np.ndarray, best: Best) -> pa.Table:
    col, neighbor = map(model.col_ids.take, (positions[best.queries], best.columns))
    return table_of(col=col, neighbor=neighbor, similarity=best.scores.clip(-1, 1))


@dataclass(frozen=True, eq=False)
class _Directions:
    """Real vectors whose products are the similarities: the cosines of rows of `V * weights`.

    `shrinkage` is added to each squared norm.
    """

    weights: np.ndarray
    shrinkage: float = 0.0

    @classmethod
    def of(cls, model: Result) -> "_Directions":
        s, counts = model.s, model.cols.counts
        if not model.implicit or counts is None or not s.any():
            return cls(s / (np.max(s, initial=0) or 1))
        # The largest components of interactions are popularity, which would make all hits alike.
        # Without their weight, rare columns match by chance, so short vectors count for less.
        weights, total, entries = np.sqrt(s / (s + np.median(s[s > 0]))), 0.0, 0
        for piece in pieces(model.shape[1], model.rank):
            cols = np.arange(*piece.indices(model.shape[1]))
            some = counts.take(cols)
            total += some @ np.square(gather(model.cols.factors, cols) * weights).sum(axis=1)
            entries += some.sum()
        return cls(weights, _SHRINKAGE * total / max(entries, 1))

    def __call__(self, model: Result, cols: np.ndarray) -> np.ndarray:
        vectors = gather(model.cols.factors, cols) * self.weights
        if np.iscomplexobj(vectors):
            vectors = np.hstack([vectors.real, vectors.imag])
        norms = np.hypot(np.linalg.norm(vectors, axis=1, keepdims=True), self.shrinkage**0.5)
        return np.divide(vectors, norms, out=np.zeros_like(vectors), where=norms > 0)
