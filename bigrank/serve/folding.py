"""Adding rows or columns to a model, or entries to those that it has, without a refit.

Columns are folded in as the rows of the transposed model, so below `fold_in` only rows are named.
"""

import logging
from typing import Any

import numpy as np

from bigrank.budget import LIBRARIES, format_bytes, memory_budget
from bigrank.errors import InputError, warn
from bigrank.ingest.arrow import from_numpy
from bigrank.ingest.sources import as_store, check_reading, is_store
from bigrank.ingest.stored import store_entries
from bigrank.io.chunk_cache import CHUNKS, allowance
from bigrank.model import Result
from bigrank.model.folded import FoldedSide
from bigrank.model.placing import admitted
from bigrank.serve.predicting import SWAPPED, informed, looks_swapped, such_as
from bigrank.serve.prepared import prepared_for
from bigrank.serve.returning import NOUNS, StoredHistory, latest
from bigrank.serve.training import latest_store, missing_text, training_store
from bigrank.serve.updating import NewEntries, Update, in_model
from bigrank.store import COLS, Store
from bigrank.store.ordering import DUPLICATES, Triples
from bigrank.store.weights import packed, unpacked

log = logging.getLogger("bigrank")

AXES = ("rows", "cols")
# What a new entry takes, what a line takes, and each of its coordinates; and too little to tell of.
_ENTRY_BYTES, _LINE_BYTES, _COORDINATE_BYTES, _SMALL = 200, 200, 90, 2**25


def fold_in(
    model: Result,
    source: Any,
    afresh: bool,
    memory: str | int | None,
    reading: dict[str, Any],
    *,
    update: bool = False,
    axis: str = "rows",
    store: Any = None,
) -> Result:
    """`Model.fold_in`, whose `replace` is `afresh`."""
    _check_request(afresh, update, axis, store, reading)
    if reading.get("implicit") and not model.implicit:
        raise InputError(
            "the model was not fitted with --implicit (implicit=True), so its entries need values"
        )
    along = AXES.index(axis)
    rule = reading.get("duplicates") or ("sum" if model.implicit else "last")
    with CHUNKS.within(memory):
        view = prepared_for(model).once(Result.transposed) if along == COLS else model
        new = _read(model, source, along, update, store is not None, reading, memory)
        returning = new.rows[new.rows < view.shape[0]]
        returning = returning[informed(returning, view.rows.counts) >= 0]
        if len(returning) and not (afresh or update):
            _refuse_returning(view, returning, along)
        change = Update(view, new, along, returning if afresh else returning[:0])
        _tell_unknown(view, new, along)
        history = None
        if update and len(stored := change.rows_with_stored_entries(returning)):
            options = _earlier_reading(model, source, reading)
            entries = _training_store(model, store, options, memory, along)
            history = StoredHistory(view, stored, entries, along, memory)
        result = change.run(history, rule if update else "last", memory)
    return (result.transposed() if along == COLS else result).with_parts(store=model.store)


def _check_request(
    afresh: bool, update: bool, axis: str, store: Any, reading: dict[str, Any]
) -> None:
    check_reading(reading, "duplicates")
    if axis not in AXES:
        raise InputError(f"--axis (axis=) must be 'rows' or 'cols', not {axis!r}")
    if update and afresh:
        raise InputError(
            "--update (update=True) keeps the earlier entries and --replace (replace=True) "
            "discards them; give only one"
        )
    if store is not None and not update:
        raise InputError(
            "--store (store=) names the earlier entries for --update (update=True), "
            "which is not given"
        )
    if reading.get("duplicates") not in (None, *DUPLICATES):
        raise InputError(f"--duplicates (duplicates=) must be one of {', '.join(DUPLICATES)}")


def _earlier_reading(model: Result, source: Any, reading: dict[str, Any]) -> dict[str, Any]:
    """How to read a file of the fit's entries, which has weights if the fit had."""
    options = {key: value for key, value in reading.items() if key != "duplicates"}
    fitted = (model.data.get("origin") or {}).get("reading", {}).get("weight_column")
    if not is_store(source) and (fitted is not None or "mean_weight" not in model.data):
        return options | {"weight_column": fitted}
    return {"weight_column": fitted} | options


def _training_store(
    model: Result, given: Any, options: dict[str, Any], memory: str | int | None, axis: int
) -> Store:
    store = None
    if given is not None or model.store is not None:
        store = training_store(model, given, options, memory)
    # One that has grown is the second choice, since it may already have some of the new entries.
    if store is None and (store := latest_store(model, memory)) is None:
        raise InputError(
            f"updating the {NOUNS[axis]}s of the fit needs {missing_text(model)}, or solve "
            "them from the new entries alone with --replace (replace=True)"
        )
    return _of_the_same_type(model, store)


def _of_the_same_type(model: Result, store: Store) -> Store:
    if store.is_complex and not model.is_complex:
        raise InputError("complex entries cannot be folded into a real model")
    return store


def _read(
    model: Result,
    source: Any,
    axis: int,
    update: bool,
    has_store: bool,
    reading: dict[str, Any],
    memory: str | int | None,
) -> NewEntries:
    own_ids, other_ids = (model.row_ids, model.col_ids)[:: -1 if axis else 1]
    if is_array := _is_matrix(source, reading):
        source = _as_lines(model, source, axis, update)
    if not is_store(source):
        reading = {"implicit": model.implicit} | reading
    elif update:
        # These options are for the earlier entries, and for how the new ones join them.
        reading = {} if has_store else {k: v for k, v in reading.items() if k != "duplicates"}
    store = _of_the_same_type(model, as_store(source, reading, memory))
    _warn_of_memory(model, store, axis, memory)
    swapped = not is_array and looks_swapped(model, store.row_ids, store.col_ids)
    if swapped:
        warn(f"the model knows far more of these ids the other way round: {SWAPPED}")
    *pairs, values = map(np.concatenate, zip(*store_entries(store, weights=True), strict=True))
    ids = store.row_ids, store.col_ids
    # The source may be a store with vacant positions, which no entry has.
    pairs = [at - some.vacant.searchsorted(at) for some, at in zip(ids, pairs, strict=True)]
    labels, others = (
        ids[n].take(np.concatenate(list(ids[n].occupied_spans()))) for n in (axis, 1 - axis)
    )
    if is_array:
        labels = from_numpy(len(own_ids) + np.arange(len(labels)))
    row_ids, rows = admitted(own_ids, labels)
    cols = np.arange(len(others)) if is_array else other_ids.lookup(others)
    earlier = FoldedSide() if model.folded is None else model.folded.sides[axis]
    unknown_ids, at = admitted(earlier.unknown_ids, others.filter(from_numpy(cols < 0)))
    cols[cols < 0] = len(other_ids) + at
    values, weights = unpacked(values)
    values = packed(values.astype(np.result_type(values, float)), weights)
    entries = latest(Triples(rows[pairs[axis]], cols[pairs[1 - axis]], values))
    # An empty row of a table is added if it is new, and otherwise left as it is.
    rows = np.union1d(rows[rows >= len(own_ids)], entries.lines)
    fingerprint = None if is_array else store.fingerprint
    return NewEntries(row_ids, rows, entries, unknown_ids, fingerprint, swapped)


def _warn_of_memory(model: Result, store: Store, axis: int, memory: str | int | None) -> None:
    """The new entries and their lines' solutions are held whole, since the model keeps them."""
    line = _LINE_BYTES + _COORDINATE_BYTES * (model.rank + 1)
    need = _ENTRY_BYTES * store.entries + line * store.shape[axis]
    if need < _SMALL:
        return
    if (need := need + LIBRARIES + allowance(memory)) > (budget := memory_budget(memory)):
        warn(
            f"folding in {store.entries:,} entries of {store.shape[axis]:,} {NOUNS[axis]}s takes "
            f"about {format_bytes(need)}, and the memory budget is "
            f"{format_bytes(budget)}; to keep within it, append them to the store and fit with "
            "--start (start=)"
        )


def _is_matrix(source: Any, reading: dict[str, Any]) -> bool:
    if isinstance(source, np.ndarray):
        named = any(reading.get(f"{role}_column") for role in ("row", "col", "value"))
        return not (source.dtype.names or named or reading.get("layout") == "triples")
    return hasattr(source, "tocoo")


def _as_lines(model: Result, array: Any, axis: int, update: bool) -> Any:
    """An array has no ids: its lines follow the model's, and its other axis is the model's."""
    noun, advice = NOUNS[axis], "fold in (row, column, value) triples, a DataFrame or a file"
    if array.ndim == 1:
        array = array.reshape((-1, 1) if axis else (1, -1))
    if (model.row_ids, model.col_ids)[axis].kind != "positions":
        raise InputError(f"the model has {noun} ids and an array has none; {advice}")
    if update:
        raise InputError(
            f"an array has no ids, so its {noun}s are always new ones; "
            f"for --update (update=True), {advice}"
        )
    if array.ndim != 2 or array.shape[1 - axis] != model.shape[1 - axis]:
        raise InputError(
            f"the new {noun}s have shape {array.shape}, "
            f"but the model has {model.shape[1 - axis]:,} {NOUNS[1 - axis]}s"
        )
    return array


def _refuse_returning(model: Result, rows: np.ndarray, axis: int) -> None:
    raise InputError(
        f"the model already has {len(rows):,} of these {NOUNS[axis]}s, such as "
        f"{model.row_ids[rows[0]]!r}. To add these entries to those that they have, give --update "
        "(update=True); to solve them from these entries alone, give --replace (replace=True)"
    )


def _tell_unknown(model: Result, new: NewEntries, axis: int) -> None:
    cols, others = new.entries.indices, f"{NOUNS[1 - axis]}s"
    unknown = int((model.cols.known(in_model(model, cols)) < 0).sum())
    first = cols[cols >= model.shape[1]][:1] - model.shape[1]
    example = such_as(new.unknown_ids.take(first), first >= 0)
    message = f"{unknown:,} of {len(cols):,} entries are in {others} unknown to the model{example}"
    advice = f"--axis {AXES[1 - axis]} (axis={AXES[1 - axis]!r}) folds in new {others}"
    if unknown == len(cols):
        doubt = f"are these the ids that it was fitted on, or {SWAPPED} If they are new, {advice}"
        raise InputError(f"{message}; {SWAPPED if new.swapped else doubt}")
    if 2 * unknown > len(cols):
        warn(f"{message}; {advice}")
    elif unknown:
        log.info("Note: %s; %s.", message, advice)
