"""bigrank fit"""

import os
import re
import time
from typing import Any

import click

from bigrank.cli.cluster import cluster_options
from bigrank.cli.console import force_option, json_option, memory_option, show
from bigrank.cli.progress import step_progress
from bigrank.cli.reading import duplicates_option, reading_options
from bigrank.errors import BigrankError
from bigrank.fitting.methods import METHODS


def default_output(sources: tuple[str, ...]) -> str:
    """ratings.zarr and ratings.csv.gz both give ratings.model.zarr, beside them."""
    source = sources[0].rstrip("/")
    name = os.path.basename(source)
    pattern = re.search(r"[*?[]", source) and not os.path.exists(source)
    if len(sources) > 1 or name in ("-", ".", "..") or pattern or source.startswith("/dev/"):
        raise click.UsageError("this input suggests no name for the model; give one with -o")
    if re.match(r"https?://", source):
        source = name
    return re.sub(r"(\.[A-Za-z]\w*)?(\.(gz|bz2|zst|zip|xz))?$", "", source) + ".model.zarr"


@click.command("fit")
@click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
@click.option(
    "--rank",
    type=int,
    help="The most components to use. Default: found from the data, and 64 with --implicit.",
)
@click.option("-o", "--output", metavar="MODEL", help="Default: x.model.zarr for x.zarr or x.csv.")
@click.option("--method", type=click.Choice(METHODS), help="Default: bayes, and als with --exact.")
@click.option(
    "--exact",
    is_flag=True,
    help="The values have no noise: match them exactly, with no biases.",
)
@click.option(
    "--loss",
    type=click.Choice(["squared", "robust"]),
    help="bayes: robust gives outliers little weight. Default: squared, or as in --start.",
)
@click.option(
    "--nonnegative",
    is_flag=True,
    default=None,
    help="bayes: keep the factors at or above zero. Default: as in --start.",
)
@click.option(
    "--row-features",
    metavar="FILE",
    help="A table of row ids with numbers, categories or |-separated tags. "
    "Rows that have no entries are predicted from these.",
)
@click.option("--col-features", metavar="FILE", help="The same for the columns.")
@click.option("--reg", type=float, help="Regularisation, in the values' units. Default: chosen.")
@click.option(
    "--unobserved-weight",
    type=float,
    metavar="X",
    help="With --implicit: what a cell weighs, beside about 1 for an entry. Default: chosen.",
)
@click.option(
    "--row-damping",
    type=float,
    metavar="P",
    help="With --implicit: divide an entry's weight by its row's count to this power.",
)
@click.option("--col-damping", type=float, metavar="P", help="The same for its column's count.")
@click.option(
    "--confidence-power",
    type=float,
    metavar="P",
    help="With --implicit: how much the values matter, from 0 to 1.",
)
@click.option(
    "--holdout",
    type=float,
    metavar="F",
    help="The validation fraction. Default: 0.1, and less of many entries.",
)
@click.option("--max-iter", type=int, help="The most steps. Default: by method.")
@click.option("--tol", type=float, help="The stopping tolerance. Default: by method.")
@click.option("--seed", type=int, default=0, show_default=True, help="Seed of all random choices.")
@click.option(
    "--precision",
    type=click.Choice(["single", "double"]),
    help="Default: single, and double with --exact.",
)
@click.option(
    "--max-residual",
    type=float,
    metavar="ETA",
    help="admira: find the least rank with |A(X) - b| <= ETA.",
)
@click.option("--search", metavar="HOW", help="With --max-residual: incremental or bisection.")
@click.option("--least-squares", metavar="HOW", help="admira: auto, direct or cg.")
@click.option(
    "--svd", metavar="HOW", help="admira: randomized or lanczos. fpca: subspace or columns."
)
@click.option(
    "--variant",
    metavar="NAME",
    help="pursuit: orthogonal or plain. fpc: xtol, gtol or debias. subgradient: svd or halley.",
)
@click.option(
    "--start",
    metavar="MODEL",
    help="Start from this earlier model, on newer data, and keep exported vectors aligned with it.",
)
@memory_option
@click.option(
    "--resume",
    is_flag=True,
    help="Go on with the output's fit, if that was cut off or has a higher --max-iter now.",
)
@click.option(
    "--checkpoint-every",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Default: 10, or longer if checkpoints would take over 5% of the time.",
)
@cluster_options
@reading_options
@duplicates_option
@force_option
@json_option
def command(
    sources: tuple[str, ...],
    output: str | None,
    cluster: dict[str, Any],
    reading: dict[str, Any],
    duplicates: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Fit a model to a store, or to anything that `ingest` takes."""
    started = time.perf_counter()
    output = output or default_output(sources)
    from bigrank.api import fit
    from bigrank.engine import connect
    from bigrank.model import Status
    from bigrank.serve import describe_model

    if duplicates:
        reading["duplicates"] = duplicates
    source = sources[0] if len(sources) == 1 else list(sources)
    with connect(**cluster, memory=options["memory"]) as client, step_progress() as progress:
        model = fit(source, output=output, client=client, progress=progress, **options, **reading)
    (m, n), entries = model.shape, model.data["entries"]
    result = {
        **model.details,
        "status": model.status.value,
        "iterations": model.iterations,
        "method": model.method,
        "rows": m,
        "cols": n,
        "entries": entries,
        "model": output,
        "seconds": time.perf_counter() - started,
    }
    read = f"Read {entries:,} entries from {', '.join(sources)}."
    show(result, [read, *describe_model(model), f"The model is in {output}"], as_json)
    if model.status == Status.DIVERGED:
        raise BigrankError("the fit diverged; try another --method")
