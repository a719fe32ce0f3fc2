"""`bigrank similar`."""

from typing import Any

import click

from bigrank.cli.cluster import cluster_options
from bigrank.cli.console import force_option, memory_option
from bigrank.cli.reading import reading_options_without_implicit
from bigrank.cli.recommend import (
    candidates_option,
    exclude_option,
    min_count_option,
    named_ids,
    selections,
    top_option,
)
from bigrank.cli.tables import output_option, table_output


@click.command("similar")
@click.argument("model")
@click.argument("col", nargs=-1)
@top_option
@click.option("--cols", metavar="FILE", help="Do it for these column ids, one a line.")
@candidates_option
@exclude_option
@output_option
@min_count_option
@reading_options_without_implicit
@memory_option
@cluster_options
@force_option
def command(
    model: str,
    col: tuple[str, ...],
    cols: str | None,
    candidates: str | None,
    exclude: str | None,
    output: str | None,
    reading: dict[str, Any],
    cluster: dict[str, Any],
    force: bool,
    **options: Any,
) -> None:
    """List the nearest columns to each column.

    The output has the columns col, neighbor and similarity, nearest first; the similarity is the
    cosine between two columns of the low-rank part, which an implicit model shrinks for rare ones.
    Without COL or --cols every column gets a list. Unknown columns are skipped, unless all are.
    """
    with table_output(output, force, model, cols, candidates, exclude) as write:
        from bigrank.engine import connect
        from bigrank.serve import load
        from bigrank.serve.similarity import neighbors

        fitted, asked = load(model), named_ids(col, cols, reading, axis=1)
        options |= selections(candidates, exclude)
        with connect(**cluster, memory=options["memory"]) as client:
            write(
                neighbors(fitted, asked, client=client, reading=reading, need_one=True, **options)
            )
