"""What every reader yields, and the words in which it tells of its input."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bigrank.ingest.arrow import from_numpy

BATCH = 2**18


class Batch(NamedTuple):
    """Entries. Ids are int64 or string arrays, and text files may switch between batches.

    Where weights are read, the values are `packed` with them.
    """

    rows: pa.Array
    cols: pa.Array
    values: Any


class TimedBatch(NamedTuple):
    """Entries with the time of each: numbers, or datetime64 in UTC."""

    rows: pa.Array
    cols: pa.Array
    values: np.ndarray
    times: np.ndarray


@dataclass
class Timing:
    """A request for the time of each line, and what the readers have found of it."""

    # The column that the user named, or None to look for one.
    column: str | int | None = None
    label: str | None = None
    # Which of "number", "local" and "zoned" have come.
    kinds: set[str] = field(default_factory=set)


@dataclass
class Cursor:
    """How far the reading of one sheet has come, which the next part of it goes on from."""

    # The number of the next line of a text, or of the next record of anything else.
    line: int = 1
    # How many records have been taken for entries, good or bad.
    records: int = 0
    # The decimal marks that the values and the weights have shown.
    marks: list[str | None] = field(default_factory=lambda: [None, None])
    # Whether the part that is being read is the sheet's last.
    closes: bool = True


def at_positions(rows: np.ndarray, cols: np.ndarray, values: np.ndarray | None) -> Batch:
    """Entries whose ids are their positions."""
    rows, cols = rows.astype(np.int64, copy=False), cols.astype(np.int64, copy=False)
    return Batch(from_numpy(rows), from_numpy(cols), values)


class Grid(NamedTuple):
    """Some rows of a table: the ids of all, empty ones too, and entries that index those ids."""

    row_ids: pa.Array
    col_ids: pa.Array
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    def batch(self) -> Batch:
        rows, cols = from_numpy(self.rows), from_numpy(self.cols)
        return Batch(self.row_ids.take(rows), self.col_ids.take(cols), self.values)


def counted(count: int, noun: str) -> str:
    """Such as "1 file" and "2,000 files"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object, limit: int = 80) -> str:
    """A user's text for a message: short, and with control characters spelled out."""
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "...")
