"""A Parquet file as a sheet, of which only the needed columns are read."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any

import pyarrow as pa

from bigrank.ingest import frames
from bigrank.ingest.batches import Cursor, Job
from bigrank.ingest.files import File, failures
from bigrank.ingest.sheets import Chunk, Part, Sheet, sample_size

# A record counts for this many bytes of text when the file is cut into parts.
_RECORD_BYTES = 24
_TEXT = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def parquet_sheet(stream: IO[bytes], name: str, file: File | None = None) -> Sheet:
    """With the `file` that the stream is, runs of its row groups are parts."""
    parquet = _Parquet(stream)
    schema, groups = parquet.schema, range(parquet.metadata.num_row_groups)
    head = next(parquet.runs(groups, range(len(schema)), sample_size(len(schema))), [])
    header = frames.header_of(schema, frames.index_first(schema))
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
        self.schema, self.metadata = file.schema_arrow, file.metadata
        self._leaves = {file.schema.column(n).path: n for n in range(len(file.schema))}

    def cut(self, records: int) -> Iterator[range]:
        """Runs of row groups with about so many records."""
        first = held = 0
        for number in range(self.metadata.num_row_groups):
            count = self.metadata.row_group(number).num_rows
            if held and held + count // 2 > records:
                yield range(first, number)
                first, held = number, 0
            held += count
        yield range(first, self.metadata.num_row_groups)

    def runs(self, groups: range, wanted: Sequence[int], size: int) -> Iterator[list[Any]]:
        """Text that is short in the file may be coded by a dictionary, and is decoded in parts."""
        order = frames.index_first(self.schema)
        fields = [self.schema.field(order[c]) for c in wanted]
        texts = [field.name for field in fields if field.type in _TEXT]
        for group in groups if texts else ():
            facts = self.metadata.row_group(group)
            stored = sum(facts.column(self._leaves[name]).total_uncompressed_size for name in texts)
            size = min(size, max(1, frames.RUN_TEXT * facts.num_rows // max(stored, 1)))
        file = self._open(metadata=self.metadata, read_dictionary=texts)
        names = [field.name for field in fields]
        chosen = (
            None if len(set(names)) == len(self.schema) or len(set(names)) < len(names) else names
        )
        for batch in file.iter_batches(size, list(groups), chosen, use_threads=False):
            columns = (
                [batch.column(order[c]) for c in wanted]
                if chosen is None
                else map(batch.column, names)
            )
            for run in frames.halved(list(columns)):
                yield [
                    column.dictionary_decode().cast(field.type) if field.name in texts else column
                    for column, field in zip(run, fields, strict=True)
                ]
