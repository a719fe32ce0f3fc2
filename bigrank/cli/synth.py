"""bigrank synth"""

import time
from typing import Any

import click

from bigrank.cli.cluster import cluster_options, resume_option
from bigrank.cli.console import force_option, json_option, memory_option, show


@click.command("synth")
@click.option("-o", "--output", required=True, metavar="STORE", help="Where to write the store.")
@click.option("--rows", type=int, required=True, help="Number of rows.")
@click.option("--cols", type=int, required=True, help="Number of columns.")
@click.option("--entries", type=int, required=True, help="Number of distinct observed entries.")
@click.option("--rank", type=int, required=True, help="Rank of the low-rank part.")
@click.option(
    "--kind",
    type=click.Choice(["gaussian", "ratings"]),
    default="gaussian",
    show_default=True,
    help="Gaussian factors sampled uniformly, or half-star ratings with biases and long tails.",
)
@click.option(
    "--noise",
    type=float,
    help="Standard deviation of the noise. Default: 0 for gaussian, 0.72 for ratings.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="Seed of the matrix.")
@click.option(
    "--test-output",
    metavar="STORE",
    help="Also write further entries of the same matrix here, for `bigrank evaluate`.",
)
@click.option("--test-entries", type=int, help="How many. Default: a tenth of --entries.")
@memory_option
@resume_option
@cluster_options
@force_option
@json_option
def command(
    output: str,
    test_output: str | None,
    test_entries: int | None,
    cluster: dict[str, Any],
    as_json: bool,
    **recipe: Any,
) -> None:
    """Write a store of entries of a random low-rank matrix."""
    if test_entries is not None and test_output is None:
        raise click.UsageError("--test-entries needs --test-output")
    from bigrank.engine import connect
    from bigrank.synth import synth

    started = time.perf_counter()
    count = max(1, recipe["entries"] // 10) if test_entries is None else test_entries
    test = None if test_output is None else (test_output, count)
    with connect(**cluster, memory=recipe["memory"]) as client:
        store = synth(output, **recipe, test=test, client=client)
    result = {**store.info(), "path": store.path, "seconds": time.perf_counter() - started}
    lines = [
        f"Wrote {store.entries:,} entries of a {store.shape[0]:,} x {store.shape[1]:,} matrix "
        f"to {output} in {result['seconds']:.1f} s."
    ]
    if test_output is not None:
        result |= {"test_path": test_output, "test_entries": count}
        lines.append(f"Wrote {count:,} test entries to {test_output}.")
    show(result, lines, as_json)
