"""Delimited text as a sheet.

Each block of lines goes to Arrow's parser if it is regular. A block with comments, ragged lines
or stray quotes is split line by line, which also gives the line numbers for messages.
"""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.csv as csv

from bigrank.errors import InputError
from bigrank.readers.arrow import from_bytes, from_text, joined, matches, text_buffers
from bigrank.readers.batches import Job, counted, quoted
from bigrank.readers.dialect import (
    BLANKS,
    DELIMITERS,
    Record,
    find_delimiter,
    format_name,
    split_records,
)
from bigrank.readers.header import Dialect, find_dialect, is_comment
from bigrank.readers.options import MAX_COLUMNS
from bigrank.readers.sheets import SAMPLE_ROWS, Chunk, Sheet, sample_size
from bigrank.readers.text import Lines, from_line

_SAMPLE_BYTES = 2**16
_SLOW_RECORDS = 2**15
_STAND_IN = "\x1f"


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
    delimiter = delimiter or find_delimiter(text, job.one_column)
    records = list(split_records(text, first, delimiter))
    dialect = find_dialect(records, delimiter, name, job)
    if dialect is None:
        return Sheet(name, format_name(delimiter), 0, None, [], lambda _: iter(()), True)
    body = [r for r in records if r.line >= dialect.start and _is_data(r, dialect, job)]
    fitting = [r.cells[: dialect.width] for r in body if _fits(r, dialect) and any(r.cells)]
    if not job.options.skip_bad_lines or not fitting:
        # Before a broken line can confuse the choice of layout.
        for record in body:
            if not _fits(record, dialect) and any(record.cells):
                job.reject(_misfit(record, dialect, name))
    rest = from_line(chain(head, blocks), dialect.start)
    return Sheet(
        name,
        format_name(delimiter),
        dialect.width,
        dialect.header,
        fitting[: sample_size(dialect.width)],
        lambda columns: read_chunks(rest, dialect, columns, name, job),
        untyped=True,
        delimiter=delimiter,
    )


def _peek(blocks: Iterator[Lines]) -> tuple[list[Lines], str, int]:
    """Enough of the start for a sample: the blocks taken, its text, and its first line's number."""
    head: list[Lines] = []
    lines: list[bytes] = []
    size = found = 0
    for block in blocks:
        if not found and size > _SAMPLE_BYTES * 16:
            head, lines, size = [], [], 0
        head.append(block)
        for match in re.finditer(rb"[^\n]*\n", block.data):
            lines.append(line := match[0])
            size += len(line)
            found += bool(line.strip(b" \t,;\n")) and not line.startswith((b"# ", b"%", b"##"))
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
        return all(re.fullmatch(r"[\d.]+", cell) for cell in record.cells)
    if not any(record.cells):
        return dialect.width > 1 and len(record.cells) >= dialect.width and not _is_pairs(job)
    return not is_comment(record, dialect.full_width, dialect.counts, job.options.comments)


def _is_pairs(job: Job) -> bool:
    """Whether a line of bare separators says nothing, rather than being an empty row."""
    return job.summary.layout == "triples"


def _fits(record: Record, dialect: Dialect) -> bool:
    return len(record.cells) >= dialect.width and not any(record.cells[dialect.width :])


def _misfit(record: Record, dialect: Dialect, name: str) -> str:
    found = counted(len(record.cells), "cell")
    return (
        f"{name}, line {record.line}: {found} instead of {dialect.width} in {quoted(record.text)}"
    )


def read_chunks(
    blocks: Iterable[Lines], dialect: Dialect, columns: Sequence[int], name: str, job: Job
) -> Iterator[Chunk]:
    """The given columns of the blocks, as string arrays."""
    for block, cells in _ahead(lambda data: _parse_regular(data, dialect, columns, job), blocks):
        if cells is None:
            yield from _parse_irregular(block, dialect, columns, name, job)
        elif len(cells[0]):

            def where(i: int, block: Lines = block) -> str:
                records = split_records(block.data.decode(), block.first, dialect.delimiter)
                return f"{name}, line {next(islice(records, i, None)).line}"

            yield Chunk(cells, where)


def _ahead(parse: Callable[[bytes], Any], blocks: Iterable[Lines]) -> Iterator[tuple[Lines, Any]]:
    """Parse the next block on a second thread, while the caller works on this one."""
    with ThreadPoolExecutor(1) as pool:
        pending: deque[tuple[Lines, Future[Any]]] = deque()
        for block in blocks:
            pending.append((block, pool.submit(parse, block.data)))
            if len(pending) > 1:
                block, future = pending.popleft()
                yield block, future.result()
        yield from ((block, future.result()) for block, future in pending)


def _parse_regular(
    data: bytes, dialect: Dialect, columns: Sequence[int], job: Job
) -> list[pa.Array] | None:
    """Arrow's reading of a block, or None unless it is sure to equal the line by line reading."""
    if _has_marks(data, dialect, job) or (single := _single_byte(data, dialect.delimiter)) is None:
        return None
    data, delimiter = single
    has_quotes = b'"' in data
    if has_quotes and not _is_well_quoted(data, delimiter):
        return None
    spare = range(dialect.width, dialect.full_width)
    wanted = [str(column) for column in (*columns, *spare)]
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                column_names=[str(column) for column in range(dialect.full_width)],
                block_size=len(data) + 1,
                use_threads=False,
            ),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
            csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    cells = [joined(column) for column in table.columns]
    if any(blank.encode() in data for blank in " \t" if blank != delimiter) or (
        not data.isascii() or (has_quotes and delimiter in BLANKS)
    ):
        import pyarrow.compute as pc

        cells = [pc.utf8_trim(column, BLANKS) for column in cells]
    if any(not matches(column, "").all() for column in cells[len(columns) :]):
        return None
    if (_is_pairs(job) or dialect.width == 1) and _has_empty_record(cells):
        return None
    return cells[: len(columns)]


def _has_empty_record(cells: list[pa.Array]) -> bool:
    bounds, _ = text_buffers(cells[0])
    return bool((bounds[1:] == bounds[:-1]).any())


def _has_marks(data: bytes, dialect: Dialect, job: Job) -> bool:
    """Whether a block may have comments or a repeated header."""
    marks = job.options.comments is not False and any(mark in data for mark in (b"#", b"%", b"`"))
    if marks and matches(from_bytes([data]), r"(?s:(?:.*\n)? *[#%`].*)")[0]:
        return True
    if dialect.header_record is None:
        return False
    label = max(dialect.header_record.cells, key=lambda cell: (not cell.isdigit(), len(cell)))
    if label.isdigit() or '"' in label:
        return dialect.header_record.text.encode() + b"\n" in data
    # One letter is found far sooner than a word, and a file of numbers has none.
    letters = [c.encode() for c in label if c.isalpha()]
    if not all(letter in data for letter in letters[:3]):
        return False
    return label.encode() in data if len(label) > 12 else _has_header(data, dialect.header_record)


def _has_header(data: bytes, header: Record) -> bool:
    between = rb'[\s",;|:]{1,9}'
    pattern = between.join(re.escape(cell.encode()) for cell in header.cells[:3] if cell)
    return header.text.encode() in data or re.search(pattern, data) is not None


def _single_byte(data: bytes, delimiter: str) -> tuple[bytes, str] | None:
    """The block with a delimiter that Arrow takes."""
    if delimiter == " ":
        irregular = b"  " in data or b"\t" in data or b" \n" in data or b"\n " in data
        if not irregular and not data.startswith(b" "):
            return data, delimiter
        if b'"' in data:
            return None
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"  ", b" ")
        if b"\n \n" in data or data.startswith(b" \n"):
            return None
        return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" "), delimiter
    if len(delimiter.encode()) == 1:
        return data, delimiter
    if b'"' in data or _STAND_IN.encode() in data:
        return None
    return data.replace(delimiter.encode(), _STAND_IN.encode()), _STAND_IN


def _is_well_quoted(data: bytes, delimiter: str) -> bool:
    ends = rf"\x{ord(delimiter):02x}\n"
    return bool(matches(from_bytes([data]), rf'(?:(?:"(?:[^"]|"")*"|[^"{ends}]*)[{ends}])*')[0])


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
