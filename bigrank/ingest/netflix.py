"""The Netflix Prize layout: a `movie:` line, then that movie's `user,rating,date` lines."""

import re
from collections.abc import Iterator
from itertools import chain

from bigrank.errors import InputError
from bigrank.ingest.batches import Batch
from bigrank.ingest.delimited import read_chunks
from bigrank.ingest.header import Dialect
from bigrank.ingest.interactions import entry_columns
from bigrank.ingest.job import Job
from bigrank.ingest.records import read_triples
from bigrank.ingest.sheets import Sheet
from bigrank.ingest.text import Lines
from bigrank.ingest.triples import IMPLICIT

START = re.compile(rb"\s*(?:[#%][^\n]*\n\s*)*[0-9]+ *:[ ,]*\n")
_MOVIE = re.compile(rb"\n *([0-9]+) *:[ ,]*(?=\n)")


def read_netflix(blocks: Iterator[Lines], name: str, job: Job) -> Iterator[Batch]:
    """Users are the rows and movies the columns."""
    lines = _with_movies(blocks)
    first = next((block for block in lines if re.search(rb"(?m)^[^#%\n]", block.data)), None)
    if first is None:
        return
    sample = re.findall(r"(?m)^[^#%\n].*", first.data[:4096].decode(errors="ignore"))[:20]
    width = max(line.count(",") for line in sample) + 1
    dated = any(re.fullmatch(r"[^,]*,\s*\d{4}-\d\d-\d\d\s*,[^,]*", line) for line in sample)
    if job.needs_values and (width < 3 or dated):
        raise InputError(f"{name} is in the Netflix Prize layout, but has no ratings. {IMPLICIT}")
    header = [*["user", *["rating"] * (not dated), "date", *[""] * width][: width - 1], "movie"]
    dialect = Dialect(",", width, width)
    sheet = Sheet(
        name,
        "Netflix Prize text",
        width,
        header,
        [],
        lambda columns: read_chunks(chain([first], lines), dialect, columns, name, job),
        untyped=True,
    )
    yield from read_triples(sheet, job, entry_columns(sheet, job))


def _with_movies(blocks: Iterator[Lines]) -> Iterator[Lines]:
    """Append its movie to each line, and blank the movies' own lines to keep the numbering."""
    movie = b""
    for data, first in blocks:
        parts, pieces = _MOVIE.split(b"\n" + data[:-1] + b"\n"), []
        parts[-1] = parts[-1][:-1]
        for n in range(0, len(parts), 2):
            movie = parts[n - 1] if n else movie
            # Each part is empty, or a line feed and then lines without the last line feed.
            lines = (parts[n] + b"\n")[1:] if parts[n] else b""
            if b"\n\n" in lines or b" \n" in lines or lines.startswith(b"\n") or not movie:
                lines = re.sub(rb"(?m)(?<=\S) *$", b"," + movie, lines)
            else:
                lines = lines.replace(b"\n", b"," + movie + b"\n")
            pieces.append(lines)
        yield Lines(b"\n".join(pieces), first)
