"""`bigrank recommend`."""

from typing import Any

import click

from bigrank.cli.cluster import cluster_options
from bigrank.cli.console import force_option, memory_option
from bigrank.cli.reading import reading_options
from bigrank.cli.tables import output_option, table_output

top_option = click.option(
    "--top",
    type=click.IntRange(min=1),
    default=10,
    show_default=True,
    metavar="N",
    help="The length of each list.",
)
min_count_option = click.option(
    "--min-count",
    type=click.IntRange(min=0),
    metavar="N",
    help="A column with fewer entries scores no more than an average one. "
    "Default: 5, or less on very sparse data. 0 turns this off.",
)
store_option = click.option(
    "--store",
    metavar="SOURCE",
    help="The observed entries, as a store or a ratings file. Default: those of the fit.",
)


def named_ids(
    given: tuple[str, ...], path: str | None, reading: dict[str, Any], axis: int = 0
) -> list[Any] | None:
    """The ids on the command line and then those in a file, or None if there is neither."""
    from bigrank.ingest import ReadOptions, read_ids

    if path is None:
        return list(given) or None
    return [*given, *read_ids(path, ReadOptions(**reading), axis).to_pylist()]


@click.command("recommend")
@click.argument("model")
@top_option
@click.option("--row", multiple=True, metavar="ID", help="Recommend for this row; repeatable.")
@click.option("--rows", metavar="FILE", help="Recommend for these row ids, one a line.")
@output_option
@click.option("--include-seen", is_flag=True, help="Keep the columns that a row has observed.")
@min_count_option
@store_option
@reading_options
@memory_option
@cluster_options
@force_option
def command(
    model: str,
    row: tuple[str, ...],
    rows: str | None,
    output: str | None,
    memory: str | None,
    cluster: dict[str, Any],
    force: bool,
    **options: Any,
) -> None:
    """List the best unobserved columns for each row.

    The output has the columns row, col and score, best first; the score is the unclipped
    prediction. Without --row or --rows every row gets a list. An unknown row gets the overall
    best columns. The options for reading apply to --store, or without it to --rows.
    """
    from bigrank.serve import load
    from bigrank.serve.training import files_behind

    fitted = load(model)
    with table_output(output, force, files_behind(fitted), rows, options["store"]) as write:
        from bigrank.engine import connect
        from bigrank.serve.recommending import recommendations

        for_rows: dict[str, Any] = {}
        if rows is not None and options["store"] is None:
            for_rows, options["reading"] = options["reading"], for_rows
        asked = named_ids(row, rows, for_rows)
        with connect(**cluster, memory=memory) as client:
            write(recommendations(fitted, asked, memory=memory, client=client, **options))
