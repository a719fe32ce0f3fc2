"""Opens a file or a frame of features as sheets, and finds the column that has the ids."""

from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import frames, jsonlines, names
from bigrank.ingest.arrow import from_numpy, from_text
from bigrank.ingest.cells import is_word
from bigrank.ingest.dialect import DELIMITERS, split_records
from bigrank.ingest.files import Stream, failures, find_files, open_streams
from bigrank.ingest.ids import IdParser
from bigrank.ingest.job import Job
from bigrank.ingest.objects import is_path, library_of
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.parquet import parquet_sheet
from bigrank.ingest.reading import stream_sheet
from bigrank.ingest.sheets import Chunk, Sheet
from bigrank.ingest.text import encoding_of
from bigrank.store import Ids

# The share of the first lines that a delimiter must cut alike, or that have an id of their own.
_MOST = 0.9


def feature_sheets(source: Any, job: Job) -> Generator[Sheet, None, None]:
    """A sheet for each file of `source`, or for a frame. Read each before taking the next."""
    if not is_path(source) and not hasattr(type(source), "read"):
        yield _frame_sheet(source)
        return
    for file in find_files(source, job):
        if file.open is None:
            raise InputError(f"{file.name} is a Zarr folder, not a table of features")
        with failures(file.name):
            for stream in open_streams(file, job):
                yield from _stream_sheet(stream, job)


def _stream_sheet(stream: Stream, job: Job) -> Iterator[Sheet]:
    if stream.format == "parquet":
        import pyarrow.parquet as pq

        with stream.seekable_file() as file:
            yield _with_range(parquet_sheet(file, stream.name), pq.read_schema(file))
        return
    job.options = replace(job.options, delimiter=_delimiter_beside_tags(stream, job))
    with stream_sheet(stream, job) as sheet:
        yield sheet


def _with_range(sheet: Sheet, schema: pa.Schema) -> Sheet:
    """pandas keeps an index of evenly spaced integers in the metadata, and not as a column."""
    index = [*(schema.pandas_metadata or {}).get("index_columns", []), None][0]
    if not isinstance(index, dict) or sheet.header is None:
        return sheet
    start, step = int(index["start"]), int(index["step"])

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        done = 0
        for chunk in sheet.chunks(range(sheet.width)):
            lines = np.arange(done, done := done + len(chunk.columns[0]))
            every = [from_numpy(start + step * lines), *chunk.columns]
            yield Chunk([every[c] for c in columns], chunk.where)

    header = ["" if index["name"] is None else str(index["name"]), *sheet.header]
    sample = [[str(start + step * n), *record] for n, record in enumerate(sheet.sample)]
    return replace(sheet, width=len(header), header=header, sample=sample, chunks=chunks)


def _frame_sheet(source: Any) -> Sheet:
    if "pandas" in library_of(source):
        frame = source.to_frame() if source.ndim == 1 else source
        # An index with a name is always read, and this one may hold the ids.
        frame = frame.rename_axis("") if frame.index.names == [None] else frame
        return frames.pandas_sheet(frame, "the data frame")
    if hasattr(source, "__arrow_c_stream__"):
        reader = pa.RecordBatchReader.from_stream(source)
        sheet = frames.batches_sheet(iter(reader), "the data frame", "data frame")
        return _with_range(sheet, reader.schema)
    if isinstance(source, Mapping):
        header = [frames.label_text(key) for key in source]
        return frames.columns_sheet("the mapping", "arrays", header, list(source.values()))
    raise InputError(
        "features must be a path, or a pandas, polars or Arrow frame with a column of ids, "
        f"not a {type(source).__name__}"
    )


def _delimiter_beside_tags(stream: Stream, job: Job) -> str | None:
    """The delimiter of a text in which | separates tags. Detection alone may take | for it."""
    if stream.format != "text" or b"|" not in stream.head:
        return None
    text = stream.head.decode(encoding_of(stream.head, stream.name, job), "ignore")
    text = "\n".join(text.lstrip("\ufeff").splitlines()) + "\n"
    if jsonlines.is_json(text.encode()):
        return None

    def evenness(delimiter: str) -> float:
        records = islice(split_records(text, 1, delimiter), 200)
        widths = Counter(len(r.cells) for r in records if any(r.cells) and not r.is_marked)
        return max((n for width, n in widths.items() if width > 1), default=0) / (
            widths.total() or 1
        )

    best = max(sorted(DELIMITERS[:-1], key="|".__eq__), key=evenness)
    return best if best != "|" and evenness(best) > 1 / 2 else None


def id_parser(sheet: Sheet, column: int, job: Job) -> IdParser:
    sample = sheet.cells(column) if sheet.untyped else None
    return IdParser(job, f"{sheet.label(column)} of {sheet.name}", sample)


def id_column(sheet: Sheet, ids: Ids, label: str) -> int:
    """The column named like the store's `label`; else the first, unless another has the `ids`."""
    header = sheet.header or [f"column {c + 1}" for c in range(sheet.width)]
    simple = [names.simple(name) for name in header]
    if sheet.header and label and names.simple(label) in simple:
        return simple.index(names.simple(label))
    named = [c for c, name in enumerate(header) if not names.is_index(name)]
    labelled = [c for c in named if names.is_label(header[c])]
    first = [*named, 0][0]
    # An unnamed index of line numbers matches integer ids by chance, and so is the last choice.
    counters = [c for c in range(sheet.width) if c not in named and _counts(sheet.cells(c))]
    rivals = [
        c for c in dict.fromkeys([first, *labelled, *range(sheet.width)]) if c not in counters
    ]
    shares = {c: _share_of_ids(sheet, c, ids) for c in [*rivals, *counters]}
    likely = [c for c in rivals if c in (first, *labelled) or c not in named]
    if ids.kind == "positions" and not labelled:
        likely = [*counters, *likely]
    # Any column of whole numbers may match some integer ids.
    others = [c for c in rivals if shares[c] >= _MOST or ids.kind == "text"]
    for columns in (likely, [] if first in labelled else counters, others):
        if best := max((shares[c] for c in columns), default=0):
            return next(c for c in columns if 2 * shares[c] > best)
    return [*labelled, first][0]


def _counts(cells: list[str]) -> bool:
    """Whether the cells number the lines, from 0 or from 1."""
    return any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))


def _share_of_ids(sheet: Sheet, column: int, ids: Ids) -> float:
    """The share of the sample that is among `ids`, or 0 if it repeats itself as ids do not."""
    cells = [cell for cell in sheet.cells(column) if cell]
    if len(set(cells)) < _MOST * len(cells) - 1 or not cells:
        return 0.0
    found, _ = id_parser(sheet, column, Job(ReadOptions()))(from_text(sorted(set(cells))))
    return int((ids.lookup(found) >= 0).sum()) / len(sheet.sample)


def with_header(sheet: Sheet, ids: Ids) -> Sheet:
    """Detection knows a header by the numbers below it, and features may have none.

    A first line of words that has no known id, and none of whose cells comes again, is one too.
    """
    if sheet.header or not sheet.untyped or len(sheet.sample) < 2:
        return sheet
    first, *body = sheet.sample
    again = any(cell in line[c].split("|") for line in body for c, cell in enumerate(first))
    plain = all(is_word(cell) and "|" not in cell for cell in first)
    if again or not plain or ids.lookup(from_text(first)).max() >= 0:
        return sheet

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        rest = sheet.chunks(columns)
        head = next(rest)
        yield Chunk([column[1:] for column in head.columns], lambda i: head.where(i + 1))
        yield from rest

    return replace(sheet, header=first, sample=body, chunks=chunks)
