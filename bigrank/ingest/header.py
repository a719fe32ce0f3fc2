"""Finds where a text file's data starts, how wide it is, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress, takewhile

from bigrank.ingest import names
from bigrank.ingest.batches import counted, quoted
from bigrank.ingest.cells import (
    BOOLEANS,
    are_distinct,
    ascend,
    is_fraction,
    is_missing,
    is_number,
    is_numeric,
    is_word,
    unflagged,
)
from bigrank.ingest.dialect import Record, split_records
from bigrank.ingest.job import Job
from bigrank.ingest.numbered import COMPARED, is_counter, is_numbered_header, names_years

_LONGEST_PREAMBLE = 40
_NO_YEAR = re.compile(r"(?!(?:18|19|20|21)\d\d(?:\d{4,10})?$)-?\d[\d.,]*")
_GARBLED = r"#.*[!?]|.*\d[.,]\d.*|\W*\d.*"


@dataclass
class Dialect:
    """The form of one delimited file."""

    delimiter: str
    # The number of cells that matter, and the number that lines have with trailing separators.
    width: int
    full_width: int
    # The number of the first line after the header.
    start: int = 1
    header: list[str] | None = None
    # The header as it stands in the file, where joined files repeat it.
    header_record: Record | None = None
    # Whether the first column holds integers, so that "#7" is a line commented out.
    counts: bool = True
    # What the lines of metadata above the header start with, such as "!".
    mark: str | None = None


def is_comment(record: Record, width: int, counts: bool, comments: bool | None) -> bool:
    """A marked line is a comment, unless it has the form of data with an id such as #tag."""
    if not record.is_marked or comments is not None:
        return bool(comments) and record.is_marked
    first, *rest = record.cells
    if first.lower() == "#n/a":
        return False
    name = first.lstrip("#%")
    if len(record.cells) != width or name[:1] in ("", " ") or (counts and is_number(name)):
        return True
    return not any(map(is_number, rest)) if width > 2 else " " in record.text


def find_dialect(records: list[Record], delimiter: str, name: str, job: Job) -> Dialect | None:
    """The dialect that the first records show, or None if they are all comments."""
    options = job.options
    mark, filled = _below_metadata([r for r in records if any(r.cells)], name, job)
    unmarked = [r for r in filled if not r.is_marked]
    full_width = _usual_width(unmarked if len(unmarked) > 1 else filled)
    counts = len(unmarked) > 1 and is_numeric([r.cells[0] for r in unmarked[1:]])
    lines = [r for r in filled if not is_comment(r, full_width, counts, options.comments)]
    if not lines:
        return None
    at, found = _find_header(lines, full_width, name, job)
    if at:
        job.note(
            f"Skipped {counted(at, 'line')} above the data of {name}: {quoted(lines[0].text)}.",
            "title",
        )
    header = lines[at] if found else _commented_header(filled, lines[at], delimiter, job)
    body = [r.cells for r in lines[at + found :]]
    if header is None:
        # Without a header, a line of bare separators is an empty row of a table.
        start = lines[at].line if at else records[0].line
        full_width = _usual_width(lines[at:])
        trailing = _has_trailing_separators(body, full_width, job)
        return Dialect(delimiter, full_width - trailing, full_width, start, counts=counts)
    labels = _fit_header(header, body, full_width, delimiter)
    last = _last_header_line(header, lines[at + found :], name, job)
    start = last.line + last.text.count("\n") + 1
    full_width = max(full_width, len(labels))
    return Dialect(delimiter, len(labels), full_width, start, labels, header, counts, mark)


def _below_metadata(lines: list[Record], name: str, job: Job) -> tuple[str | None, list[Record]]:
    """If the first lines all start with one sign, and a header follows: that sign, and the rest."""
    sign = re.match(r"[#%!;*^$@]|//|--", lines[0].cells[0]) if lines else None
    if sign is None or job.options.header is False or job.options.comments is False:
        return None, lines
    count = len(list(takewhile(lambda line: line.cells[0].startswith(sign[0]), lines)))
    rest = lines[count:]
    if not rest or not is_header_line(rest[0].cells, [line.cells for line in rest[1:]], job, 1):
        return None, lines
    if count == 1 and len(lines[0].cells) == len(rest[0].cells):
        return None, lines
    if not lines[0].is_marked:
        job.note(
            f"Skipped the lines of {name} that start with {sign[0]}, above its header.", "title"
        )
    return sign[0], rest


def is_header_line(cells: list[str], body: list[list[str]], job: Job, least: int = 2) -> bool:
    """Whether a line has at least so many words, or else years, where those below have numbers."""
    # Most lines are ruled out at a glance.
    if 4 * sum(map(bool, map(_NO_YEAR.fullmatch, cells[:COMPARED]))) >= len(cells[:COMPARED]):
        return False
    markers, body = job.options.markers, [line for line in body if len(line) >= len(cells)]
    words = numbers = 0
    for j, cell in enumerate(map(unflagged, cells[:COMPARED])):
        if not is_missing(cell, markers):
            below = [unflagged(line[j]) for line in body[:COMPARED]]
            if any(map(is_number, below)) and is_numeric(below, markers):
                measured = re.fullmatch(r"\W?\d[\d.,]*\W*[a-z]{0,3}", cell) is not None
                numbers += measured or is_number(cell)
                words += not measured and not is_number(cell)
    return (words >= least and words > 3 * numbers) or names_years(cells, body)


def _last_header_line(header: Record, body: list[Record], name: str, job: Job) -> Record:
    """Lines of units, of questions or of a second level of names may follow the header."""
    last, cells = header, [line.cells for line in body]
    for n, line in enumerate(body[:_LONGEST_PREAMBLE]):
        # pandas writes the name of the index on a line of its own.
        alone = not any(line.cells[1:]) and (
            n > 0 or line.cells[0] == header.cells[0] or names.is_label(line.cells[0])
        )
        alone = alone and not job.one_column and is_word(line.cells[0]) and len(line.cells) > 2
        if line.cells == header.cells or not (
            alone or is_header_line(line.cells, cells[n + 1 :], job)
        ):
            break
        last = line
        job.warn(
            f"{name}, line {line.line}: {quoted(line.text)} is left out, as more of the header",
            "header lines",
        )
        if alone:
            break
    return last


def _usual_width(records: list[Record]) -> int:
    widths = Counter(len(record.cells) for record in records)
    return max(widths, key=lambda width: (width > 1, widths[width], width), default=1)


def _has_trailing_separators(body: list[list[str]], width: int, job: Job) -> bool:
    if width < 3 or any(any(cells[width - 1 :]) for cells in body):
        return False
    # In a sparse table, the last column may have its first value far down.
    filled = sum(sum(map(bool, cells)) for cells in body)
    return job.options.layout != "table" or 2 * filled > len(body) * (width - 1)


def _fit_header(header: Record, body: list[list[str]], width: int, delimiter: str) -> list[str]:
    labels = list(header.cells)
    if len(labels) == width - 1 and any(any(cells[width - 1 :]) for cells in body):
        # R's write.table gives the row names no heading.
        first = [cells[0] for cells in body]
        like_r = ascend(first) and (header.text.startswith('"') or delimiter in " \t")
        if are_distinct(first) and (like_r or names.roles_named(labels) < 2):
            return ["", *labels]
    while len(labels) > 1 and not labels[-1] and not any(any(c[len(labels) - 1 :]) for c in body):
        labels.pop()
    return labels


def _commented_header(
    records: list[Record], first: Record, delimiter: str, job: Job
) -> Record | None:
    """A header behind a comment mark, as numpy.savetxt writes it."""
    if job.options.header is False:
        return None
    for comment in reversed([r for r in records if r.line < first.line and r.is_marked]):
        text = comment.text.lstrip(" ").lstrip("#%").lstrip(" ")
        for record in split_records(text + "\n", comment.line, delimiter):
            labels = record.cells
            if len(labels) != len(first.cells) or any(map(is_number, labels)):
                continue
            of_table = delimiter != " " and len(labels) > 3 and ", " not in text
            if names.roles_named(labels) >= 2 or (of_table and comment.line == first.line - 1):
                return record._replace(line=first.line - 1)
    return None


def _find_header(lines: list[Record], width: int, name: str, job: Job) -> tuple[int, bool]:
    """The index of the first record that is no title, and whether it is a header."""
    options = job.options
    top = lines[:_LONGEST_PREAMBLE]
    at = 0
    # A list of ids with trailing separators is as sparse as a title throughout.
    bare = job.one_column and not any(any(record.cells[1:]) for record in lines)
    while not bare and at < len(top) - 1 and _is_title(top[at].cells, width):
        at += 1
    if options.header is not False:
        for n, record in enumerate(top):
            if names.roles_named(record.cells[:COMPARED]) >= 2 and len(record.cells) >= width - 1:
                if not any(map(is_number, record.cells)):
                    return n, True
            elif n >= at and any(map(is_number, record.cells)):
                break
        body = [r.cells for r in lines[at + 1 :] if len(r.cells) >= width - 1]
        body = [[*map(unflagged, cells[:COMPARED]), *cells[COMPARED:]] for cells in body]
        if options.header or _is_header(top[at].cells, body, name, job):
            return at, True
        # A header with several unnamed columns is as sparse as a title.
        sparse = at and len(top[0].cells) == width and sum(map(bool, top[0].cells)) > 1
        if sparse and _is_header(top[0].cells, [r.cells for r in lines[1:]], name, job):
            return 0, True
    # Above data without a header, only prose is a title: anything else may be a broken line.
    prose = 0
    while prose < at and _is_prose(top[prose], lines[-1], job):
        prose += 1
    return prose, False


def _is_title(cells: list[str], width: int) -> bool:
    filled = sum(map(bool, cells))
    sparse = filled < width - 1 or filled == 1 < width or len(cells) > width + 1
    detail = cells[0].endswith(":") or len(cells) == 2 < width
    return (sparse or detail) and is_word(cells[0])


def _is_prose(record: Record, data: Record, job: Job) -> bool:
    words = re.findall(r"[^\W\d]+", record.text)
    alone = sum(map(bool, record.cells)) == 1 and len(words) > 1
    alone = alone and (len(record.cells) == 1 or job.options.layout != "table")
    return alone or (is_number(data.cells[0]) and not any(map(is_number, record.cells)))


def _is_header(first: list[str], body: list[list[str]], name: str, job: Job) -> bool:
    options = job.options
    markers = options.markers
    shown = first[:COMPARED]
    if len(first) == 1:
        above_numbers = (
            bool(body) and not job.one_column and is_numeric([c[0] for c in body], markers)
        )
        return is_word(first[0], markers) and (names.is_label(first[0]) or above_numbers)
    listed = job.one_column and not any(map(is_number, shown)) and is_word(first[0])
    if listed and names.is_label(first[0]) and all(cells[0] != first[0] for cells in body):
        return True
    if job.implicit and _heads_interactions(shown, body):
        return True
    if not body:
        return len(first) > 2 and all(is_word(cell, markers) for cell in shown[1:])
    shift = int(len(body[-1]) == len(first) + 1 and bool(body[-1][-1]))
    below = [[c[j + shift] for c in body if j + shift < len(c)] for j in range(len(shown))]
    numeric = [
        is_numeric(c, markers) or (len(first) > 6 and any(map(is_fraction, c))) for c in below
    ]
    over_numbers = list(compress(shown, numeric))
    words = sum(is_word(cell, markers) for cell in over_numbers)
    numbers = sum(map(is_number, shown))
    if words and (not numbers or (len(first) > 4 and words >= numbers)):
        return not _is_bad_data(first, over_numbers, body)
    if options.layout == "triples" or options.col_column is not None:
        return is_counter(first, body, name, job)
    return is_numbered_header(first, body, name, job)


def _heads_interactions(first: list[str], body: list[list[str]]) -> bool:
    """Interactions may have no column of numbers, above which a header would stand out."""
    below = list(zip(*body, strict=False))[: len(first)]
    if any(map(is_number, first)) or any(map(tuple.__contains__, below, first)):
        return False
    if first[0] and (names.is_label(first[0]) or names.is_code(first[0]) or first[0] == "source"):
        return True
    digit = re.compile(r"\d").search
    coded = len(body) > 4 and any(all(map(digit, column)) for column in below)
    answers = any({cell.lower() for cell in column} <= {*BOOLEANS} for column in below)
    plain = not any(digit(cell) or is_missing(cell) for cell in first[1:]) and not digit(first[0])
    return (coded and plain) or (answers and not {*map(str.lower, first)} & {*BOOLEANS})


def _is_bad_data(first: list[str], over_numbers: list[str], body: list[list[str]]) -> bool:
    """Whether a line of words is data with a bad value: its ids come again, or it is garbled."""
    if len(over_numbers) == 1 < len(first) - 1 and re.fullmatch(_GARBLED, over_numbers[0]):
        return True
    others = [cells for cells in body if len(cells) > 1 and any(map(is_number, cells))]
    return any(cells[j] == first[j] != "" for cells in others for j in (0, 1))
