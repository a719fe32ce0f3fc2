"""`bigrank ingest`."""

from typing import Any

import click

from bigrank.cli.console import force_option, json_option, memory_option, show
from bigrank.cli.reading import duplicates_option, reading_options


@click.command("ingest")
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="STORE", required=True, help="The store to write.")
@reading_options
@duplicates_option
@memory_option
@force_option
@json_option
def command(
    sources: tuple[str, ...],
    output: str,
    reading: dict[str, Any],
    duplicates: str | None,
    memory: str | None,
    force: bool,
    as_json: bool,
) -> None:
    """Read ratings or a table into a store.

    A SOURCE is a file, a folder, a glob, a URL, or - for standard input. It may hold delimited
    text, Matrix Market, Parquet, JSON Lines, Excel, NumPy or Zarr, and may be compressed.
    """
    from bigrank.ingest import ReadOptions, describe, ingest

    options = ReadOptions(**reading)
    store = ingest(sources, output, options, duplicates=duplicates, memory=memory, force=force)
    result = {**store.info(), "path": output, "repeated": store.repeated, "source": store.source}
    show(result, [*describe(store), f"Wrote {output}."], as_json)
