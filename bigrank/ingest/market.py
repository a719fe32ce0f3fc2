"""Matrix Market files. Ids are positions from 0, as `scipy.io.mmread` gives them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest.arrow import from_numpy, matches, to_numpy
from bigrank.ingest.batches import Batch, at_positions, quoted
from bigrank.ingest.delimited import read_chunks
from bigrank.ingest.header import Dialect
from bigrank.ingest.ids import as_integers
from bigrank.ingest.job import Job
from bigrank.ingest.sheets import Chunk, reject
from bigrank.ingest.text import Lines, from_line
from bigrank.ingest.values import Parsed, ValueParser

BANNER = re.compile(
    rb"\s*(?:[#%`][^\n]*\n\s*)*?[^\n%]{0,9}%+ *matrixmarket\W+(?:matrix|vector)", re.IGNORECASE
)
_WORDS = (
    ("matrix", "vector"),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "complex", "pattern"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


@dataclass
class _Header:
    vector: bool
    dense: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    count: int

    @property
    def index_cells(self) -> int:
        return 0 if self.dense else 1 if self.vector else 2

    @property
    def width(self) -> int:
        return self.index_cells + {"pattern": 0, "complex": 2}.get(self.field, 1)


def read_market(blocks: Iterator[Lines], name: str, job: Job) -> Iterator[Batch]:
    """The entries, with the other half of a symmetric, skew or Hermitian matrix mirrored."""
    header, body = _read_header(blocks, name)
    job.declare(name, *header.shape)
    labels = ["their positions", "their positions", f"the {header.field} entries"]
    job.begin(name, "Matrix Market", "triples", labels, (False, False))
    job.sums = True
    job.note("Matrix Market counts from 1 and bigrank from 0: the entry '1 1' is row 0, column 0.")
    if header.field == "pattern":
        job.note(f"{name} is a pattern: each of its entries has the value 1.", "pattern")
    if header.vector:
        job.note(f"{name} is a vector, and is read as one column.", "vector")
    numbers, seen, skipped = ValueParser(job, name), 0, job.summary.bad_lines
    dialect = Dialect(" ", header.width, header.width)
    for chunk in read_chunks(body, dialect, range(header.width), name, job):
        size = len(chunk.columns[0])
        if seen + size > header.count:
            extra = chunk.where(header.count - seen)
            raise InputError(f"{extra}: more than the {header.count:,} entries declared")
        if header.dense:
            rows, cols = _dense_positions(header, seen, size)
        else:
            rows, cols = _coordinates(header, chunk)
        seen += size
        before = job.summary.bad_lines
        yield _mirrored(header, *_checked(header, chunk, rows, cols, numbers, job))
        skipped += job.summary.bad_lines - before
    if seen + (0 if header.dense else job.summary.bad_lines - skipped) < header.count:
        raise InputError(f"{name} declares {header.count:,} entries but has only {seen:,}")
    if header.dense and header.symmetry == "skew-symmetric" and not job.implicit:
        diagonal = np.arange(header.shape[0])
        yield at_positions(diagonal, diagonal, np.zeros(len(diagonal)))


def _read_header(blocks: Iterator[Lines], name: str) -> tuple[_Header, Iterator[Lines]]:
    banner = None
    for block in blocks:
        for number, match in enumerate(re.finditer(rb"[^\n]*\n", block.data), block.first):
            line = match[0].decode().strip()
            if banner is None and BANNER.match(match[0]):
                banner = line[line.index("%") :]
            elif banner and line and not line.startswith("%"):
                header = _parse_header(banner, line, f"{name}, line {number}", name)
                return header, from_line(chain([block], blocks), number + 1)
    raise InputError(f"{name} ends before the line that gives the matrix's size")


def _parse_header(banner: str, size: str, where: str, name: str) -> _Header:
    words = [*banner.lower().lstrip("% ").split()[1:], "general"][:4]
    if len(words) < 4 or any(w not in known for w, known in zip(words, _WORDS, strict=True)):
        raise InputError(f"{name}: unknown kind of Matrix Market file {quoted(banner)}")
    vector, dense, field, symmetry = words[0] == "vector", words[1] == "array", *words[2:]
    needed = 3 - vector - dense
    if not re.fullmatch(rf"[0-9]{{1,40}}(\s+[0-9]{{1,40}}){{{needed - 1}}}", size):
        raise InputError(f"{where}: the size must be {needed} whole numbers, not {quoted(size)}")
    sizes = [int(part) for part in size.split()]
    rows, cols = sizes[0], 1 if vector else sizes[1]
    if symmetry != "general" and rows != cols:
        raise InputError(f"{where}: a {symmetry} matrix must be square, not {rows} x {cols}")
    if dense and field == "pattern":
        raise InputError(f"{name}: an array cannot be a pattern")
    half = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    count = sizes[-1] if not dense else rows * cols if symmetry == "general" else half
    return _Header(vector, dense, field, symmetry, (rows, cols), count)


def _dense_positions(header: _Header, first: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Values run down the columns, and through the lower triangle only if there is a symmetry."""
    numbers, side = np.arange(first, first + size), header.shape[0]
    if header.symmetry == "general":
        return numbers % side, numbers // side
    skew = int(header.symmetry == "skew-symmetric")
    # Every column holds an entry, so these entries lie in the first `first + size` columns.
    columns = np.arange(min(side, first + size))
    starts = columns * (side - skew) - columns * (columns - 1) // 2
    cols = np.searchsorted(starts, numbers, side="right") - 1
    return numbers - starts[cols] + cols + skew, cols


def _coordinates(header: _Header, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    rows = _indices(chunk.columns[0])
    return rows, np.zeros_like(rows) if header.vector else _indices(chunk.columns[1])


def _indices(cells: pa.Array) -> np.ndarray:
    """Counted from 0; -1 where a cell is no index."""
    if (integers := as_integers(cells)) is not None:
        return to_numpy(integers) - 1
    valid, indices = matches(cells, r"\d{1,18}"), np.full(len(cells), -1)
    indices[valid] = to_numpy(cells.filter(from_numpy(valid)).cast(pa.int64())) - 1
    return indices


def _checked(
    header: _Header,
    chunk: Chunk,
    rows: np.ndarray,
    cols: np.ndarray,
    numbers: ValueParser,
    job: Job,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cells = chunk.columns[header.index_cells :]
    parts = [numbers(column) for column in cells]
    nothing = np.zeros(len(rows), bool)
    values, empty, bad = parts[0] if parts else Parsed(np.ones(len(rows)), nothing, nothing)
    if len(parts) == 2:
        values = values.astype(np.complex128)
        values.imag = parts[1].values
        empty, bad = empty | parts[1].empty, bad | parts[1].bad
    height, width = header.shape
    outside = (rows < 0) | (rows >= height) | (cols < 0) | (cols >= width)

    def problem(i: int) -> str:
        if outside[i]:
            line = quoted(" ".join(str(column[i]) for column in chunk.columns))
            return f"{line} is not within rows 1 to {height} and columns 1 to {width}"
        return numbers.problem(cells[0 if parts[0].bad[i] else 1][i])

    reject(job, chunk, bad | outside, problem)
    job.summary.empty_values += int((empty & ~bad & ~outside).sum())
    keep = ~(empty | bad | outside)
    keep = job.among_cells(values, keep) if header.dense else keep
    return rows[keep], cols[keep], values[keep]


def _mirrored(header: _Header, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> Batch:
    if header.symmetry == "general":
        return at_positions(rows, cols, values)
    mirror = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}
    # Each mirror image follows its entry, so that "the last wins" keeps the symmetry.
    keep = np.column_stack([np.ones(len(rows), bool), rows != cols])
    pairs = ((rows, cols), (cols, rows), (values, mirror[header.symmetry](values)))
    return at_positions(*(np.column_stack(pair)[keep] for pair in pairs))
