"""`bigrank.complete`. See docs/tables.md."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from bigrank.engine import current_client
from bigrank.errors import InputError, warn
from bigrank.impute.cube import complete_cube, open_cube
from bigrank.impute.filler import fit_filler
from bigrank.impute.image import complete_image, is_image
from bigrank.impute.outputs import (
    as_returned,
    describe_outputs,
    name_outputs,
    require_outputs_apart,
)
from bigrank.impute.request import Progress, Request
from bigrank.impute.sources import open_table
from bigrank.impute.table import Table
from bigrank.impute.writers import claim, require_room
from bigrank.ingest.batches import counted, quoted
from bigrank.ingest.sources import check_reading
from bigrank.store import COLS

_WEIGHTS = "for weighted entries, use fit and then predict"


def complete(
    table: Any,
    rank: int | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    keep: str | int | Sequence[str | int] = (),
    mask: Any = None,
    ordered: str | int | None = None,
    loss: str | None = None,
    transform: str = "auto",
    whole_numbers: bool = False,
    return_std: bool = False,
    std: str | os.PathLike[str] | None = None,
    draws: int | None = None,
    method: str | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    memory: str | int | None = None,
    client: Any = None,
    force: bool = False,
    progress: Progress = None,
    **reading: Any,
) -> Any:
    """Fill the gaps of a table, an array, a store or an image, and change nothing else.

    Returns a filled copy of the same kind; a file with columns gives an Arrow table. With
    `output`, writes it there a run of rows at a time, and returns a dict of what was done.

    Columns of text, of ids and those in `keep` pass through. `rank` is an upper bound, and `method`
    is "ppca" for narrow tables and "bayes" for others. `mask` is true or white at an image's gaps.
    `reading` takes the options of `ingest`.
    """
    check_reading(reading)
    if reading.get("implicit"):
        raise InputError("implicit does not apply to filling gaps; for interactions, use fit")
    if reading.get("weight_column") is not None:
        raise InputError(f"weight_column does not apply to filling gaps; {_WEIGHTS}")
    path = None if output is None else os.fspath(output)
    request = Request(
        *(rank, method, max_iter, tol, seed, memory, progress),
        loss=loss,
        transform=transform,
        whole_numbers=whole_numbers,
        std=return_std or std is not None,
        draws=draws,
        client=current_client() if client is None else client,
        beside=None if path == "-" else path,
    )
    outputs = name_outputs(output, std, return_std, draws)
    keep = [keep] if isinstance(keep, str | int) else list(keep)
    require_outputs_apart(outputs, table, mask)
    if is_image(table):
        if keep or reading:
            raise InputError(f"{min(reading, default='keep')} does not apply to an image")
        return complete_image(table, mask, request, path, force)
    if mask is not None:
        raise InputError("a mask is for an image; in a table, mark the gaps as blank or NaN")
    if cube := open_cube(table, reading, outputs):
        dimension = None if ordered is None else str(ordered)
        objects, done = complete_cube(cube, request, dimension, outputs, force)
        return as_returned(objects) if path is None else {**done, **describe_outputs(outputs)}
    with ExitStack() as stack:
        write = None if path is None else claim(path, force, stack)
        source = open_table(table, keep, reading, memory, stack)
        if source.store.mean_weight is not None:
            raise InputError(f"the entries have weights, which filling gaps cannot use; {_WEIGHTS}")
        require_room(path, source)
        unfilled = _check_gaps(source)
        filler = fit_filler(source.store, request, source.name_of)
        if write is None:
            return source.result(filler)
        write(source, filler)
    rows, cols = source.records, source.store.shape[1]
    counts = {"rows": rows, "cols": cols, "filled": source.filled, "unfilled": unfilled}
    return {**counts, "kept": list(source.kept), **filler.summary}


def _check_gaps(table: Table) -> int:
    """Warn of a table that has nothing to fill, and count the cells that nothing can fill."""
    m, n, names = table.records, table.store.shape[1], table.col_ids()
    empty = np.flatnonzero(table.store.counts(COLS) == 0).tolist()
    if empty:
        first = f"number {empty[0] + 1}" if names is None else quoted(names[empty[0]])
        warn(f"{counted(len(empty), 'column')} with no values cannot be filled; the first: {first}")
    elif table.store.entries == m * n:
        warn(
            "the table's numbers have no gaps; --missing names a marker for them, and "
            "--layout triples reads one entry a line"
        )
    return m * len(empty)
