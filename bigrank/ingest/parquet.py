"""A Parquet file as a sheet, of which only the needed columns are read."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from bigrank.ingest import frames
from bigrank.ingest.batches import Cursor
from bigrank.ingest.files import File, failures
from bigrank.ingest.job import Job
from bigrank.ingest.sheets import Chunk, Part, Sheet, sample_size

# A record counts for this many bytes of text when the file is cut into parts.
_RECORD_BYTES = 24
_TEXT = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def parquet_sheet(stream: IO[bytes], name: str, file: File | None = None) -> Sheet:
    """With the `file` that the stream is, runs of its row groups are parts."""
    parquet = _Parquet(stream)
    schema, groups, order = parquet.schema, parquet.groups, frames.index_first(parquet.schema)
    first = next(parquet.file.iter_batches(sample_size(len(order)), use_threads=False), None)
    head = [] if first is None else [first.column(c) for c in order]
    header = frames.header_of(schema, order)
    sheet = frames.typed_sheet(name, "Parquet", header, head, partial(parquet.runs, groups))
    if file is not None:
        sheet.parts = lambda size: [
            Part(partial(_read_groups, file, some)) for some in parquet.cut(size // _RECORD_BYTES)
        ]
    return sheet


def _read_groups(
    file: File, groups: range, job: Job, cursor: Cursor, columns: Sequence[int]
) -> Iterator[Chunk]:
    assert file.open is not None
    with failures(file.name), file.open() as stream:
        runs = partial(_Parquet(stream).runs, groups)
        yield from frames.typed_chunks(file.name, runs, cursor, columns)


class _Parquet:
    def __init__(self, stream: IO[bytes]) -> None:
        import pyarrow.parquet as pq

        self._open = partial(pq.ParquetFile, stream, buffer_size=2**20, pre_buffer=False)
        file = self._open()
        if any(b"pandas.period" in (field.metadata or {}).values() for field in file.schema_arrow):
            with suppress(ImportError):
                import pandas as pd

                # Arrow takes periods for integers until pandas has converted one.
                pa.array(pd.PeriodIndex([], freq="D"))
                file = self._open()
        self.file, self.schema, self.metadata = file, file.schema_arrow, file.metadata
        self.groups = range(self.metadata.num_row_groups)
        self._leaves = {file.schema.column(n).path: n for n in range(len(file.schema))}

    def cut(self, records: int) -> Iterator[range]:
        """Runs of row groups with about so many records."""
        first = held = 0
        for number in self.groups:
            count = self.metadata.row_group(number).num_rows
            if held and held + count // 2 > records:
                yield range(first, number)
                first, held = number, 0
            held += count
        yield self.groups[first:]

    def runs(self, groups: range, wanted: Sequence[int], size: int) -> Iterator[list[Any]]:
        """Some columns of these row groups, in runs of `size` records, or fewer if of long text."""
        order = frames.index_first(self.schema)
        names = [self.schema.names[order[c]] for c in wanted]
        texts = [f.name for f in self.schema if f.name in names and f.type in _TEXT]
        if texts:
            size = min(size, max(1, frames.RUN_TEXT // self._record_bytes(groups, texts)))
        for batch in self.file.iter_batches(size, list(groups), names, use_threads=False):
            yield [batch.column(name) for name in names]

    def _record_bytes(self, groups: range, texts: list[str]) -> int:
        """How much text a record may have.

        A few bits may stand for a long entry of the dictionary, which the first record brings.
        """
        import pyarrow.compute as pc

        coded, most = self._open(metadata=self.metadata, read_dictionary=texts), 1
        for group in groups:
            facts = self.metadata.row_group(group)
            for first in islice(coded.iter_batches(1, [group], texts, use_threads=False), 1):
                stored = sum(facts.column(self._leaves[n]).total_uncompressed_size for n in texts)
                longest = (pc.max(pc.binary_length(c.dictionary)).as_py() for c in first.columns)
                most = max(most, stored // facts.num_rows, sum(filter(None, longest)))
        return most
