"""Adds entries, rows and columns to a store. See docs/append-remove.md."""

import logging
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from bigrank.errors import warn
from bigrank.ingest.agreement import check_agreement, doubt_repeats, stacks
from bigrank.ingest.batches import counted
from bigrank.ingest.checks import check_ids
from bigrank.ingest.ingesting import Axes, read_into
from bigrank.ingest.job import Job, Summary
from bigrank.ingest.objects import is_dask_frame
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.planning import plan_reading
from bigrank.ingest.reading import Reading
from bigrank.ingest.retries import Appended
from bigrank.ingest.revising import form_of, revising, share_out
from bigrank.ingest.sources import check_reading
from bigrank.io.places import PathLike
from bigrank.store import COLS, ROWS, Ids, Store
from bigrank.store.growing import grow_by_ids, grow_by_names, grow_by_positions
from bigrank.store.intake import Intake
from bigrank.store.merging import merge
from bigrank.store.numbering import Numbering
from bigrank.store.revision import Revision
from bigrank.store.runs import Run
from bigrank.store.shards import grown_size
from bigrank.store.writer import checked_rule


@dataclass(frozen=True)
class Addition:
    """The store before and after, and what was read. They are one store if nothing was added."""

    before: Store
    store: Store
    summary: Summary
    shards: int = 0

    def counts(self) -> dict[str, Any]:
        before, store = self.before, self.store
        return {
            "appended": store is not before,
            "read_entries": self.summary.entries,
            "new_entries": store.entries - before.entries,
            "new_rows": store.row_ids.occupied - before.row_ids.occupied,
            "new_cols": store.col_ids.occupied - before.col_ids.occupied,
            "shards_written": self.shards,
        }

    def lines(self) -> list[str]:
        """How the source was understood, and what became of it, for people."""
        counts, (rows, cols) = self.counts(), self.store.shape
        return [
            self.summary.choices(),
            *self.summary.lines(),
            f"Of the {counts['read_entries']:,} entries read, {counts['new_entries']:,} were new, "
            f"with {counted(counts['new_rows'], 'new row')} and "
            f"{counted(counts['new_cols'], 'new column')}.",
            f"{self.store.path} has {self.store.entries:,} entries in {rows:,} x {cols:,}.",
        ]


def append(
    store: Store | PathLike,
    source: Any,
    *,
    duplicates: str | None = None,
    again: bool = False,
    memory: str | int | None = None,
    client: Any = None,
    **reading: Any,
) -> Store:
    """Add the entries of anything that `ingest` takes to a store. Returns the new store.

    Known ids keep their positions, and new ones follow. `duplicates` says what becomes of a
    repeated pair, and defaults to the store's rule, as `implicit` does to its reading. Where a
    source that has been appended before would count twice, it is skipped with a warning, unless
    `again` is set.

    `memory` is the budget of each process, and `client` a Dask client, as for `fit`. `reading`
    takes the options of `bigrank ingest`.
    """
    added = add_source(store, source, reading, duplicates, again, memory, client)
    logging.getLogger("bigrank").info("\n".join(added.lines()))
    return added.store


def add_source(
    given: Store | PathLike,
    source: Any,
    options: dict[str, Any],
    duplicates: str | None,
    again: bool,
    memory: str | int | None,
    client: Any,
) -> Addition:
    """`append`, with an account of what it did."""
    check_reading(options, "duplicates", "again")
    with (
        client.as_current() if client and is_dask_frame(source) else nullcontext(),
        revising(given, memory, client) as (revision, executor),
    ):
        store, intake = revision.store, Intake(executor)
        rule = checked_rule(duplicates or store.source.get("duplicates", "last"))
        options = {"implicit": bool(store.source.get("implicit"))} | options
        reading = Reading(source, ReadOptions(**options), True, takes_weights=True)
        plan = plan_reading(reading)
        if plan.pieces is not None:
            executor.spill.share()  # The store's ids need the memory that runs would stay in.
        axes = read_into(intake, reading, plan, executor)
        read, job = intake.close(), reading.job
        check_agreement(store, job)
        share_out(store, executor, read)
        origin = _origin(store.source, job)
        if rule != "last" or stacks(job):
            appended = Appended(store, executor, intake.runs, axes, plan.files)
            if not again and appended.is_repeat():
                warn(
                    f"these entries have been appended to {store.path} before, so they are "
                    "skipped; to add them once more, use --again (in Python, again=True)"
                )
                return Addition(store, store, job.summary)
            origin["appended"] = appended.record()
        numberings = [_grow(revision, intake.runs, axis, axes, job) for axis in (ROWS, COLS)]
        _check_ids(revision, axes, job)
        size = grown_size(store.shard_size, store.entries + read)
        layout = revision.layout(size, store.is_complex or intake.is_complex)
        edges, shards = merge(revision, layout, intake.runs, numberings, rule)
        entries = sum(shard["entries"] for shard in shards[: len(edges[ROWS]) - 1])
        repeats = store.entries + read - entries
        # Before it is published, so that a caller who takes warnings for errors loses nothing.
        doubt_repeats(store, read, repeats, duplicates, plan.files)
        repeated = store.repeated + repeats
        new = revision.publish("append", layout, edges, shards, source=origin, repeated=repeated)
    return Addition(store, new, job.summary, revision.written)


def _grow(revision: Revision, runs: list[Run], axis: int, axes: Axes, job: Job) -> Numbering:
    ids, places = (axes[0], axes[2]) if axis == ROWS else (axes[1], axes[3])
    if ids is None:
        return grow_by_ids(revision, runs, axis)
    if places is not None:
        return grow_by_names(revision, runs, axis, ids, places)
    first = revision.store.shape[ROWS] if axis == ROWS and stacks(job) else 0
    return grow_by_positions(revision, runs, axis, first, len(ids))


def _check_ids(revision: Revision, axes: Axes, job: Job) -> None:
    """Of a table, or of an axis that has grown. In one day's lines, an id may well come once."""
    job.guessed_ids, job.guessed = [], False
    rows, cols = (
        given if given is not None else ids if len(ids) > length else Ids.positions(length)
        for given, ids, length in zip(axes[:2], revision.ids, revision.store.shape, strict=True)
    )
    check_ids(job, rows, cols, axes[2], axes[3])


def _origin(source: dict[str, Any], job: Job) -> dict[str, Any]:
    """The store's `source`, as if these files had been read after its own."""
    if "file_count" not in source:
        return form_of(source)
    whole = Job(ReadOptions())
    whole.summary = Summary.of(source)
    whole.join(job.account() | {"messages": []})
    return form_of(source) | whole.summary.record()
