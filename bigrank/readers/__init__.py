"""Files and in-memory objects as batches of (row id, column id, value)."""

from bigrank.readers.batches import Batch, Summary
from bigrank.readers.ingesting import describe, ingest
from bigrank.readers.options import ReadOptions
from bigrank.readers.plain import open_sheet, read_ids
from bigrank.readers.reading import Reading, is_in_memory, read

__all__ = [
    "Batch",
    "ReadOptions",
    "Reading",
    "Summary",
    "describe",
    "ingest",
    "is_in_memory",
    "open_sheet",
    "read",
    "read_ids",
]
