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
    "--update",
    is_flag=True,
    help="Solve rows that the model has again, from their earlier entries and those of SOURCE.",
)
@click.option(
    "--replace", is_flag=True, help="Solve rows that the model has again, from SOURCE alone."
)
@click.option(
    "--axis",
    type=click.Choice(["rows", "cols"]),
    default="rows",
    show_default=True,
    help="Solve the rows of SOURCE with the columns fixed, or its columns with the rows fixed.",
)
@click.option(
    "--store",
    metavar="SOURCE",
    help="The earlier entries for --update, as a store or a file. Default: those of the fit.",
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
    replace: bool,
    reading: dict[str, Any],
    duplicates: str | None,
    memory: str | None,
    force: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Add rows, columns or entries to a model without a refit.

    Each row of SOURCE, a store or anything that `ingest` reads, is solved from its entries with
    the model's columns fixed. With --axis cols, each of its columns is solved with the rows fixed.

    With --update, a new value for a pair takes the place of the earlier one. For a model of
    implicit feedback the two are added. --duplicates chooses another rule.

    Weights are in the units of the fit's, and an entry without one has the fit's mean weight.
    """
    from bigrank.io import Output, require_apart
    from bigrank.io.chunk_cache import CHUNKS
    from bigrank.model import write_model
    from bigrank.serve import load
    from bigrank.serve.folding import fold_in
    from bigrank.serve.training import files_behind

    if duplicates:
        reading["duplicates"] = duplicates
    require_apart(output, model, source, options["store"])
    with Output(output, force, kind="model") as claimed, CHUNKS.within(memory):
        old = load(model)
        require_apart(output, files_behind(old))
        new = fold_in(old, list(source), replace, memory, reading, **options)
        write_model(new, claimed.staging)
    (rows, cols), axis = new.occupied, int(options["axis"] == "cols")
    added = rows - old.occupied[0], cols - old.occupied[1]
    result = {"rows": rows, "cols": cols, "new_rows": added[0], "new_cols": added[1]}
    size = f"{cols:,} columns" if axis else f"{rows:,} rows"
    text = f"The model at {output} has {size}, {added[axis]:,} of them new."
    show({**result, "model": output}, [text], as_json)
