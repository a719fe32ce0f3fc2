"""Sniffs a large source once, and freezes the reading of it as pieces for tasks."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from bigrank.errors import InputError
from bigrank.ingest.batches import Cursor
from bigrank.ingest.files import File, find_files, is_packed
from bigrank.ingest.job import Job
from bigrank.ingest.netcdf import is_netcdf
from bigrank.ingest.objects import is_dask_frame, is_path, read_object
from bigrank.ingest.partitions import named_folders
from bigrank.ingest.reading import Reading, read_file
from bigrank.ingest.records import Split

# A piece has this share of the bytes, within these bounds. A smaller source is not cut at all.
_SHARE, LEAST_PIECE, _MOST_PIECE = 32, 2**24, 2**27
# Compressed data is taken to be this many times smaller than its text.
_PACKING = 4
_MOST_FILES = 256


class Piece(NamedTuple):
    """What one task reads: some whole files, or a part of a sheet."""

    read: Callable[..., Iterator[Any]]
    # The decisions that it is read by. A task works on a fork of it.
    job: Job
    # The sheet of which it is a part, and whether it is the first part, or the last.
    split: Split | None = None
    opens: bool = True
    closes: bool = True
    # The Dask `Delayed` whose result `read` takes first, if it is a partition of a frame.
    partition: Any = None


@dataclass
class Plan:
    """The pieces of a source in their order, or None if it is to be read as one stream."""

    pieces: list[Piece] | None = None
    # The files, if the source is nothing else and each can be opened again.
    files: list[File] = field(default_factory=list)

    def trial(self) -> Callable[[], None]:
        """Raises in a process that does not see the same files."""
        return partial(_require_same, self.files[:1] + self.files[-1:])


def plan_reading(reading: Reading) -> Plan:
    """Only triples are planned. The rows of tables and arrays are counted as they come."""
    job, sources = reading.job, reading.sources
    job.found = len(sources)
    if len(sources) == 1 and is_dask_frame(sources[0]):
        first, sniffed = _sniff(partial(read_object, sources[0]), job, _MOST_PIECE)
        return Plan(_parts(first, sniffed) if isinstance(first, Split) else None)
    if not all(map(is_path, sources)):
        return Plan()
    files = [file for source in sources for file in find_files(source, job)]
    if not all(file.version for file in files):
        return Plan()
    job.found = len(files)
    return Plan(_pieces(files, named_folders(list(map(os.fsdecode, sources))), job), files)


def _pieces(files: list[File], named: set[str], job: Job) -> list[Piece] | None:
    sizes = [file.size * (_PACKING if is_packed(file.name) else 1) for file in files]
    if sum(sizes) <= LEAST_PIECE:
        return None
    # Threads must not open NetCDF files while others read one. Each is cut into tiles in its turn.
    if is_netcdf(files[0]) or any(file.name.endswith((".nc", ".nc4")) for file in files):
        return None
    size = min(max(sum(sizes) // _SHARE, LEAST_PIECE), _MOST_PIECE)
    pieces: list[Piece] = []
    group: list[File] = []
    room = 0
    for file, weight in zip(files, sizes, strict=True):
        settled, first, sniffed = bool(job.summary.file_count), None, job
        # A small file is held to the first one's layout by its own task.
        if not settled or weight > size:
            first, sniffed = _sniff(partial(read_file, file, named), job, size)
        if isinstance(first, Split):
            pieces += _parts(first, sniffed)
            room = 0
        else:
            if weight > room or len(group) == _MOST_FILES or not settled:
                group, room = [], size * settled
                pieces.append(Piece(partial(_read_files, group, named), job))
            group.append(file)
            room -= weight
        if not settled:
            if isinstance(first, InputError) or sniffed.summary.layout not in ("", "triples"):
                return None
            job = sniffed
    return pieces


def _sniff(read: Callable[[Job], Iterator[Any]], job: Job, size: int) -> tuple[Any, Job]:
    """The first thing that a reader gives, and what it had decided by then.

    An error is left for the real reading, which meets it in its turn.
    """
    sniffed = job.fork()
    sniffed.piece_size = size
    try:
        with closing(read(sniffed)) as items:  # type: ignore[type-var]
            return next(items, None), sniffed
    except InputError as error:
        return error, sniffed


def _parts(split: Split, sniffed: Job) -> list[Piece]:
    parts, split = split.parts, split._replace(parts=[])
    return [
        Piece(partial(split.read, read), sniffed, split, n == 0, n == len(parts) - 1, partition)
        for n, (read, partition) in enumerate(parts)
    ]


def _read_files(files: list[File], named: set[str], job: Job, cursor: Cursor) -> Iterator[Any]:
    for file in files:
        yield from read_file(file, named, job)


def _require_same(files: list[File]) -> None:
    for file in files:
        assert file.open is not None
        with file.open() as raw:
            if raw.seek(0, os.SEEK_END) < file.size:
                raise InputError(f"{file.name} is another file there")
