"""The nearest columns to a column."""

import logging
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError, warn, whole
from bigrank.model import Result
from bigrank.model.cache import CHUNKS
from bigrank.serve.candidates import Candidates, thin_below
from bigrank.serve.predicting import gather, informed, pieces
from bigrank.serve.ranking import NOTHING, Best, Queries, search
from bigrank.serve.requested import Requested
from bigrank.serve.streaming import Tables, table_of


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
    asked = Requested(model.col_ids, cols)
    _refuse_unknown(asked)
    with CHUNKS.within(memory):
        least = thin_below(model, min_count)
        candidates = Candidates(model, partial(_directions, model), least, memory, drop_blank=True)
        if not candidates.any_supported():
            raise InputError("the model has no factors by which to compare columns")
        if blanks := asked.count - sum(len(_with_factors(model, at)) for _, at in asked.parts()):
            tell = logging.getLogger("bigrank").info if cols is None else warn
            tell(f"{blanks:,} of {asked.count:,} columns have no factors, and so no neighbors")
        yield _queries(model, np.empty(0, np.int64)).finish(NOTHING)
        parts = (_queries(model, _with_factors(model, at)) for _, at in asked.parts())
        yield from search(parts, candidates, top, memory, client)


def _refuse_unknown(asked: Requested) -> None:
    first, count = None, 0
    for labels, positions in asked.parts():
        unknown = np.flatnonzero(positions < 0)
        if len(unknown) and not count:
            first = labels[unknown[0]].as_py()
        count += len(unknown)
    if count:
        more = f", nor {count - 1:,} more of those asked for" if count > 1 else ""
        raise InputError(f"the model has no column {first!r}{more}")


def _with_factors(model: Result, positions: np.ndarray) -> np.ndarray:
    """Those of these columns that have a direction."""
    known, some = informed(positions, model.cols.counts), np.empty(len(positions), bool)
    for piece in pieces(len(known), model.rank, 2**19):
        some[piece] = _directions(model, known[piece]).any(axis=1)
    return positions[some]


def _queries(model: Result, positions: np.ndarray) -> Queries:
    def table(best: Best) -> pa.Table:
        col, neighbor = map(model.col_ids.take, (positions[best.queries], best.columns))
        return table_of(col=col, neighbor=neighbor, similarity=best.scores.clip(-1, 1))

    return Queries(
        left=lambda part: _directions(model, positions[part]),
        skipped=lambda part: (np.arange(len(positions[part]) + 1), positions[part]),
        skips=np.ones(len(positions), np.int64),
        finish=table,
    )


def _directions(model: Result, cols: np.ndarray) -> np.ndarray:
    """Real unit vectors whose products are the cosines between columns of the low-rank part."""
    vectors = gather(model.cols.factors, cols) * (model.s / (np.max(model.s, initial=0) or 1))
    if np.iscomplexobj(vectors):
        vectors = np.hstack([vectors.real, vectors.imag])
    norms = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, norms, out=np.zeros_like(vectors), where=norms > 0)
