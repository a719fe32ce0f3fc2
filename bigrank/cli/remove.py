"""`bigrank remove`."""

from typing import Any

import click

from bigrank.cli.cluster import cluster_options
from bigrank.cli.console import json_option, memory_option, show
from bigrank.cli.reading import reading_options_without_implicit

_ELSEWHERE = (
    "Models fitted earlier, with their checkpoints and exports, still hold the removed ids and "
    "their factors. Fit again and replace them: see docs/append-remove.md."
)
_VERSIONS = "If the bucket keeps versions, it still has the deleted objects until they expire."


@click.command("remove")
@click.argument("store")
@click.option("--rows", metavar="FILE", help="Remove the rows with these ids, one a line.")
@click.option("--cols", metavar="FILE", help="Remove the columns with these ids.")
@reading_options_without_implicit
@memory_option
@cluster_options
@json_option
def command(
    store: str,
    rows: str | None,
    cols: str | None,
    reading: dict[str, Any],
    memory: str | None,
    cluster: dict[str, Any],
    as_json: bool,
) -> None:
    """Delete rows or columns from a store.

    Nothing of their ids or entries stays in the store, and the other ids keep their positions.
    Models that were fitted earlier still hold them, until they are fitted again. A FILE may be -
    for standard input, and the options for reading apply to it.
    """
    if rows is None and cols is None:
        raise click.UsageError("say what to remove, with --rows or --cols")
    if rows == cols == "-":
        raise click.UsageError("only one of --rows and --cols can be standard input")
    from bigrank.engine import connect
    from bigrank.ingest import ReadOptions, describe
    from bigrank.ingest.batches import counted
    from bigrank.ingest.removal_list import RemovalList
    from bigrank.ingest.removing import remove_lines

    lists = [
        RemovalList([]) if file is None else RemovalList.read(file, ReadOptions(**reading), axis)
        for axis, file in enumerate((rows, cols))
    ]
    with connect(**cluster, memory=memory) as client:
        done = remove_lines(store, lists, memory, client)
    result = {
        **done.store.info(),
        "path": store,
        "removed_rows": done.lines[0],
        "removed_cols": done.lines[1],
        "removed_entries": done.entries,
        "unknown_rows": done.unknown[0],
        "unknown_cols": done.unknown[1],
        "shards_written": done.shards,
    }
    lines = [f"Removed nothing from {store}."]
    if any(done.lines):
        what = f"{counted(done.lines[0], 'row')} and {counted(done.lines[1], 'column')}"
        lines = [f"Removed {what} from {store}, with {done.entries:,} of its entries."]
        lines += [*describe(done.store), _ELSEWHERE, *[_VERSIONS] * ("://" in done.store.path)]
    show(result, lines, as_json)
