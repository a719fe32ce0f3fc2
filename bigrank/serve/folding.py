"""Adding rows to a model without a refit."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError, warn
from bigrank.ingest.arrow import from_numpy
from bigrank.ingest.sources import as_store
from bigrank.ingest.stored import store_entries
from bigrank.model import Result, SideFactors
from bigrank.model.lists import ColumnLists, offsets_of
from bigrank.model.posterior import Posterior
from bigrank.serve.predicting import SWAPPED, informed, looks_swapped, such_as
from bigrank.serve.solving import Folded, fold_rows
from bigrank.store import Ids, Store


def fold_in(
    model: Result, source: Any, again: bool, memory: str | int | None, reading: dict[str, Any]
) -> Result:
    is_array = _is_matrix(source, reading)
    if is_array:
        source = _as_rows(model, source)
    store = as_store(source, reading, memory)
    if store.is_complex and not model.is_complex:
        raise InputError("complex entries cannot be folded into a real model")
    positions = np.arange(store.shape[0])
    if is_array:
        labels, cols = from_numpy(model.shape[0] + positions), np.arange(model.shape[1])
    else:
        labels = store.row_ids.take(positions)
        cols = model.col_ids.lookup(store.col_ids)
    swapped = not is_array and looks_swapped(model, store.row_ids, store.col_ids)
    if swapped:
        warn(f"the model knows far more of these ids the other way round: {SWAPPED}")
    example = such_as(store.col_ids.take(np.arange(len(cols))), cols < 0)
    owners, cols, values = _read(store, cols)
    rows = model.row_ids.lookup(labels)
    keep = (rows < 0) | (np.bincount(owners, minlength=len(rows)) > 0)
    if not again:
        _refuse_fitted(labels.filter(from_numpy(keep & (informed(rows, model.row_counts) >= 0))))
    labels, rows, owners = (
        labels.filter(from_numpy(keep)),
        rows[keep],
        (np.cumsum(keep) - 1)[owners],
    )
    row_ids = _extended(model.row_ids, labels.filter(from_numpy(rows < 0)))
    rows[rows < 0] = np.arange(model.shape[0], len(row_ids))
    usable = informed(cols, model.col_counts) >= 0
    _tell_unknown(int((~usable).sum()), len(usable), example, swapped)
    # Under a prior for the columns, even those entries tell something about the row's bias.
    usable |= model.posterior is not None
    counts = np.bincount(owners[usable], minlength=len(rows))
    solved = fold_rows(model, offsets_of(counts), cols[usable], values[usable])
    folded = _merged(model.folded, rows, rows[owners[cols >= 0]], cols[cols >= 0])
    return _with_rows(model, row_ids, rows, counts, solved, folded)


def _is_matrix(source: Any, reading: dict[str, Any]) -> bool:
    if isinstance(source, np.ndarray):
        named = any(reading.get(f"{role}_column") for role in ("row", "col", "value"))
        return not (source.dtype.names or named or reading.get("layout") == "triples")
    return hasattr(source, "tocoo")


def _as_rows(model: Result, array: Any) -> Any:
    """An array has no ids: its columns are the model's, and its rows follow the model's."""
    array = array.reshape(1, -1) if array.ndim == 1 else array
    if model.row_ids.kind != "positions":
        raise InputError(
            "the model has row ids and an array has none; "
            "fold in (row, column, value) triples, a DataFrame or a file"
        )
    if array.shape[-1:] != model.shape[1:]:
        raise InputError(
            f"the new rows have shape {array.shape}, but the model has {model.shape[1]:,} columns"
        )
    return array


def _read(store: Store, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each entry's line in the store, its column in the model and its value."""
    owners, indices, values = map(np.concatenate, zip(*store_entries(store), strict=True))
    return owners, cols[indices], values


def _refuse_fitted(labels: pa.Array) -> None:
    if len(labels):
        raise InputError(
            f"the model already has {len(labels):,} of these rows, such as {labels[0].as_py()!r}. "
            "To solve them again from these entries alone, give --replace (replace=True)"
        )


def _tell_unknown(unknown: int, count: int, example: str, swapped: bool) -> None:
    message = f"{unknown:,} of {count:,} entries are in columns unknown to the model{example}"
    if unknown == count:
        doubt = SWAPPED if swapped else f"are these the ids that it was fitted on, or {SWAPPED}"
        raise InputError(f"{message}; {doubt}")
    if 2 * unknown > count:
        warn(f"{message}; new columns need a new fit")
    elif unknown:
        logging.getLogger("bigrank").info("Note: %s.", message)


def _extended(ids: Ids, new: pa.Array) -> Ids:
    total = len(ids) + len(new)
    if ids.kind == "positions" and new.equals(from_numpy(np.arange(len(ids), total))):
        return Ids.positions(total)
    if not len(new):
        return ids
    parts = [ids.take(np.arange(len(ids))), new]
    kind = pa.int64() if all(pa.types.is_integer(p.type) for p in parts) else pa.large_string()
    return Ids(pa.concat_arrays([part.cast(kind) for part in parts]))


def _merged(
    earlier: ColumnLists | None, solved: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> ColumnLists:
    """The new pairs, and the earlier ones of the rows that were not solved again."""
    if earlier is not None:
        kept = np.setdiff1d(earlier.rows, solved)
        owners, kept_cols = earlier.pairs(kept)
        rows, cols = np.concatenate([kept[owners], rows]), np.concatenate([kept_cols, cols])
    return ColumnLists.from_pairs(rows, cols)


def _placed(old: np.ndarray, total: int, rows: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`old` lengthened to `total` lines, with `new` at `rows`."""
    dtype = np.result_type(old, np.complex64) if np.iscomplexobj(new) else old.dtype
    array = np.zeros((total, *old.shape[1:]), dtype)
    array[: len(old)] = old
    array[rows] = new
    return array


def _with_rows(
    model: Result,
    row_ids: Ids,
    rows: np.ndarray,
    counts: np.ndarray,
    solved: Folded,
    folded: ColumnLists,
) -> Result:
    total = len(row_ids)
    solved.factors[counts == 0] = solved.bias[counts == 0] = 0
    factors = _placed(model.U * model.s.astype(float), total, rows, solved.factors)
    # The new rows spoil the orthogonality of U; a rotation of both sides restores it.
    U, s, rotation = np.linalg.svd(factors, full_matrices=False)
    U = U.astype(np.result_type(model.U, np.complex64) if np.iscomplexobj(U) else model.U.dtype)
    old_counts = model.row_counts
    new_counts = None if old_counts is None else _placed(old_counts, total, rows, counts)
    return replace(
        model,
        rows=SideFactors(U, _placed(model.row_bias, total, rows, solved.bias), new_counts),
        s=s,
        cols=SideFactors(model.V @ rotation.conj().T, model.cols.bias, model.cols.counts),
        row_ids=row_ids,
        posterior=_with_posterior(model.posterior, total, rows, solved),
        folded=folded,
    )


def _with_posterior(
    posterior: Posterior | None, total: int, rows: np.ndarray, solved: Folded
) -> Posterior | None:
    if posterior is None or solved.posterior is None:
        return None
    old, (mean, variance) = posterior.rows, solved.posterior
    mean = _placed(old.mean, total, rows, mean)
    variance = _placed(old.variance, total, rows, variance)
    return replace(posterior, rows=replace(old, mean=mean, variance=variance))
