"""`bigrank.complete`. See docs/tables.md."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from numbers import Integral
from typing import Any

from bigrank.engine import current_client
from bigrank.errors import InputError
from bigrank.impute.account import check_gaps, named_summary, told, warn_of_empty_rows
from bigrank.impute.columns import Keep
from bigrank.impute.cubes.job import complete_cube, open_cube
from bigrank.impute.filling.filler import fit_filler
from bigrank.impute.filling.layers import FILLS
from bigrank.impute.filling.request import UNORDERED, Progress, Request
from bigrank.impute.image import complete_image, is_image
from bigrank.impute.order import arrange
from bigrank.impute.outputs import (
    Outputs,
    allow_open_files,
    as_returned,
    describe_outputs,
    is_stream,
    name_outputs,
    require_outputs_apart,
)
from bigrank.impute.sources import open_table
from bigrank.impute.times import Ordered
from bigrank.impute.writers import claim, require_room
from bigrank.ingest.sources import check_reading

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
    """Fill the gaps of a table, an array, a cube, a store or an image, and change nothing else.

    Returns a filled copy of the same kind; a file with columns gives an Arrow table. With `draws`,
    a list of so many copies with random fills takes its place, for multiple imputation. With
    `return_std`, the result is in a pair with a table of each fill's standard deviation.

    With `output`, writes the filled table there a run of rows at a time, the standard deviations
    to the path `std` and the draws beside the output, and returns a dict of what was done.

    Columns of text, of ids and those in `keep` pass through. `mask` is true or white at an image's
    gaps. `ordered` says where neighbours are alike: along "rows", "columns", a column of times or
    a cube's dimension; by default along any time, and with "none" nowhere.
    `loss="robust"` gives outliers little weight. `transform` is "log", "sqrt",
    "none", or "auto" to choose for each column by hidden cells. With `whole_numbers`, columns of
    whole numbers get whole fills.

    `rank` is an upper bound, and `method` is "ppca" for narrow tables and "bayes" for others.
    `max_iter`, `tol`, `seed`, `memory`, `client`, `force` and `progress` are as in `fit`, and
    `reading` takes the options of `ingest`.
    """
    check_reading(reading)
    if reading.get("implicit"):
        raise InputError("implicit does not apply to filling gaps; for interactions, use fit")
    if reading.get("weight_column") is not None:
        raise InputError(f"weight_column does not apply to filling gaps; {_WEIGHTS}")
    if isinstance(ordered, bool) or not isinstance(ordered, str | Integral | None):
        raise InputError(f"ordered must be 'rows', 'columns' or a name, not {ordered!r}")
    path = None if output is None else os.fspath(output)
    request = Request(
        *(rank, method, max_iter, tol, seed, memory, progress),
        loss=loss,
        transform=transform,
        whole_numbers=whole_numbers,
        std=return_std or std is not None,
        draws=draws,
        client=current_client() if client is None else client,
        beside=None if path is None or is_stream(path) else path,
    )
    outputs = name_outputs(output, std, return_std, draws)
    keep = [keep] if isinstance(keep, str | int) else list(keep)
    require_outputs_apart(outputs, table, mask)
    allow_open_files(outputs)
    if is_image(table):
        given: dict[str, Any] = {
            "keep": keep,
            "ordered": ordered not in (None, UNORDERED),
            "whole_numbers": whole_numbers,
        }
        given |= {"transform": transform not in ("auto", "none"), "client": client is not None}
        given |= {"return_std": return_std, "std": std, "draws": draws}
        for name in [*filter(given.get, given), *sorted(reading)]:
            raise InputError(f"{name} does not apply to an image")
        objects, done = complete_image(table, mask, request, path, force)
    elif mask is not None:
        raise InputError("a mask is for an image; in a table, mark the gaps as blank or NaN")
    elif cube := open_cube(table, reading, outputs):
        if keep:
            raise InputError("keep is for files and frames with columns; a cube takes `variable`")
        dimension = None if ordered is None else str(ordered)
        objects, done = complete_cube(cube, request, dimension, outputs, force)
    else:
        objects, done = _complete_table(table, keep, ordered, reading, request, outputs, force)
    done = told(done)
    return as_returned(objects) if path is None else {**done, **describe_outputs(outputs)}


def _complete_table(
    source: Any,
    keep: Keep,
    ordered: Ordered,
    reading: dict[str, Any],
    request: Request,
    outputs: Outputs,
    force: bool,
) -> tuple[dict[int, Any], dict[str, Any]]:
    """The layers that have no path, by kind, and what was done."""
    objects = {}
    with ExitStack() as stack:
        writers = claim(outputs, force, stack)
        table = open_table(source, keep, ordered, reading, request, stack)
        if table.store.mean_weight is not None:
            raise InputError(f"the entries have weights, which filling gaps cannot use; {_WEIGHTS}")
        require_room(outputs, table)
        arrangement = arrange(table, ordered)
        unfilled = check_gaps(table, arrangement)
        filler = fit_filler(table.store, request, table.name_of, arrangement)
        warn_of_empty_rows(table, filler.arrangement)
        summary = named_summary(table, arrangement, filler.summary)
        # The fills come last: they are the ones to count, and a pipe cannot take them back.
        for kind in sorted(outputs, key=lambda kind: kind == FILLS):
            if kind in writers:
                writers[kind](table, filler.layer(table.store, kind))
            else:
                objects[kind] = table.result(filler.layer(table.store, kind))
    rows, cols = table.records, table.store.shape[1]
    counts = {"rows": rows, "cols": cols, "filled": table.filled, "unfilled": unfilled}
    return objects, {**counts, "kept": list(table.kept), **summary}
