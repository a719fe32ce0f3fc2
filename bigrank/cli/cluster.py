"""The options that choose where a command's tasks run."""

import functools
from collections.abc import Callable
from typing import Any

import click

resume_option = click.option(
    "--resume", is_flag=True, help="Go on with a run that was cut off, or keep a finished one."
)


def cluster_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the cluster options, and pass them on as `cluster`: the arguments of `connect`."""

    @click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Start N worker processes on this machine. Default: threads in this process.",
    )
    @click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    @click.option(
        "--scheduler-file", metavar="FILE", help="Run on the Dask cluster that wrote this file."
    )
    @functools.wraps(command)
    def with_cluster(*args: Any, **options: Any) -> Any:
        cluster = {name: options.pop(name) for name in ("workers", "scheduler", "scheduler_file")}
        return command(*args, cluster=cluster, **options)

    return with_cluster
