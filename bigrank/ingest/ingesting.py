"""Writes a source as a store, and tells people what was read."""

import os
from collections.abc import Callable, Iterable
from contextlib import closing, nullcontext
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from bigrank.engine.executor import DaskExecutor
from bigrank.errors import InputError, warn
from bigrank.ingest.arrow import to_numpy
from bigrank.ingest.batches import Grid, counted
from bigrank.ingest.checks import check_ids, check_repeats
from bigrank.ingest.dense import Dense
from bigrank.ingest.dense_pieces import read_by_tasks
from bigrank.ingest.files import marks_of
from bigrank.ingest.job import Job, Summary
from bigrank.ingest.listing import Lister
from bigrank.ingest.objects import is_dask_frame, is_path
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.parsing import parse_pieces
from bigrank.ingest.planning import Plan, plan_reading
from bigrank.ingest.reading import Reading
from bigrank.io import kind_of, require_apart
from bigrank.store import ROWS, Ids, Store, StoreWriter
from bigrank.store.executor import Executor
from bigrank.store.merging import copy_shard
from bigrank.store.resuming import finished, identify
from bigrank.store.runs import Run

_MERGED = {"last": "the last value wins", "mean": "values are averaged", "sum": "values are added"}
# Takes some rows and columns as ids or codes, their values, and any further field of the entries.
Append = Callable[..., None]
# The ids of the rows and of the columns, unless those were appended; then each code's position.
Axes = tuple[Ids | None, Ids | None, np.ndarray | None, np.ndarray | None]


def ingest(
    source: Any,
    path: Any,
    options: ReadOptions | None = None,
    *,
    duplicates: str | None = None,
    memory: str | int | None = None,
    force: bool = False,
    shard_size: int | None = None,
    client: Any = None,
    resume: bool | None = False,
) -> Store:
    """Write a source as a new store at `path`. Nothing is written if the source has a fault.

    The ids of triples are sorted, a table keeps its order, and an array's ids are its positions.
    Without `duplicates` the last of a repeated pair wins, except among interactions and in one
    SciPy matrix or Matrix Market file, whose repeats are parts of a sum. `resume` is None for a
    store that nobody will come back to.
    """
    require_apart(path, source)
    reading = Reading(source, options, True, takes_weights=True)
    client = None if os.fspath(path).startswith("memory://") else client
    with client.as_current() if client and is_dask_frame(source) else nullcontext():
        store = given_store(source, options)
        plan = Plan() if store else plan_reading(reading)
        inputs = store.fingerprint if store else [(f.name, f.size, f.version) for f in plan.files]
        identity = None
        if inputs and resume is not None:
            identity = identify(inputs, asdict(reading.job.options), duplicates, shard_size)
        if resume and identity is None:
            warn("only an ingest of files can be resumed, so this one starts afresh")
        if resume and (done := finished(path, identity)):
            return done
        rule = duplicates or ("sum" if reading.job.implicit else "last")
        executor = DaskExecutor(memory, client)
        origin: dict[str, Any] = {"identity": identity} if identity else {}
        # A journal is of use only to a run that has cut the source in the same way.
        journal = identity and identify(identity, len(plan.pieces or ()))
        resumed = journal if resume else None
        with StoreWriter(
            path, None, rule, shard_size, force, executor=executor, resume=resumed
        ) as writer:
            if store:
                _copy(store, writer, journal)
                return writer.finish(store.row_ids, store.col_ids, source=store.source | origin)
            axes = read_into(writer, reading, plan, executor, journal)
            if identity and rule != "last":
                # So that `append` refuses a glob that has these files among newer ones.
                origin["appended"] = {"sources": [], "files": marks_of(plan.files)}
            return finish_store(writer, axes, reading.job, bool(duplicates), origin)


def given_store(source: Any, options: ReadOptions | None) -> Store | None:
    """The store that a source is, if it is one and no more."""
    only = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
    if not isinstance(only, Store) and not (is_path(only) and _is_store(only)):
        return None
    if options not in (None, ReadOptions(), ReadOptions(implicit=True)):
        raise InputError("the source is a store already, so options for reading cannot apply")
    return only if isinstance(only, Store) else Store(only)


def _is_store(path: Any) -> bool:
    remote = "://" in str(path)
    return (os.path.isdir(path) or (remote and ".zarr" in str(path))) and kind_of(path) == "store"


def _copy(store: Store, writer: StoreWriter, identity: str | None) -> None:
    executor, numbers = writer.executor, range(len(store.shards[ROWS]))
    if len(numbers) > 1:
        executor.start(partial(store.offsets, ROWS, 0), identity)
    for runs in executor.map(copy_shard, numbers, store, executor.spill, executor.room):
        writer.extend(runs)


def read_into(
    sink: Any, reading: Reading, plan: Plan, executor: DaskExecutor, identity: str | None = None
) -> Axes:
    """Give a source's entries to `sink.append`, or as runs of tasks to `sink.extend`."""
    if plan.pieces is None:
        with closing(reading.found()) as found:
            return append_batches(found, reading, sink.append, executor, sink.extend)
    executor.start(plan.trial(), identity)
    sink.extend(parse_pieces(plan.pieces, reading.job, executor))
    reading.conclude()
    return _axes(reading.job, [None, None])


def append_batches(
    batches: Iterable[Any],
    reading: Reading,
    append: Append,
    executor: Executor,
    extend: Callable[[list[Run]], None] | None = None,
) -> Axes:
    """Call `append` with the entries of a reading, in order. `extend` takes those read by tasks."""
    listers: list[Lister | None] = [None, None]
    for batch in batches:
        if not isinstance(batch, Grid | Dense):
            append(*batch)
            continue
        named = zip(listers, reading.summary.named, strict=True)
        listers = [lister or Lister(executor) if has_names else None for lister, has_names in named]
        if isinstance(batch, Grid):
            rows, cols = (
                at + lister.add(ids) if lister else to_numpy(ids)[at]
                for lister, ids, at in zip(listers, batch[:2], batch[2:4], strict=True)
            )
            append(rows, cols, batch.values)
            continue
        sides = zip(listers, batch.ids, batch.flattening.first, strict=True)
        dense = batch.starting(
            tuple(to.add_side(ids) if to and ids else at for to, ids, at in sides)
        )
        if extend and (runs := read_by_tasks(dense, reading.job, executor)) is not None:
            extend(runs)
            continue
        for entries in dense.entries(reading.job):
            append(*reading.counted(entries))
    return _axes(reading.job, listers)


def _axes(job: Job, listers: list[Lister | None]) -> Axes:
    (row_ids, rows), (col_ids, cols) = (
        lister.finish() if lister else (None if named else Ids.positions(size), None)
        for lister, named, size in zip(listers, job.summary.named, job.shape, strict=True)
    )
    return row_ids, col_ids, rows, cols


def has_sums(job: Job) -> bool:
    """Whether the source is one matrix whose format defines its repeats as parts of a sum."""
    return job.sums and job.found <= 1 and not job.implicit


def finish_store(
    writer: StoreWriter, axes: Axes, job: Job, chosen: bool, origin: dict[str, Any] | None = None
) -> Store:
    """Check and publish what was read. `chosen` says that the user gave the rule for repeats."""
    if not chosen and has_sums(job):
        writer.duplicates, chosen = "sum", True
    source = {**job.summary.record(), "duplicates": writer.duplicates, **(origin or {})}
    check = partial(check_ids, job, rows=axes[2], cols=axes[3])
    store = writer.finish(*axes, source, check)
    check_repeats(job, store, chosen)
    return store


def describe(store: Store) -> list[str]:
    """What a store holds and how its source was understood, so that a wrong guess shows."""
    rows, cols = (store.row_ids.occupied, store.col_ids.occupied) if store.revision else store.shape
    size = f"{counted(rows, 'row')} x {counted(cols, 'column')}"
    entries = "1 entry" if store.entries == 1 else f"{store.entries:,} entries"
    values = "complex values" if store.is_complex else f"values from {store.min:g} to {store.max:g}"
    holds = [f"{size}, {entries}, {values}."]
    if store.mean_weight is not None:
        holds.append(
            f"The weights have a mean of {store.mean_weight:g}, and reach {store.max_weight:g}."
        )
    if store.repeated:
        rule = _MERGED.get(store.source.get("duplicates", ""), "merged")
        holds.append(f"{counted(store.repeated, 'repeated pair')}: {rule} (--duplicates).")
    if store.source.get("implicit") and not store.is_complex and store.min <= 0:
        holds.append("An entry of 0 or less, such as a return, counts as seen but has no weight.")
    if "file_count" not in store.source:
        return holds
    summary = Summary.of(store.source)
    return [summary.choices(), *holds, *summary.lines()]
