"""`bigrank append`."""

from typing import Any

import click

from bigrank.cli.cluster import cluster_options
from bigrank.cli.console import json_option, memory_option, show
from bigrank.cli.reading import reading_options


@click.command("append")
@click.argument("store")
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@reading_options
@click.option(
    "--duplicates",
    type=click.Choice(["last", "mean", "sum", "error"]),
    help="What becomes of a repeated pair. Default: the rule that the store was ingested with.",
)
@click.option(
    "--again",
    is_flag=True,
    help="Add entries that have been appended before, although they then count twice.",
)
@memory_option
@cluster_options
@json_option
def command(
    store: str,
    sources: tuple[str, ...],
    reading: dict[str, Any],
    cluster: dict[str, Any],
    as_json: bool,
    **given: Any,
) -> None:
    """Add entries, rows and columns to a store.

    A SOURCE is anything that `ingest` takes. Known ids keep their positions. A store of
    interactions implies --implicit; the other options for reading must be given again. A run that
    is killed leaves the old store or the new one, and may simply be repeated.
    """
    from bigrank.engine import connect
    from bigrank.ingest.appending import add_source

    with connect(**cluster, memory=given["memory"]) as client:
        added = add_source(store, sources, reading, client=client, **given)
    show({**added.store.info(), "path": store, **added.counts()}, added.lines(), as_json)
