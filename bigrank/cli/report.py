"""`bigrank report`."""

from typing import Any

import click

from bigrank.cli.console import force_option, memory_option, note
from bigrank.cli.reading import reading_options
from bigrank.cli.recommend import store_option


@click.command("report")
@click.argument("model")
@click.option(
    "-o", "--output", default="report.html", show_default=True, metavar="FILE", help="The page."
)
@click.option(
    "--test",
    metavar="SOURCE",
    help="Entries that the fit has not seen. Without them the errors are training errors.",
)
@click.option(
    "--top",
    type=click.IntRange(min=1),
    metavar="N",
    help="The length of the lists that are scored on --test. Default: 10, but no lists "
    "for an exact fit or a very large matrix of ratings.",
)
@store_option
@reading_options
@memory_option
@force_option
def command(model: str, output: str, reading: dict[str, Any], **options: Any) -> None:
    """Show a fit on one self-contained HTML page."""
    from bigrank.report import write_report

    write_report(model, output, **options, **reading)
    note(f"Wrote the report to {output}.")
