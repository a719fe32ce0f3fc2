"""Text files as cells rather than entries: a list of ids, or a table that will be written back."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.arrow import from_numpy
from bigrank.ingest.files import failures, find_files, open_streams
from bigrank.ingest.ids import IdParser
from bigrank.ingest.job import Job
from bigrank.ingest.layout import FLAGS, find_column
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.reading import stream_sheet
from bigrank.ingest.sheets import Sheet


@contextmanager
def open_sheet(source: Any, options: ReadOptions | None = None) -> Iterator[tuple[Sheet, Job]]:
    """One delimited, Excel, Parquet or JSON Lines file as a sheet, with the job that reads it.

    `sheet.chunks(range(sheet.width))` gives every cell; those of text files stay text.
    `ValueParser(job, sheet.name, sheet.delimiter)` turns a column into numbers.
    """
    job = Job(options or ReadOptions())
    with _open_sheet(source, job) as sheet:
        yield sheet, job


@contextmanager
def _open_sheet(source: Any, job: Job) -> Iterator[Sheet]:
    files = find_files(source, job)
    if len(files) > 1 or files[0].open is None:
        raise InputError(f"{source} must be one file")
    with failures(files[0].name), closing(open_streams(files[0], job)) as streams:
        stream = next(streams)
        if job.found:
            raise InputError(f"{source} must hold one file")
        with stream_sheet(stream, job) as sheet:
            if not sheet.sample:
                raise InputError(f"{sheet.name} is empty")
            yield sheet


def read_ids(source: Any, options: ReadOptions | None = None, axis: int = 0) -> pa.Array:
    """The ids in a file, in order: one a line, or the column for the rows (0) or columns (1)."""
    job = Job(options or ReadOptions())
    job.one_column = True
    with _open_sheet(source, job) as sheet:
        column = _id_column(sheet, job, axis)
        parser = IdParser(job, sheet.name, sheet.cells(column) if sheet.untyped else None)
        parts = []
        for chunk in sheet.chunks([column]):
            ids, blank = parser(chunk.columns[0])
            parts.append(parser.settled(ids.filter(from_numpy(~blank))))
    if any(part.type != pa.int64() for part in parts):
        parts = [part.cast(pa.string()) for part in parts]
    return pa.concat_arrays(parts)


def _id_column(sheet: Sheet, job: Job, axis: int) -> int:
    for role in (axis, names.ROW):
        if (wanted := job.options.columns[role]) is not None:
            return find_column(sheet, wanted, FLAGS[role])
    header = sheet.header or []
    fitting = names.candidates(header)
    unnamed = len(header) > 1 and names.is_index(header[0])
    return [*fitting[axis], *fitting[1 - axis], int(unnamed)][0]
