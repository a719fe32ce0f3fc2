"""`bigrank predict`."""

from typing import Any

import click

from bigrank.cli.console import force_option, memory_option
from bigrank.cli.reading import reading_options_without_implicit
from bigrank.cli.tables import output_option, table_output


@click.command("predict")
@click.argument("model")
@click.argument("pairs", nargs=-1, required=True)
@output_option
@click.option("--std", is_flag=True, help="Add each prediction's standard deviation (bayes only).")
@reading_options_without_implicit
@memory_option
@force_option
def command(
    model: str,
    pairs: tuple[str, ...],
    output: str | None,
    std: bool,
    reading: dict[str, Any],
    memory: str | None,
    force: bool,
) -> None:
    """Predict the entries at pairs of ids.

    PAIRS has a row id and a column id on each line. The output has the columns row, col and
    prediction, in the same order. An unknown id gets the mean plus whichever bias is known.
    From a model of implicit feedback the prediction is a score: near 1 for a likely interaction,
    and 0 for an unknown id.
    """
    with table_output(output, force, model, pairs) as write:
        from bigrank.serve import load
        from bigrank.serve.streaming import predictions

        source = pairs[0] if len(pairs) == 1 else list(pairs)
        write(predictions(load(model), source, std, memory, reading))
