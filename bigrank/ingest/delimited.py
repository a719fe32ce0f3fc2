"""Delimited text as a sheet.

Each block of lines goes to Arrow's parser if it is regular. A block with ragged lines or stray
quotes is split line by line, which also gives the line numbers for messages.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest.ahead import map_ahead
from bigrank.ingest.arrow import from_text, text_buffers
from bigrank.ingest.batches import counted, quoted
from bigrank.ingest.cells import is_number, unflagged
from bigrank.ingest.dialect import (
    DELIMITERS,
    Record,
    find_delimiter,
    format_name,
    split_records,
)
from bigrank.ingest.header import Dialect, find_dialect, is_comment, is_header_line
from bigrank.ingest.job import Job
from bigrank.ingest.numbered import COMPARED
from bigrank.ingest.options import MAX_COLUMNS, MAX_LINE
from bigrank.ingest.regular import parse_regular
from bigrank.ingest.sheets import SAMPLE_ROWS, Chunk, Sheet, sample_size
from bigrank.ingest.text import Lines, from_line

_SAMPLE_BYTES = 2**16
_SLOW_RECORDS = 2**15
_METADATA_LINES = 100


def delimited_sheet(
    blocks: Iterator[Lines], name: str, job: Job, delimiter: str | None = None
) -> Sheet:
    """Detect the dialect of a text, and return its cells."""
    blocks = from_line(blocks, job.options.skip_lines + 1)
    head, text, first = _peek(blocks)
    delimiter = delimiter or job.options.delimiter
    if hint := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        delimiter, text, first = delimiter or hint[1], text[hint.end() :], first + 1
    _check_width(text, delimiter, name)
    delimiter = delimiter or find_delimiter(text, job.one_column, job.implicit)
    records = list(split_records(text, first, delimiter))
    dialect = find_dialect(records, delimiter, name, job)
    if dialect is None:
        return Sheet(name, format_name(delimiter), 0, None, [], lambda _: iter(()), True)
    body = [r for r in records if r.line >= dialect.start and _is_data(r, dialect, job)]
    fitting = [r.cells[: dialect.width] for r in body if _fits(r, dialect) and any(r.cells)]
    if job.options.strip_flags:
        fitting = [list(map(unflagged, cells)) for cells in fitting]
    _refuse_later_header(body, name, job)
    misfits = [r for r in body if not _fits(r, dialect) and any(r.cells)]
    if misfits and (not job.options.skip_bad_lines or not fitting):
        # Before a broken line can confuse the choice of layout.
        job.reject(_misfit(misfits[0], dialect, name), len(misfits))
    parse = partial(_parse_body, dialect, name)
    chunks = partial(parse, chain(head, blocks), job)
    return Sheet(
        name,
        format_name(delimiter),
        dialect.width,
        dialect.header,
        fitting[: sample_size(dialect.width)],
        chunks,
        untyped=True,
        delimiter=delimiter,
        numbers=chunks,
        parse=parse,
    )


def _parse_body(
    dialect: Dialect,
    name: str,
    blocks: Iterable[Lines],
    job: Job,
    columns: Sequence[int],
    types: Sequence[pa.DataType] = (),
) -> Iterator[Chunk]:
    return read_chunks(from_line(blocks, dialect.start), dialect, columns, name, job, types)


def _refuse_later_header(body: list[Record], name: str, job: Job) -> None:
    """Skipping a header as a bad line would leave the metadata above it to be read as data."""
    cells = [record.cells for record in body]
    for n, record in enumerate(body[: min(_METADATA_LINES, len(body) - 2)]):
        # A line that repeats one marker for gaps is no header.
        if (
            n
            and len(set(record.cells[1:COMPARED])) > 1
            and is_header_line(cells[n], cells[n + 1 :], job)
        ):
            doubt = (
                f"{name}, line {record.line}: {quoted(record.text)} looks like a header. If the "
                f"lines above it are not data, give --skip-lines {record.line - 1}; if it starts "
                "another table, put each in a file of its own"
            )
            if not job.options.skip_bad_lines and not any(map(is_number, cells[n])):
                raise InputError(doubt)
            job.warn(doubt, "later header")


def _peek(blocks: Iterator[Lines]) -> tuple[list[Lines], str, int]:
    """Enough of the start for a sample: the blocks taken, its text, and its first line's number."""
    head: list[Lines] = []
    lines: list[bytes] = []
    size = found = 0
    for block in blocks:
        if not found and size > _SAMPLE_BYTES * 16 and not lines[-1].startswith(b"!"):
            head, lines, size = [], [], 0
        head.append(block)
        for match in re.finditer(rb"[^\n]*\n", block.data):
            lines.append(line := match[0])
            size += len(line)
            # Metadata that starts with ! has a cell for each column, and so may be very long.
            remark = line.startswith((b"# ", b"%", b"##")) or (line[:1] == b"!" and size < MAX_LINE)
            found += bool(line.strip(b" \t,;\n")) and not remark
            if found > SAMPLE_ROWS or (
                found > 5 and size > _SAMPLE_BYTES * (16 if found < 50 else 1)
            ):
                # End with a whole record, unless a stray quote never closes.
                text = b"".join(lines)
                stop = match.end()
                odd = text.count(b'"') % 2
                while odd and stop < min(len(block.data), match.end() + _SAMPLE_BYTES):
                    start, stop = stop, block.data.index(b"\n", stop) + 1
                    odd ^= block.data.count(b'"', start, stop) % 2
                return head, (text + block.data[match.end() : stop]).decode(), head[0].first
    return head, b"".join(lines).decode(), head[0].first if head else 1


def _check_width(text: str, delimiter: str | None, name: str) -> None:
    for line in text.split("\n") if len(text) > MAX_COLUMNS else ():
        most = max(line.count(mark) for mark in ([delimiter] if delimiter else DELIMITERS[:-1]))
        if delimiter == " " or not most:
            most = len(line.split(None, MAX_COLUMNS)) - 1
        if most >= MAX_COLUMNS:
            raise InputError(f"{name} has more columns than the limit of {MAX_COLUMNS:,}")


def _is_data(record: Record, dialect: Dialect, job: Job) -> bool:
    if dialect.header_record and record.cells == dialect.header_record.cells:
        # A header of numbers may as well be a row of data.
        return all(map(is_number, record.cells))
    if not any(record.cells):
        return len(record.cells) >= dialect.width and _keeps_empty_rows(dialect, job)
    if dialect.mark and record.cells[0].startswith(dialect.mark) and not any(record.cells[1:]):
        return False
    return not is_comment(record, dialect.full_width, dialect.counts, job.options.comments)


def _keeps_empty_rows(dialect: Dialect, job: Job) -> bool:
    """Whether a line of bare separators may be a row of a table."""
    return dialect.width > 1 and job.summary.layout != "triples"


def _fits(record: Record, dialect: Dialect) -> bool:
    return len(record.cells) >= dialect.width and not any(record.cells[dialect.width :])


def _misfit(record: Record, dialect: Dialect, name: str) -> str:
    found = counted(len(record.cells), "cell")
    return (
        f"{name}, line {record.line}: {found} instead of {dialect.width} in {quoted(record.text)}"
    )


def read_chunks(
    blocks: Iterable[Lines],
    dialect: Dialect,
    columns: Sequence[int],
    name: str,
    job: Job,
    types: Sequence[pa.DataType] = (),
) -> Iterator[Chunk]:
    """The given columns of the blocks, as string arrays, or as `types` where a block allows."""
    parse = partial(_parse_quickly, dialect=dialect, columns=columns, types=types, job=job)
    for block, cells in map_ahead(parse, blocks):
        if cells is None:
            yield from _parse_irregular(block, dialect, columns, name, job)
        elif len(cells[0]):

            def where(i: int, block: Lines = block) -> str:
                records = split_records(block.data.decode(), block.first, dialect.delimiter)
                return f"{name}, line {next(islice(records, i, None)).line}"

            yield Chunk(cells, where)


def _parse_quickly(
    block: Lines, dialect: Dialect, columns: Sequence[int], types: Sequence[pa.DataType], job: Job
) -> tuple[Lines, Sequence[pa.Array] | None]:
    """The block, perhaps with its comments blanked, and its columns if it is regular."""
    data = _without_remarks(block.data, dialect, job)
    wanted = [*columns, *range(dialect.width, dialect.full_width)]
    cells = (
        parse_regular(data, dialect.delimiter, dialect.full_width, wanted, types) if data else None
    )
    if not data or not cells or any(_lengths(spare).any() for spare in cells[len(columns) :]):
        return block, None
    is_text = cells[0].type == pa.string()
    if is_text and not _keeps_empty_rows(dialect, job) and not _lengths(cells[0]).all():
        return block, None
    return Lines(data, block.first), cells[: len(columns)]


def _lengths(cells: pa.Array) -> np.ndarray:
    return np.diff(text_buffers(cells)[0])


def _without_remarks(data: bytes, dialect: Dialect, job: Job) -> bytes | None:
    """Blank the comments and repeated headers. None if that takes a reading line by line."""
    starts = _comment_starts(data, job) + _header_starts(data, dialect)
    if dialect.mark:
        marked = re.finditer(b"\n" + re.escape(dialect.mark.encode()), b"\n" + data)
        starts += [match.start() for match in marked]
    pieces, done = [], 0
    for start in sorted(set(starts)):
        stop = data.index(b"\n", start)
        (record,) = split_records(data[start : stop + 1].decode(), 0, dialect.delimiter)
        if _is_data(record, dialect, job):
            if record.is_marked:
                return None
            continue
        pieces.append(data[done:start])
        done = stop
        # After an odd number of quotes, the line may be part of a quoted cell.
        if pieces[-1].count(b'"') % 2:
            return None
    return b"".join([*pieces, data[done:]]) if pieces else data


def _comment_starts(data: bytes, job: Job) -> list[int]:
    if job.options.comments is False or not any(mark in data for mark in (b"#", b"%", b"`")):
        return []
    return [match.start() for match in re.finditer(rb"\n *(?:[#%]|```)", b"\n" + data)]


def _header_starts(data: bytes, dialect: Dialect) -> list[int]:
    """The lines that may repeat the header."""
    header = dialect.header_record
    labels = [re.escape(cell.encode()) for cell in header.cells[:9] if cell][:3] if header else []
    letters = re.findall(rb"[a-zA-Z]", b"".join(labels))[:9]
    # One letter is found far sooner than a pattern, and a file of numbers has none.
    if not labels or not all(letter in data for letter in letters):
        return []
    matched = re.finditer(rb"\W+?".join(labels), data)
    return [data.rfind(b"\n", 0, match.start()) + 1 for match in matched]


def _parse_irregular(
    block: Lines, dialect: Dialect, columns: Sequence[int], name: str, job: Job
) -> Iterator[Chunk]:
    kept: list[Record] = []
    most = max(1, 4 * _SLOW_RECORDS // dialect.width)
    for record in split_records(block.data.decode(), block.first, dialect.delimiter):
        if not _is_data(record, dialect, job):
            continue
        fits = _fits(record, dialect)
        # The lines before a bad one go first, so that the first error is the one reported.
        if kept and (len(kept) >= most or not (fits or job.summary.bad_lines)):
            yield _chunk(kept, columns, name)
            kept = []
        if not fits:
            job.reject(_misfit(record, dialect, name))
            continue
        if job.options.comments is None and record.is_marked and record.cells[0].lower() != "#n/a":
            job.warn(
                f"{name}, line {record.line}: {quoted(record.text)} is read as data, like any "
                "line of that form; --comments skips them, and --no-comments confirms this",
                "marked data",
            )
        kept.append(record)
    if kept:
        yield _chunk(kept, columns, name)


def _chunk(records: list[Record], columns: Sequence[int], name: str) -> Chunk:
    cells = [from_text([record.cells[column] for record in records]) for column in columns]
    return Chunk(cells, lambda i: f"{name}, line {records[i].line}")
