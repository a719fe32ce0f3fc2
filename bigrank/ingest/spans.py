"""Cuts a large text file into spans of whole records, each of which a task reads on its own."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import IO, Any

from bigrank.ingest import files
from bigrank.ingest.batches import Cursor
from bigrank.ingest.files import File, Stream, failures
from bigrank.ingest.job import Job
from bigrank.ingest.options import MAX_LINE
from bigrank.ingest.sheets import Chunk, Part
from bigrank.ingest.text import LONGEST_QUOTE, Lines, encoding_of, read_lines

# In these, the bytes of a line feed and of a quote are never part of another character.
_SPLITTABLE = re.compile(r"utf-8|ascii|iso8859-\d+|cp125\d")


def text_parts(
    stream: Stream, parse: Any, delimiter: str | None, job: Job, size: int
) -> list[Part] | None:
    """Spans of about `size` bytes. The first has all that was read to make the sheet."""
    file, encoding = stream.file, encoding_of(stream.head, stream.name, job)
    if file is None or not _SPLITTABLE.fullmatch(encoding) or b"\n" not in stream.head:
        return None
    edges = [0, *range(max(size, stream.consumed), file.size - size // 8, size), None]
    return [
        Part(partial(_read_span, _Span(file, start or 0, stop, encoding, delimiter), parse))
        for start, stop in pairwise(edges)
    ]


@dataclass(frozen=True)
class _Span:
    """From the first record boundary after `start` to the first after `stop`."""

    file: File
    start: int
    stop: int | None
    encoding: str
    # None where no cell can hold a line break, as in JSON Lines.
    delimiter: str | None

    def pieces(self, raw: IO[bytes]) -> Iterator[bytes]:
        stop = self.file.size if self.stop is None else boundary(raw, self.stop, self.delimiter)
        at = raw.seek(self.start and boundary(raw, self.start, self.delimiter))
        while at < stop:
            if not (piece := raw.read(min(files.BLOCK, stop - at))):
                raise EOFError("it has become shorter while it was being read")
            at += len(piece)
            yield piece


def _read_span(
    span: _Span, parse: Any, job: Job, cursor: Cursor, columns: Sequence[int], types: Any = ()
) -> Iterator[Chunk]:
    def blocks(raw: IO[bytes]) -> Iterator[Lines]:
        last = Lines(b"", cursor.line)
        for last in read_lines(span.pieces(raw), span.file.name, job, last.first, span.encoding):  # noqa: B020
            yield last
        cursor.line = last.first + last.data.count(b"\n")

    assert span.file.open is not None
    with failures(span.file.name), span.file.open() as raw:
        yield from parse(blocks(raw), job, columns, types)


def boundary(raw: IO[bytes], offset: int, delimiter: str | None) -> int:
    """The start of a record that lies after `offset`, by the bytes from there on alone.

    Two tasks ask for each boundary, and so agree on it without having read what comes before.
    """
    raw.seek(offset)
    text = raw.read(2 * LONGEST_QUOTE)
    at = 0 if delimiter is None else _outside_quotes(text, delimiter)
    while (end := text.find(b"\n", at)) < 0:
        # The task whose span has a line beyond the limit says so.
        if len(text) > MAX_LINE + 2 * LONGEST_QUOTE or not (more := raw.read(len(text) or 1)):
            return offset + len(text)
        text += more
    return offset + end + 1


def _outside_quotes(text: bytes, delimiter: str) -> int:
    """A position from which the next line break ends a record.

    An odd run of quotes that follows an ordinary character cannot open a cell, and one that an
    ordinary character follows cannot close one. After the first such run, quotes can be counted.
    """
    if text.find(b'"', 0, LONGEST_QUOTE) < 0:
        return 0
    plain = rb'[^"\s' + re.escape(delimiter.encode()) + rb"]"
    odd = rb'"(?:"")*+(?!")'
    telling = re.compile(rb'(?<=%s)(?P<closes>%s)|(?<=[^"])%s(?=%s)' % (plain, odd, odd, plain))
    if (found := telling.search(text, 0, LONGEST_QUOTE)) is None:
        return 0
    at, inside = found.end(), found["closes"] is None
    while (end := text.find(b"\n", at)) >= 0:
        if not (inside := inside ^ bool(text.count(b'"', at, end) % 2)):
            return end
        at = end + 1
    # The quote was a stray one.
    return found.end()
