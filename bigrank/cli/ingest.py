"""`bigrank ingest`."""

import time
from typing import Any

import click

from bigrank.cli.cluster import cluster_options, resume_option
from bigrank.cli.console import force_option, json_option, memory_option, show
from bigrank.cli.reading import duplicates_option, reading_options


@click.command("ingest")
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="STORE", required=True, help="The store to write.")
@reading_options
@duplicates_option
@memory_option
@resume_option
@cluster_options
@force_option
@json_option
def command(
    sources: tuple[str, ...],
    output: str,
    reading: dict[str, Any],
    cluster: dict[str, Any],
    as_json: bool,
    **given: Any,
) -> None:
    """Read ratings or a table into a store.

    A SOURCE is a file, a folder, a glob, a URL, or - for standard input. It may hold delimited
    text, Matrix Market, Parquet, JSON Lines, Excel, NumPy or Zarr, and may be compressed.
    """
    from bigrank.engine import connect
    from bigrank.ingest import ReadOptions, describe, ingest

    options = ReadOptions(**reading)
    with connect(**cluster, memory=given["memory"]) as client:
        started = time.perf_counter()
        store = ingest(sources, output, options, client=client, **given)
        seconds = time.perf_counter() - started
    result = {**store.info(), "path": output, "repeated": store.repeated, "source": store.source}
    show(result | {"seconds": seconds}, [*describe(store), f"Wrote {output}."], as_json)
