"""`bigrank complete`."""

import io
import logging
import sys
import time
from contextlib import ExitStack, redirect_stdout
from typing import Any

import click

from bigrank.cli.cluster import cluster_options
from bigrank.cli.console import force_option, json_option, memory_option, note, printable, show
from bigrank.cli.progress import step_progress
from bigrank.cli.reading import reading_options_without_implicit


@click.command("complete")
@click.argument("table")
@click.option("--rank", type=int, help="The most components to use. Default: found from the data.")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    default="-",
    help="A .csv, .tsv, .parquet, .xlsx, .npy or .zarr; .nc for a cube, or .png for an image. "
    "Default: stdout.",
)
@click.option("--std", metavar="FILE", help="Also write each fill's standard deviation there.")
@click.option(
    "--draws",
    type=int,
    metavar="N",
    help="Also write N tables with random fills beside the output, for multiple imputation.",
)
@click.option(
    "--ordered",
    metavar="DIM",
    help="Neighbours are alike along this: rows, columns, a column of times or a cube's dimension; "
    "or none. Default: along any time, if they are.",
)
@click.option(
    "--loss",
    type=click.Choice(["squared", "robust"]),
    help="robust gives outliers little weight. Default: squared.",
)
@click.option(
    "--transform",
    type=click.Choice(["auto", "none", "log", "sqrt"]),
    default="auto",
    help="Fit the columns' logarithms or square roots. Default: as hidden cells show to be best.",
)
@click.option(
    "--whole-numbers", is_flag=True, help="Fill columns of whole numbers with whole numbers."
)
@click.option(
    "--keep", metavar="C", multiple=True, help="Pass this column through. May be repeated."
)
@click.option("--mask", metavar="IMAGE", help="White where an image's pixels are missing.")
@click.option(
    "--method",
    type=click.Choice(["ppca", "bayes"]),
    help="Default: ppca for narrow tables, and bayes for others.",
)
@click.option("--max-iter", type=int, help="The most steps. Default: by method.")
@click.option("--tol", type=float, help="The stopping tolerance. Default: by method.")
@click.option("--seed", type=int, default=0, show_default=True, help="Seed of all random choices.")
@memory_option
@cluster_options
@reading_options_without_implicit
@force_option
@json_option
def command(
    table: str,
    output: str,
    cluster: dict[str, Any],
    reading: dict[str, Any],
    as_json: bool,
    **options: Any,
) -> None:
    """Fill the gaps of a table, a matrix, a cube or an image, and change nothing else.

    Columns of text and of ids pass through, and columns may be in different units.
    """
    started = time.perf_counter()
    piped = "-" in (output, options["std"])
    if as_json and piped:
        raise click.UsageError("--json needs stdout for itself; name the output with -o")
    from bigrank.engine import connect
    from bigrank.impute import complete
    from bigrank.impute.account import IN_SUMMARY, describe_transforms, listed

    def is_news(record: logging.LogRecord) -> bool:
        return as_json or not hasattr(record, IN_SUMMARY)

    with ExitStack() as stack:
        logging.getLogger("bigrank").addFilter(is_news)
        stack.callback(logging.getLogger("bigrank").removeFilter, is_news)
        options["client"] = stack.enter_context(connect(**cluster, memory=options["memory"]))
        progress = None
        if piped and sys.stdout.isatty():
            # No progress bar, which would run into the table.
            stack.enter_context(redirect_stdout(io.TextIOWrapper(_Terminal())))
        else:
            progress = stack.enter_context(step_progress())
        done = complete(table, output=output, progress=progress, **options, **reading)
    lines = [
        f"Filled {done['filled']:,} of {done['rows']:,} x {done['cols']:,} cells with "
        f"{done['method']} at rank {done['rank']}{', in order' * done['ordered']}."
    ]
    lines += describe_transforms(done["transforms"])
    if done["kept"]:
        lines.append(f"Passed through: {listed(done['kept'])}")
    if output != "-":
        lines.append(f"The result is in {output}")
    if done["std"] not in (None, "-"):
        lines.append(f"The standard deviations are in {done['std']}")
    if draws := done["draws"]:
        lines.append(f"The draws are in {' to '.join(dict.fromkeys([draws[0], draws[-1]]))}")
    if piped:
        note("\n".join(lines))
    else:
        show({**done, "output": output, "seconds": time.perf_counter() - started}, lines, as_json)


class _Terminal(io.BytesIO):
    """Shows a table on a terminal with its control characters spelled out."""

    def __init__(self) -> None:
        self._out = sys.stdout

    def write(self, data: Any) -> int:
        text = bytes(data).decode(errors="replace").replace("\r\n", "\n")
        return self._out.write("\t".join(map(printable, text.split("\t"))))

    def writelines(self, lines: Any) -> None:
        for line in lines:
            self.write(line)
