"""Finds where a text file's data starts, how wide it is, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress, takewhile

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.batches import Job, counted, quoted
from bigrank.ingest.cells import (
    are_distinct,
    as_floats,
    ascend,
    is_fraction,
    is_integer,
    is_missing,
    is_number,
    is_numeric,
    is_word,
)
from bigrank.ingest.dialect import Record, split_records

_LONGEST_PREAMBLE = 40
# Enough columns to tell a header from data.
_COMPARED = 50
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
    filled = [r for r in records if any(r.cells)]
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
    start = header.line + header.text.count("\n") + 1
    full_width = max(full_width, len(labels))
    return Dialect(delimiter, len(labels), full_width, start, labels, header, counts)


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
            if names.roles_named(record.cells[:_COMPARED]) >= 2 and len(record.cells) >= width - 1:
                if not any(map(is_number, record.cells)):
                    return n, True
            elif n >= at and any(map(is_number, record.cells)):
                break
        body = [r.cells for r in lines[at + 1 :] if len(r.cells) >= width - 1]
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
    shown = first[:_COMPARED]
    if len(first) == 1:
        return names.is_label(first[0]) and is_word(first[0])
    listed = job.one_column and not any(map(is_number, shown)) and is_word(first[0])
    if listed and names.is_label(first[0]) and all(cells[0] != first[0] for cells in body):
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
        return _is_counter(first, body)
    return _is_numbered_header(first, body, name, job)


def _is_bad_data(first: list[str], over_numbers: list[str], body: list[list[str]]) -> bool:
    """Whether a line of words is data with a bad value: its ids come again, or it is garbled."""
    if len(over_numbers) == 1 < len(first) - 1 and re.fullmatch(_GARBLED, over_numbers[0]):
        return True
    others = [cells for cells in body if cells != first and len(cells) > 1]
    return any(cells[j] == first[j] != "" for cells in others for j in (0, 1))


def _is_counter(first: list[str], body: list[list[str]]) -> bool:
    """The header 0,1,2 that pandas gives unnamed columns, where it cannot be an entry."""
    labels = first[1:] if not first[0] else first
    if len(labels) < 2 or labels != [str(n) for n in range(len(labels))]:
        return False
    if len(first) > 4 or not first[0]:
        return True
    columns = zip(*body, strict=False)
    return any(not any(map(is_integer, column)) and any(column) for column in columns)


def _is_numbered_header(first: list[str], body: list[list[str]], name: str, job: Job) -> bool:
    """Whether numbers in the first line name a table's columns: years, doses or item ids."""
    if _is_counter(first, body):
        return True
    words = len(list(takewhile(is_word, first)))
    if 1 < words < len(first) - 2 and is_number(first[words]):
        # Several columns of names, as in "Country Name,Country Code,1960,1961,1962".
        labels = [cell for cell in first[words:] if cell]
        rising = sum(ascend(cells[words : words + len(labels)]) for cells in body)
        if (_are_years(labels) or (len(labels) > 6 and ascend(labels))) and 2 * rising < len(body):
            return True
    corner, *labels = first
    while labels and not labels[-1] and not any(any(c[len(labels) :]) for c in body):
        labels.pop()
    if len(labels) < 2 or not are_distinct(labels) or any(map(is_missing, labels)):
        return False
    leading, table = [cells[0] for cells in body], job.options.layout == "table"
    named = len(set(leading)) > 0.9 * len(leading) and not any(map(is_fraction, leading))
    named = named and "" not in leading
    if named and names.is_label(corner) and not names.is_label(leading[0]):
        return True
    if not table and not (named and is_word(corner) and len(labels) > 2):
        return False
    if named and is_word(corner) and is_numeric(leading):
        return table or len(labels) > 3
    if not all(map(is_number, labels)):
        return named and is_word(corner) and is_word(labels[-1]) and len(labels) < 4
    return _stands_out(first, labels, body, name, job)


def _stands_out(
    first: list[str], labels: list[str], body: list[list[str]], name: str, job: Job
) -> bool:
    """Whether a line of numbers is of another kind than the lines below it."""
    markers = job.options.markers
    numbers = as_floats(labels[:_COMPARED])
    rows = [as_floats(c for c in cells[1:_COMPARED] if c not in markers) for cells in body]
    values = [value for row in rows for value in row]
    if not values or len(numbers) < 2:
        return False
    whole = all(map(is_integer, labels))
    if whole and min(numbers) > 10 * max(map(abs, values)) > 0:
        return True
    long_rows = [row for row in rows if len(row) > 2]
    if not _is_monotonic(numbers) or (len(numbers) < 3 and min(numbers) <= 2 * max(values)):
        return False
    if whole and 2 * sum(not value.is_integer() for value in values) >= len(values):
        return True
    # A rising line is no surprise among rising lines, nor among many short ones.
    usual = 5 * sum(map(_is_monotonic, long_rows)) > len(long_rows) or not long_rows
    outside = min(numbers) > max(values) or max(numbers) > 10 * max(map(abs, values))
    if outside or (len(numbers) > 4 and not usual):
        raise InputError(
            f"{name}: the first line, {quoted(' '.join(first))}, could be the names of the "
            "columns or data; give --header or --no-header"
        )
    return False


def _are_years(cells: list[str]) -> bool:
    return len(cells) > 2 and ascend(cells) and int(cells[0]) >= 1500 and int(cells[-1]) <= 2200


def _is_monotonic(numbers: list[float]) -> bool:
    return numbers in (sorted(set(numbers)), sorted(set(numbers), reverse=True))
