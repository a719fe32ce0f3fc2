"""Writes a source as a store, and tells people what was read."""

import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError, warn
from bigrank.ingest.arrow import from_numpy, from_text, matches, to_numpy
from bigrank.ingest.batches import Batch, Grid, Job, Summary, counted, quoted
from bigrank.ingest.encoding import Encoder, Lister
from bigrank.ingest.objects import is_path
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.reading import Reading, read
from bigrank.ingest.stored import store_entries
from bigrank.io import kind_of
from bigrank.store import Ids, Store, StoreWriter

# Batches wait until encoding them outweighs hashing the known ids again, but not beyond this.
_MOST_WAITING = 2**22
_LARGE = 20_000_000
_MERGED = {"last": "the last value wins", "mean": "values are averaged", "sum": "values are added"}


def ingest(
    source: Any,
    path: Any,
    options: ReadOptions | None = None,
    *,
    duplicates: str | None = None,
    memory: str | int | None = None,
    force: bool = False,
    shard_size: int | None = None,
) -> Store:
    """Stream a source into a new store at `path`. Nothing is written if the source has a fault.

    The ids of triples are sorted, a table keeps its order, and an array's ids are its positions.
    Without `duplicates` the last of a repeated pair wins, except in one SciPy matrix or Matrix
    Market file, whose repeats are parts of a sum.
    """
    reading = read(source, options)
    rule = duplicates or "last"
    only = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source

    def new_writer() -> StoreWriter:
        return StoreWriter(path, memory, rule, shard_size, force)

    with new_writer() as writer:
        if isinstance(only, Store) or (is_path(only) and _is_store(only)):
            if options not in (None, ReadOptions()):
                raise InputError(
                    "the source is a store already, so options for reading cannot apply"
                )
            return _copy(only if isinstance(only, Store) else Store(only), writer)
        pieces = reading.pieces()
        pieces = chain([next(pieces)], pieces)
        if duplicates or not reading.job.sums or reading.job.found > 1:
            return _write(pieces, reading, writer, rule)
    rule = "sum"
    with new_writer() as writer:
        return _write(pieces, reading, writer, rule)


def _is_store(path: Any) -> bool:
    remote = "://" in str(path)
    return (os.path.isdir(path) or (remote and ".zarr" in str(path))) and kind_of(path) == "store"


def _copy(store: Store, writer: StoreWriter) -> Store:
    for entries in store_entries(store):
        writer.append(*entries)
    return writer.finish(store.row_ids, store.col_ids, source=store.source)


def _write(pieces: Iterator[Any], reading: Reading, writer: StoreWriter, rule: str) -> Store:
    job, summary = reading.job, reading.summary
    coders: list[Any] = [
        (Lister() if summary.layout == "table" else Encoder()) if named else None
        for named in summary.named
    ]
    if summary.layout == "table":
        _append_grids(pieces, coders, writer)
    else:
        _append_batches(pieces, coders, writer)
    (row_ids, row_positions), (col_ids, col_positions) = (
        coder.finish() if coder else (Ids.positions(size), None)
        for coder, size in zip(coders, job.shape, strict=True)
    )
    if summary.layout == "table":
        _check_names(job, row_ids, row_positions, "row")
        if summary.file_count == 1:
            _check_names(job, col_ids, col_positions, "column")
    else:
        _check_triples(job, row_ids, col_ids)
    del coders
    pa.default_memory_pool().release_unused()
    if summary.entries > _LARGE:
        logging.getLogger("bigrank").info(f"Sorting and writing {summary.entries:,} entries...")
    source = {**asdict(summary), "duplicates": rule}
    store = writer.finish(row_ids, col_ids, row_positions, col_positions, source)
    if job.guessed and summary.layout == "triples" and store.repeated > max(store.entries, 20):
        warn(
            f"most pairs in {summary.files[0]} are repeats; if it is a table, give --layout table, "
            "and if the columns are wrong, --row-column and --col-column"
        )
    return store


def _append_grids(grids: Iterable[Grid], listers: list[Lister | None], writer: StoreWriter) -> None:
    for grid in grids:
        rows, cols = (
            at + lister.add(ids) if lister else to_numpy(ids)[at]
            for lister, ids, at in zip(listers, grid[:2], grid[2:4], strict=True)
        )
        writer.append(rows, cols, grid.values)


def _append_batches(
    batches: Iterable[Batch], encoders: list[Encoder | None], writer: StoreWriter
) -> None:
    waiting: list[Batch] = []
    count = 0
    for batch in chain(batches, [None]):
        if batch is not None:
            waiting += [batch] if len(batch.rows) else []
            count += len(batch.rows)
        enough = min(2 * sum(encoder.hashed for encoder in encoders if encoder), _MOST_WAITING)
        if waiting and (batch is None or count >= enough):
            rows, cols, values = zip(*waiting, strict=True)
            codes = (
                encoder.encode(list(ids)) if encoder else np.concatenate([to_numpy(i) for i in ids])
                for encoder, ids in zip(encoders, (rows, cols), strict=True)
            )
            writer.append(next(codes), next(codes), np.concatenate(values))
            waiting, count = [], 0


def _check_names(job: Job, ids: Ids, positions: np.ndarray | None, noun: str) -> None:
    if positions is None or len(positions) == len(ids):
        return
    example = quoted(ids.take([int(np.bincount(positions).argmax())])[0])
    repeats = (
        f"{counted(len(positions) - len(ids), f'{noun} name')} in the table, such as {example}"
    )
    if (
        job.guessed
        and noun == "row"
        and job.summary.file_count == 1
        and len(ids) < 0.8 * len(positions)
    ):
        raise InputError(
            f"{job.summary.files[0]} began like a table, but repeats {repeats}; give --layout "
            "triples, or --layout table to merge rows of one name"
        )
    hint = "; --skip-columns 1 numbers the rows instead" if noun == "row" else ""
    warn(f"the input repeats {repeats}; {noun}s of one name are merged{hint}")


def _check_triples(job: Job, row_ids: Ids, col_ids: Ids) -> None:
    summary = job.summary
    lonely = len(row_ids) == summary.entries and summary.entries + summary.empty_values > 3
    if job.guessed and lonely:
        doubt = (
            f"each line of {summary.files[0]} has a row id of its own, so it may be a table "
            "rather than triples; give --layout table or --layout triples"
        )
        if job.header and col_ids.kind == "int":
            raise InputError(doubt)
        if col_ids.kind == "int" or len(col_ids) == summary.entries > 20:
            warn(doubt)
    for ids in (row_ids, col_ids):
        if ids.kind == "text":
            _check_text(ids)


def _check_text(ids: Ids) -> None:
    text = ids.take(np.arange(len(ids)))
    if (broken := matches(text, r"(?s:.*\n.*)")).any():
        warn(f"the id {quoted(text[int(broken.argmax())])} spans lines; is a quote left open?")
    if (rounded := matches(text, r"\d[.,]\d{1,5}E\+[1-3]\d")).any():
        warn(
            f"the id {quoted(text[int(rounded.argmax())])} looks like a long number that a "
            "spreadsheet has rounded, so that different ids may have become one"
        )
    pointed = text.filter(from_numpy(matches(text, r"\d+\.0")))[:1000].to_pylist()
    if pointed and (known := ids.lookup(from_text([p[:-2] for p in pointed])) >= 0).any():
        twin = pointed[int(known.argmax())]
        warn(f"the ids {twin[:-2]} and {twin} both occur, and are kept apart as they were typed")


def describe(store: Store) -> list[str]:
    """What a store holds and how its source was understood, so that a wrong guess shows."""
    rows, cols = store.shape
    size = f"{counted(rows, 'row')} x {counted(cols, 'column')}"
    entries = "1 entry" if store.entries == 1 else f"{store.entries:,} entries"
    values = "complex values" if store.is_complex else f"values from {store.min:g} to {store.max:g}"
    holds = [f"{size}, {entries}, {values}."]
    if store.repeated:
        rule = _MERGED.get(store.source.get("duplicates", ""), "merged")
        holds.append(f"{counted(store.repeated, 'repeated pair')}: {rule} (--duplicates).")
    if "file_count" not in store.source:
        return holds
    summary = Summary(**{k: v for k, v in store.source.items() if k in Summary.__annotations__})
    return [summary.choices(), *holds, *summary.lines()]
