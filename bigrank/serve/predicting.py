"""Predictions, a piece at a time."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from bigrank.budget import format_bytes, memory_budget
from bigrank.errors import InputError, warn
from bigrank.io.chunk_cache import CHUNKS, allowance
from bigrank.model import Lines, Result
from bigrank.model.lines import PIECE, gather, pieces
from bigrank.store.spelling import each, spelling

if TYPE_CHECKING:
    from bigrank.ingest import Summary

log = logging.getLogger("bigrank")

# Numbers in a piece where both sides are on disk, since each may read all of the shorter one.
_SCATTERED_PIECE = 2**20
# What a pair of Python's ids takes while it is predicted, and the fewest pairs in a piece.
_PAIR_BYTES, _LEAST_PAIRS = 300, 2**14
# Pairs that are tried the other way round, to recognise swapped fields.
_SAMPLE = 20_000
# So many pairs with known ids show that the others are new, and not of another kind.
_VOUCHING = 100
# Rows are grouped by their training entries: 0, 1, 2-3, 4-7 and so on.
GROUPS = 64
SWAPPED = "are rows and columns swapped?"


def informed(positions: np.ndarray, counts: Lines | np.ndarray | None) -> np.ndarray:
    """Replace by -1 the lines that have no entries, even those that `SideFactors.known` keeps."""
    if counts is None:
        return positions
    return np.where(Lines.of(counts).take(positions) > 0, positions, -1)


def such_as(ids: Any, unknown: np.ndarray) -> str:
    """Names the first unknown id, in which a user will see a stray total or another spelling."""
    if not unknown.any():
        return ""
    first = ids[int(unknown.argmax())]
    text = str(first.as_py() if hasattr(first, "as_py") else first)
    return f" (such as {text[:40]!r})"


def activity(model: Result, rows: np.ndarray) -> np.ndarray:
    """Which of the `GROUPS` each of these rows is in."""
    if model.rows.counts is None:
        return np.zeros(len(rows), np.int64)
    return np.frexp(gather(model.rows.counts, rows))[1]


def _by_chunk(
    left: Lines, right: Lines, rows: np.ndarray, cols: np.ndarray
) -> Iterator[slice | np.ndarray]:
    """Cut pairs into pieces, in an order that reads each chunk of the longer array once."""
    on_disk = [(len(lines), at) for lines, at in ((left, rows), (right, cols)) if lines.on_disk]
    if not on_disk:
        return pieces(len(rows), left.shape[1])
    order = np.argsort(max(on_disk, key=lambda side: side[0])[1])
    size = PIECE if len(on_disk) == 1 else _SCATTERED_PIECE
    return (order[piece] for piece in pieces(len(rows), left.shape[1], size))


def values_at(model: Result, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The predictions at these positions, where -1 is an unknown line."""
    values = np.empty(len(rows), complex if model.is_complex else float)
    U, V = model.rows.factors, model.cols.factors
    for piece in _by_chunk(U, V, rows, cols):
        values[piece] = np.vecdot(gather(V, cols[piece]), gather(U, rows[piece]) * model.s)
    values += gather(model.rows.bias, rows)
    values += gather(model.cols.bias, cols)
    values += model.mean
    return _clipped(model, values)


def _clipped(model: Result, values: np.ndarray) -> np.ndarray:
    return values if model.clip is None else np.clip(values, *model.clip, out=values)


def check_has_std(model: Result) -> None:
    if model.implicit:
        raise InputError(
            "a model of implicit feedback gives scores that rank the columns, and those have no "
            "standard deviation; leave out --std (return_std=True)"
        )
    if model.posterior is None:
        raise InputError(
            f"this {model.method} model has no uncertainty estimates; "
            "only the bayes method gives them"
        )


def std_at(model: Result, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The standard deviations of new observations at these positions."""
    assert model.posterior is not None
    std = np.empty(len(rows))
    left, right = model.posterior.rows.mean_lines, model.posterior.cols.mean_lines
    for piece in _by_chunk(left, right, rows, cols):
        std[piece] = model.posterior.std(rows[piece], cols[piece])
    return std


def looks_swapped(model: Result, rows: Any, cols: Any) -> bool:
    """Whether the model knows far more of these distinct ids the other way round.

    Pairs would mislead: where both axes are numbered from 1, a few new users with many ratings of
    old items match better swapped.
    """

    def known(rows: Any, cols: Any) -> int:
        return int(
            (model.row_ids.lookup(rows) >= 0).sum() + (model.col_ids.lookup(cols) >= 0).sum()
        )

    swapped = known(cols, rows)
    return 10 * swapped > len(rows) + len(cols) and swapped > 2 * known(rows, cols) + 1


def _distinct(ids: Any) -> Any:
    """The distinct ids of a sample from all parts of a NumPy or Arrow array."""
    step = 1 + len(ids) // _SAMPLE
    if not isinstance(ids, np.ndarray):
        from bigrank.ingest.arrow import from_numpy

        return ids.take(from_numpy(np.arange(0, len(ids), step))).unique()
    sample = ids[::step]
    return np.unique(sample) if ids.dtype.kind in "iu" else each(sample, spelling).unique()


class Matcher:
    """Turns batches of id pairs into positions, and counts those that the model does not know."""

    def __init__(self, model: Result) -> None:
        self.model = model
        self.count = self.unknown_rows = self.unknown_cols = 0
        self._looks_swapped = False
        self._row_example = self._col_example = ""

    def __call__(self, rows: Any, cols: Any) -> tuple[np.ndarray, np.ndarray]:
        model = self.model
        i, j = model.row_ids.lookup(rows), model.col_ids.lookup(cols)
        if not self.count and min(i.min(initial=0), j.min(initial=0)) < 0:
            self._looks_swapped = looks_swapped(model, _distinct(rows), _distinct(cols))
        i, j = model.rows.known(i), model.cols.known(j)
        self.count += len(i)
        self.unknown_rows += int((i < 0).sum())
        self.unknown_cols += int((j < 0).sum())
        self._row_example = self._row_example or such_as(rows, i < 0)
        self._col_example = self._col_example or such_as(cols, j < 0)
        return i, j

    def tell(self, counted: bool = False) -> None:
        """Warn if most ids were unknown, and leave a note if any were.

        If the result has them `counted`, most is usual: a split by time tests mainly new rows.
        """
        text = (
            f"of {self.count:,} pairs, {self.unknown_rows:,} have an unknown row{self._row_example}"
            f" and {self.unknown_cols:,} an unknown column{self._col_example}"
        )
        most = max(self.unknown_rows, self.unknown_cols)
        given = "the mean plus whichever bias is known"
        if self.model.implicit:
            given = "a score of 0"
            if counted:
                given = "the most popular columns (unknown rows) or a miss (unknown columns)"
        usual = counted and self.count - most >= max(_VOUCHING, self.count / 100)
        if self._looks_swapped or (2 * most > self.count and not usual):
            if self._looks_swapped:
                hint = f"They match the other way round: {SWAPPED}"
            elif most == self.count:
                hint = "Are these the ids that the model was fitted on?"
            else:
                hint = f"Such pairs get only {given}."
            warn(f"most ids are unknown to the model: {text}. {hint}")
        elif self.unknown_rows + self.unknown_cols:
            log.info("Note: %s; they get %s.", text, given)


def as_ids(ids: Any) -> np.ndarray:
    """One id or any collection of ids as an array. A list's items keep their own types."""
    if type(ids).__module__.startswith(("polars", "pyarrow")) and hasattr(ids, "__array__"):
        # NumPy would drop a time zone.
        column = ids.to_arrow() if hasattr(ids, "to_arrow") else ids
        if getattr(getattr(column, "type", None), "tz", None):
            return np.array(column.to_pylist(), object)
    if hasattr(ids, "__array__"):
        return np.asarray(ids)
    if not isinstance(ids, str | bytes) and hasattr(ids, "__iter__"):
        ids = list(ids)
    try:
        array = np.asarray(ids)
    except ValueError:
        raise InputError("ids must be numbers or text, in lists of one length") from None
    return array if array.dtype.kind in "iu" else np.asarray(ids, dtype=object)


def predict(model: Result, rows: Any, cols: Any, return_std: bool, memory: str | int | None) -> Any:
    if return_std:
        check_has_std(model)
    rows, cols = as_ids(rows), as_ids(cols)
    try:
        rows, cols = np.broadcast_arrays(rows, cols)
    except ValueError:
        raise InputError(
            f"rows and cols must pair up, but their shapes are {rows.shape} and {cols.shape}"
        ) from None
    shape, rows, cols = rows.shape, rows.ravel(), cols.ravel()
    match, step = Matcher(model), max(rows.size, 1)
    results = [np.empty(rows.size, complex if model.is_complex else float)]
    results += [np.empty(rows.size)] * return_std
    with ExitStack() as stack:
        if memory is not None:
            step = max(allowance(memory) // _PAIR_BYTES, _LEAST_PAIRS)
            stack.enter_context(CHUNKS.within(memory))
        for piece in pieces(rows.size, 1, step):
            i, j = match(rows[piece], cols[piece])
            for result, function in zip(results, (values_at, std_at), strict=False):
                result[piece] = function(model, i, j)
    match.tell()
    shaped = tuple(result.reshape(shape)[()] for result in results)
    return shaped if return_std else shaped[0]


def tell_read(summary: Summary) -> None:
    """Say how a file was understood, so that a wrong guess shows."""
    if log.isEnabledFor(logging.INFO):
        log.info("\n".join([summary.choices(), *summary.lines()]))


def to_dense(model: Result) -> np.ndarray:
    (m, n), dtype = model.shape, np.dtype(complex if model.is_complex else float)
    # The default budget is half of the memory there is.
    if m * n * dtype.itemsize > 2 * memory_budget(None):
        raise InputError(
            f"a dense {m:,} x {n:,} matrix takes {format_bytes(m * n * dtype.itemsize)}, more "
            "than this machine has; predict the entries that you need"
        )
    rows, cols = model.rows.known(np.arange(m)), model.cols.known(np.arange(n))
    right = (gather(model.cols.factors, cols) * model.s).conj().T
    base = model.mean + gather(model.cols.bias, cols)
    dense = np.empty((m, n), dtype)
    for piece in pieces(m, n, 2**20):
        i = rows[piece]
        dense[piece] = (
            gather(model.rows.factors, i) @ right + gather(model.rows.bias, i)[:, None] + base
        )
    return _clipped(model, dense)
