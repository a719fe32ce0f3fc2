"""`bigrank evaluate`."""

from typing import Any

import click

from bigrank.cli.console import json_option, memory_option, show
from bigrank.cli.reading import reading_options


@click.command("evaluate")
@click.argument("model")
@click.argument("test", nargs=-1, required=True)
@reading_options
@memory_option
@json_option
def command(
    model: str, test: tuple[str, ...], reading: dict[str, Any], memory: str | None, as_json: bool
) -> None:
    """Measure a model's error on other entries.

    TEST is a store, or anything that `ingest` reads. Entries with an unknown row or column
    count too: they get the mean plus whichever bias is known.
    """
    from bigrank.serve import load

    result = load(model).evaluate(
        test[0] if len(test) == 1 else list(test), memory=memory, **reading
    )
    lines = [
        f"{key.upper():<5} {result[key]:.5g}"
        for key in ("rmse", "mae", "nmae")
        if result[key] is not None
    ]
    lines.append(
        f"on {result['count']:,} entries, of which {result['unknown_rows']:,} have an unknown "
        f"row and {result['unknown_cols']:,} an unknown column"
    )
    show(result, lines, as_json)
