"""Bytes in any encoding and with any line ends, as blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bigrank.errors import InputError
from bigrank.ingest.job import Job
from bigrank.ingest.options import MAX_LINE

BLOCK = 2 * 2**20
# How far a block's end moves back to keep a quoted cell with line breaks in one piece.
LONGEST_QUOTE = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Lines(NamedTuple):
    """Whole lines in UTF-8, each ending in a line feed, and the number of the first."""

    data: bytes
    first: int


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("bigrank-cp1252", _as_windows_1252)


def encoding_of(head: bytes, name: str, job: Job) -> str:
    """The encoding that the user gave or that the first bytes show."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if job.options.encoding:
        return codecs.lookup(job.options.encoding).name
    head = head[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise InputError(
            f"{name} has NUL bytes: it is neither text nor in a format that bigrank reads"
        )
    return "utf-8"


def read_lines(
    pieces: Iterable[bytes], name: str, job: Job, number: int = 1, encoding: str | None = None
) -> Iterator[Lines]:
    """Cut a stream into blocks of lines. From the middle of a file, `number` is the first's."""
    rest = b""
    for piece in _line_feeds(_transcoded(iter(pieces), name, job, encoding)):
        data = rest + piece
        start = rest.rfind(b"\n") + 1
        stop = data.find(b"\n", len(rest))
        if (len(data) if stop < 0 else stop) - start > MAX_LINE:
            line = number + rest.count(b"\n")
            raise InputError(
                f"{name}, line {line}: longer than the limit of {MAX_LINE // 2**20} MiB"
            )
        end = _end_of_records(data)
        rest = data[end:]
        if end:
            yield Lines(_valid(data[:end], number, name, job), number)
            number += int(np.count_nonzero(np.frombuffer(data, np.uint8, end) == ord("\n")))
    # DOS programs end a file with Ctrl-Z.
    if rest := rest.rstrip(b"\x1a"):
        yield Lines(_valid(rest.removesuffix(b"\n") + b"\n", number, name, job), number)


def _transcoded(
    pieces: Iterator[bytes], name: str, job: Job, encoding: str | None
) -> Iterator[bytes]:
    piece = next(pieces, b"")
    encoding = encoding or encoding_of(piece, name, job)
    if encoding == "utf-8" and not job.options.encoding:
        yield piece
        yield from pieces
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        yield decoder.decode(piece).encode()
        yield from (decoder.decode(piece).encode() for piece in pieces)
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise InputError(f"{name} is not valid {encoding} ({error}); see --encoding") from None


def _line_feeds(pieces: Iterable[bytes]) -> Iterator[bytes]:
    after_return = False
    for piece in filter(None, pieces):
        ends_in_return = piece.endswith(b"\r")
        if after_return:
            piece = piece.removeprefix(b"\n")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        after_return = ends_in_return
        yield piece


def _end_of_records(data: bytes) -> int:
    """The end of the last line that is not inside quotes."""
    last = end = data.rfind(b"\n") + 1
    inside = b'"' in data and data.count(b'"', 0, end) % 2
    while inside:
        start = data.rfind(b"\n", 0, data.rfind(b'"', 0, end)) + 1
        if last - start > LONGEST_QUOTE:
            return last
        inside, end = not data.count(b'"', start, end) % 2, start
    return end


def _valid(data: bytes, number: int, name: str, job: Job) -> bytes:
    """Without byte-order marks, which joined files have in the middle, and in valid UTF-8."""
    if data.isascii():
        return data
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    try:
        data.decode()
    except UnicodeDecodeError as error:
        line = number + data.count(b"\n", 0, error.start)
        job.note(
            f"Bytes that are not UTF-8, first in {name}, line {line}, are read as Windows-1252 "
            "(--encoding).",
            "encoding",
        )
        # Western languages have accents here and there; other scripts have them in runs.
        if re.search("[\udc80-\udcff]{3}", data.decode(errors="surrogateescape")):
            job.warn(
                f"{name} is not UTF-8, and does not look like Windows-1252, so its ids may be "
                "garbled; give --encoding, such as cp1251, gbk, cp932 or cp949",
                "code page",
            )
        return data.decode(errors="bigrank-cp1252").encode()
    return data


def from_line(blocks: Iterable[Lines], first: int) -> Iterator[Lines]:
    """The blocks without the lines before line `first`."""
    for data, number in blocks:
        start = 0
        while number < first and start < len(data):
            start, number = data.index(b"\n", start) + 1, number + 1
        if start < len(data):
            yield Lines(data[start:], number)
