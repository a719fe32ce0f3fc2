"""Files and in-memory objects as batches of (row id, column id, value)."""

from bigrank.ingest.batches import Batch
from bigrank.ingest.ingesting import describe, ingest
from bigrank.ingest.job import Summary
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.plain import open_sheet, read_ids
from bigrank.ingest.reading import Reading, is_in_memory, read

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
