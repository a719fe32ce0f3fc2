"""The Python interface. See docs/api.md."""

import os
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from bigrank.engine import current_client
from bigrank.ingest import ReadOptions, ingesting
from bigrank.ingest.sources import check_reading, described
from bigrank.serve import Model, load
from bigrank.store import Store

__all__ = ["fit", "ingest", "load", "open"]

Path = str | os.PathLike[str]
_READING = {option.name for option in fields(ReadOptions)}


def ingest(
    source: Any,
    path: Path,
    *,
    duplicates: str | None = None,
    memory: str | int | None = None,
    force: bool = False,
    client: Any = None,
    resume: bool = False,
    **reading: Any,
) -> Store:
    """Read files or an in-memory object into a store at `path`, within the `memory` budget.

    A large source is read by the workers of `client`, or of Dask's current client, and otherwise
    by threads. With `resume`, an ingest of files that was killed goes on. `reading` takes the
    options of `bigrank ingest`, such as `layout` and `value_column`.
    """
    check_reading(reading, "duplicates")
    options = ReadOptions(**reading)
    store = ingesting.ingest(
        source,
        path,
        options,
        duplicates=duplicates,
        memory=memory,
        force=force,
        client=current_client() if client is None else client,
        resume=bool(resume),
    )
    return described(store)


def open(path: Path) -> Store:
    """Open a store that `ingest` wrote. Its entries stay on disk."""
    return Store(path)


def fit(
    data: Any,
    rank: int | None = None,
    *,
    method: str | None = None,
    exact: bool = False,
    implicit: bool | None = None,
    loss: str | None = None,
    nonnegative: bool | None = None,
    row_features: Any = None,
    col_features: Any = None,
    reg: float | None = None,
    holdout: float | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    precision: str | None = None,
    start: Model | Path | None = None,
    memory: str | int | None = None,
    client: Any = None,
    output: Path | None = None,
    force: bool = False,
    resume: bool = False,
    checkpoint_every: float | None = None,
    progress: Callable[[dict[str, Any]], None] | None = None,
    **options: Any,
) -> Model:
    """Complete a matrix from a store, or from anything that `ingest` takes.

    By default the data is taken to be noisy: biases are fitted, the penalty is chosen, and `rank`
    is an upper bound, which is found if it is None. With `exact`, the entries are matched by a
    matrix of that rank, with no biases. `start` is an earlier model to go on from.

    With `implicit`, the entries are interactions, and the model ranks the columns for each row.
    `reg` and `unobserved_weight` are then chosen on held-out entries, unless they are given. It is
    the default for a store that was ingested with it, and from a `start` that was fitted with it.

    `loss` is "squared", or "robust" for values with outliers. `nonnegative` keeps the factors at or
    above zero. Both are for `bayes`, and default to those of `start`.

    `row_features` and `col_features` are each a path or a pandas, polars or Arrow frame, with a
    column of ids and others of numbers, categories or |-separated tags. They join the prior of
    `bayes`. With any method, a line that has features and no entries is predicted from them.

    With `output`, the model is saved there and checkpoints are kept beside it, for `resume`.
    `progress` is called with each step's entry of the history. `options` are those of `ingest`
    for reading, and the method's own.
    """
    # The kernels load only when there is something to fit.
    from bigrank.fitting.job import FitJob
    from bigrank.fitting.methods import IMPLICIT
    from bigrank.fitting.settings import make_settings

    reading = {name: options.pop(name) for name in options.keys() & {*_READING, "duplicates"}}
    earlier = start if start is None or isinstance(start, Model) else load(start)
    default_method = method is None and earlier is None
    if earlier and not (method or exact or implicit or (earlier.implicit and implicit is False)):
        method = earlier.method
    if implicit is not None or method == IMPLICIT:
        reading["implicit"] = implicit is None or bool(implicit)
    is_bayes = method == "bayes" and not (exact or implicit)
    options |= _bayes_options(loss, nonnegative, earlier.settings if earlier and is_bayes else {})
    settings = make_settings(
        method=method,
        implicit=reading.get("implicit", False),
        rank=rank,
        exact=exact,
        reg=reg,
        holdout=holdout,
        max_iter=max_iter,
        tol=tol,
        seed=seed,
        precision=precision,
        options=options,
    )
    job = FitJob(
        source=data,
        settings=settings,
        default_method=default_method,
        reading=reading,
        features=(row_features, col_features),
        start=earlier,
        memory=memory,
        client=current_client() if client is None else client,
        output=None if output is None else os.fspath(output),
        force=force,
        resume=resume,
        checkpoint_every=checkpoint_every,
        progress=progress,
    )
    return Model.of(job.run())


def _bayes_options(
    loss: str | None, nonnegative: bool | None, inherited: dict[str, Any]
) -> dict[str, Any]:
    """Only what differs from the default, so that the settings match those of older fits."""
    from bigrank.fitting.settings import check_loss

    check_loss(loss)
    options: dict[str, Any] = {}
    if (loss or inherited.get("loss")) == "robust":
        options["loss"] = "robust"
    if inherited.get("nonnegative") if nonnegative is None else nonnegative:
        options["nonnegative"] = True
    return options
