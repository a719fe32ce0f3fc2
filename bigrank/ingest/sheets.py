"""Any source with columns, in the one form that triples and tables are read from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigrank.ingest.batches import quoted
from bigrank.ingest.job import Job

SAMPLE_ROWS = 200
SAMPLE_CELLS = 20_000


class Chunk(NamedTuple):
    """Consecutive records. `where(i)` names the place of record i, for a message."""

    # Arrow arrays; NumPy arrays for what Arrow cannot hold, such as complex numbers.
    columns: Sequence[Any]
    where: Callable[[int], str]


class Part(NamedTuple):
    """Consecutive records of a sheet, which a task can read without the others.

    `read(job, cursor, columns, types)` is like a sheet's `numbers`, and moves the cursor's line.
    It can be pickled. If there is a `partition`, a Dask `Delayed`, it takes its result first.
    """

    read: Callable[..., Iterator[Chunk]]
    partition: Any = None


@dataclass
class Sheet:
    """A delimited file, a worksheet, a Parquet file or a data frame."""

    name: str
    format: str
    width: int
    header: list[str] | None
    # The first records as text, `width` cells each, to detect the layout from.
    sample: list[list[str]]
    # Reads the given columns. It is called once.
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]
    # Whether cells are as someone typed them, so that the text 7 is the integer 7.
    untyped: bool = False
    delimiter: str | None = None
    # Instead of `chunks`, and faster: a chunk whose cells are all plain has the given Arrow types.
    numbers: Callable[[Sequence[int], Sequence[Any]], Iterator[Chunk]] | None = None
    # The column that the user named for the times, which is the last choice for any other role.
    time: int | None = None
    # The column that the user named for the weights, which has no other role.
    weight: int | None = None
    # For a text, `parse(blocks, job, columns, types)` reads any blocks of it. It can be pickled.
    parse: Callable[..., Iterator[Chunk]] | None = None
    # Instead of `chunks`: the whole in parts of about so many bytes, if it can be cut.
    parts: Callable[[int], list[Part] | None] | None = None

    def label(self, column: int) -> str:
        """A column's name, or else its number, for a message."""
        name = self.header[column] if self.header else ""
        return quoted(name) if name else f"column {column + 1}"

    def outline(self) -> str:
        """The header, or else the first record, for a message."""
        cells = self.header or (self.sample[0] if self.sample else [])
        shown = ", ".join(quoted(cell, 30) for cell in cells[:12]) + (", ..." if cells[12:] else "")
        return f"its columns are {shown}" if self.header else f"it starts with {shown}"

    def cells(self, column: int) -> list[str]:
        """A column of the sample."""
        return [record[column] for record in self.sample]


def sample_size(width: int) -> int:
    """How many records to sample."""
    return max(5, min(SAMPLE_ROWS, SAMPLE_CELLS // max(width, 1)))


def end_columns(columns: list[int]) -> list[int]:
    """The columns to look at in a wide table, whose names and codes stand at either side."""
    return sorted({*columns[:50], *columns[-50:]})


def reject(job: Job, chunk: Chunk, bad: np.ndarray, problem: Callable[[int], str]) -> None:
    """Stop at the first of the `bad` records, or count them all."""
    if bad.any():
        first = int(bad.argmax())
        known = job.summary.first_bad_line
        job.reject(known or f"{chunk.where(first)}: {problem(first)}", int(bad.sum()))
