"""`bigrank fold-in`."""

from typing import Any

import click

from bigrank.cli.console import force_option, json_option, memory_option, show
from bigrank.cli.reading import duplicates_option, reading_options


@click.command("fold-in")
@click.argument("model")
@click.argument("source", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="MODEL", help="Where the new model goes.")
@click.option(
    "--replace", is_flag=True, help="Solve rows that the model has again, from SOURCE alone."
)
@reading_options
@duplicates_option
@memory_option
@force_option
@json_option
def command(
    model: str,
    source: tuple[str, ...],
    output: str,
    reading: dict[str, Any],
    duplicates: str | None,
    force: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Add new rows to a model without a refit.

    Each row of SOURCE, a store or anything that `ingest` reads, is solved from its entries with
    the model's columns fixed.
    """
    from bigrank.io import Output, require_apart
    from bigrank.model import write_model
    from bigrank.serve import load

    if duplicates:
        reading["duplicates"] = duplicates
    require_apart(output, model, source)
    with Output(output, force, kind="model") as claimed:
        old = load(model)
        new = old.fold_in(list(source), **options, **reading)
        write_model(new, claimed.staging)
    rows, added = new.shape[0], new.shape[0] - old.shape[0]
    result = {"rows": rows, "cols": new.shape[1], "new_rows": added, "model": output}
    show(result, [f"The model at {output} has {rows:,} rows, {added:,} of them new."], as_json)
