"""The one reading path: any source in, batches of entries out."""

import logging
import os
import re
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

from bigrank.errors import InputError
from bigrank.ingest import foreign, jsonlines, market, netflix, stored
from bigrank.ingest.batches import Batch, Grid, Timing
from bigrank.ingest.delimited import delimited_sheet
from bigrank.ingest.dense import Dense, Found
from bigrank.ingest.excel import excel_sheet
from bigrank.ingest.files import File, Stream, failures, find_files, open_streams
from bigrank.ingest.job import Job, Summary
from bigrank.ingest.labelled import Labelled, read_labelled
from bigrank.ingest.objects import is_lazy, is_path, library_of, read_object
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.parquet import parquet_sheet
from bigrank.ingest.partitions import named_folders, read_partition
from bigrank.ingest.sheets import Sheet
from bigrank.ingest.spans import text_parts
from bigrank.ingest.text import Lines, from_line, read_lines
from bigrank.io import kind_of
from bigrank.store import Store

_REPORT_SECONDS = 5


class Reading:
    """The batches of a source. `summary` is complete once they have all been taken."""

    def __init__(
        self,
        source: Any,
        options: ReadOptions | None,
        values: bool,
        timing: Timing | None = None,
        takes_weights: bool = False,
    ) -> None:
        self.sources = _sources(source)
        self._options = options or ReadOptions()
        self.job = Job(self._options, values, timing, takes_weights)

    @property
    def summary(self) -> Summary:
        return self.job.summary

    def __iter__(self) -> Iterator[Batch]:
        for found in self.batches():
            batch = found.batch() if isinstance(found, Grid) else found
            if len(batch.rows):
                yield batch if self.job.values else batch._replace(values=None)

    def batches(self) -> Iterator[Batch | Grid]:
        """The entries with tables left as grids, which know their empty rows and columns.

        With a `timing`, those of triples are each a `TimedBatch`.
        """
        for found in self.found():
            if isinstance(found, Dense):
                yield from map(self.counted, found.batches(self.job))
            else:
                yield found

    def found(self) -> Generator[Found, None, None]:
        """The same with dense arrays left unread. Their entries are the taker's to count."""
        job = self.job
        job = self.job = Job(self._options, job.values, job.timing, job.takes_weights)
        job.found, self._progress = len(self.sources), Progress()
        named = named_folders([os.fsdecode(source) for source in self.sources if is_path(source)])
        for source in self.sources:
            for found in _read_source(source, named, job):
                yield found if isinstance(found, Dense) else self.counted(found)
        self.conclude()

    def counted(self, batch: Batch | Grid) -> Batch | Grid:
        """The batch, once the summary has its entries."""
        self.summary.entries += len(batch.rows)
        self._progress.tell(self.summary.entries)
        return batch

    def conclude(self) -> None:
        """Refuse a source that gave no entries, and warn of one that gave few."""
        job = self.job
        if not job.summary.entries:
            skipped = "".join(f" {line}" for line in job.summary.lines())
            raise InputError(
                f"{self._name()} has no entries: it is empty, or has no values.{skipped}"
            )
        job.doubt_losses()

    def _name(self) -> str:
        named = [str(source) for source in self.sources if is_path(source)]
        name = ", ".join(named[:3] or self.summary.files or ["the input"])
        return "standard input" if name == "-" else name


class Progress:
    """Logs how many entries have been read, every few seconds."""

    def __init__(self) -> None:
        self._reported = time.monotonic()

    def tell(self, entries: int) -> None:
        if time.monotonic() - self._reported > _REPORT_SECONDS:
            logging.getLogger("bigrank").info(f"Read {entries:,} entries...")
            self._reported = time.monotonic()


def read(source: Any, options: ReadOptions | None = None, *, values: bool = True) -> Reading:
    """Read files, a store or a Python object as batches of (row id, column id, value).

    With `values=False` only pairs are read: one for each line of the input, in order.
    """
    return Reading(source, options, values)


def is_in_memory(source: Any) -> bool:
    """Whether a source is data that this process already holds in full."""
    return not any(
        is_path(part)
        or _is_stream(part)
        or isinstance(part, Store)
        or is_lazy(part.cells if isinstance(part, Labelled) else part)
        for part in _sources(source)
    )


def _is_stream(source: Any) -> bool:
    return hasattr(type(source), "read") or "tempfile" in library_of(source)


def _sources(source: Any) -> list[Any]:
    several = isinstance(source, list | tuple) and len(source) > 0
    if several and all(is_path(part) or isinstance(part, Store) for part in source):
        return list(source)
    if several and isinstance(source, list) and all(hasattr(part, "columns") for part in source):
        return source
    return [source]


def _read_source(source: Any, named: set[str], job: Job) -> Iterator[Found]:
    if isinstance(source, Store):
        yield from stored.read_store(source, job)
    elif isinstance(source, Labelled):
        yield from read_labelled(source, job)
    elif library_of(source) & {"xarray", "zarr"}:
        yield from stored.read_dataset(source, job)
    elif not is_path(source) and not _is_stream(source):
        yield from read_object(source, job)
    else:
        files = find_files(source, job)
        if not is_path(source):
            named = named_folders([files[0].name])
        job.found += len(files) - 1
        for file in files:
            yield from read_file(file, named, job)


def read_file(file: File, named: set[str], job: Job) -> Iterator[Found]:
    """`named` are the folders that every source spells out."""
    with failures(file.name):
        if file.open is None:
            yield from _read_folder(file, job)
            return
        for stream in open_streams(file, job):
            yield from _read_stream(stream, named, job)


def _read_folder(folder: File, job: Job) -> Iterator[Found]:
    path, kind = folder.name, kind_of(folder.name)
    if kind not in (None, "store"):
        raise InputError(f"{path} is a bigrank {kind}, not data")
    return stored.read_store(Store(path), job) if kind else stored.read_dataset(folder, job)


def _read_stream(stream: Stream, named: set[str], job: Job) -> Iterator[Found]:
    """A file's content says what it is, whatever its name."""
    name, blocks = stream.name, None
    if stream.format == "netcdf":
        yield from stored.read_dataset(stream, job)
        return
    if stream.format in ("npy", "npz"):
        with stream.seekable_file() as file:
            yield from (stored.read_npy if stream.format == "npy" else stored.read_npz)(
                file, name, job
            )
        return
    if stream.format == "text":
        start, blocks = _text(stream, job)
        if market.BANNER.match(start):
            yield from market.read_market(blocks, name, job)
            return
        if re.search(r"(?i)\.mtx(\.\w+)?$", name) and start and not job.options.skip_lines:
            raise InputError(
                f"{name} does not start with a %%MatrixMarket line; add one, or leave out the "
                "line of sizes with --skip-lines"
            )
        if netflix.START.match(start):
            yield from netflix.read_netflix(blocks, name, job)
            return
    with stream_sheet(stream, job, (start, blocks) if blocks else None) as sheet:
        yield from read_partition(sheet, named, job)


@contextmanager
def stream_sheet(
    stream: Stream, job: Job, text: tuple[bytes, Iterator[Lines]] | None = None
) -> Iterator[Sheet]:
    """The sheet of a file that has columns. `text` is its text, if that is already open."""
    name = stream.name
    if stream.format == "text":
        start, blocks = text or _text(stream, job)
        is_json = job.options.delimiter is None and jsonlines.is_json(start)
        sheet = (jsonlines.json_sheet if is_json else delimited_sheet)(blocks, name, job)
        sheet.parts = partial(text_parts, stream, sheet.parse, sheet.delimiter, job)
        yield sheet
    elif stream.format == "parquet":
        with stream.seekable_file() as file:
            yield parquet_sheet(file, name, stream.file)
    elif stream.format == "xlsx":
        with stream.seekable_file() as file, excel_sheet(file, name, job) as sheet:
            yield sheet
    else:
        raise InputError(f"{name} holds arrays, not a table with columns")


def _text(stream: Stream, job: Job) -> tuple[bytes, Iterator[Lines]]:
    """The start of a text, and all of its lines."""
    name, options = stream.name, job.options
    if options.delimiter is None:
        jsonlines.refuse_document(stream.head, name, job)
    blocks = read_lines(stream.pieces(), name, job)
    first = next((block for block in blocks if not block.data.isspace()), Lines(b"", 1))
    for block in from_line([first], options.skip_lines + 1):
        foreign.refuse_by_lines(name, block.data)
    return first.data[: 2**16], chain([first], blocks)
