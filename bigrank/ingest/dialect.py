"""How a text file separates its cells, and the careful, slow way to split its lines."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from bigrank.ingest.cells import is_missing, is_number

# " " stands for any run of spaces and tabs.
DELIMITERS = ("\t", "::", ";", "|", ",", " ")
_NAMES = {"\t": "tab", ";": "semicolon", "|": "pipe", ",": "comma", " ": "space"}
# A delimiter that texts do not have.
UNIT_SEPARATOR = "\x1f"
BLANKS = " \t\xa0"
_RUN = re.compile(r"[ \t]+")


class Record(NamedTuple):
    """A line's number, its text, and its cells without quotes or surrounding spaces."""

    line: int
    text: str
    cells: list[str]

    @property
    def is_marked(self) -> bool:
        """Whether it starts as a comment does."""
        return self.text.lstrip(" ").startswith(("#", "%", "```"))


def format_name(delimiter: str) -> str:
    return f"{_NAMES.get(delimiter, repr(delimiter))}-separated text"


@lru_cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """One cell and what ends it. A quote that does not wrap a whole cell is part of its text."""
    pad = " *+" if delimiter == "\t" else r"[ \t]*+"
    mark = r"[ \t]++(?!\n)" if delimiter == " " else re.escape(delimiter)
    end = rf"(?:(?P<more>{pad if delimiter != ' ' else ''}{mark})|{pad}\n)"
    doubled, escaped = r'"(?P<doubled>(?:[^"]++|"")*+)"', r'"(?P<escaped>(?:[^"\\\n]++|\\.)*+)"'
    bare = r"[^ \t\n]*+" if delimiter == " " else rf"(?:(?!{mark})[^\n])*+"
    return re.compile(rf"{pad}(?:{doubled}|{escaped}|(?P<bare>{bare})){end}")


def _split_quoted(text: str, start: int, delimiter: str) -> tuple[list[str], int]:
    cells, pattern = [], _cell_pattern(delimiter)
    while match := pattern.match(text, start):
        if match["doubled"] is not None:
            cells.append(match["doubled"].replace('""', '"'))
        elif match["escaped"] is not None:
            cells.append(match["escaped"].replace('\\"', '"'))
        else:
            cells.append(match["bare"])
        start = match.end()
        if match["more"] is None:
            break
    return cells, start


def split_records(text: str, first: int, delimiter: str) -> Iterator[Record]:
    """The records of whole lines, without the empty lines. Comments are still among them."""
    start, number = 0, first
    while start < len(text):
        stop = text.index("\n", start) + 1
        line = text[start : stop - 1]
        if '"' not in line:
            cells = _RUN.split(line.strip(" \t")) if delimiter == " " else line.split(delimiter)
        elif line.startswith(("#", "%")):
            cells, _ = _split_quoted(line + "\n", 0, delimiter)
        else:
            cells, stop = _split_quoted(text, start, delimiter)
            line = text[start : stop - 1]
        if line:
            yield Record(number, line, [cell.strip(BLANKS) for cell in cells])
        start, number = stop, number + 1 + line.count("\n")


def find_delimiter(text: str, one_column: bool = False, pairs: bool = False) -> str:
    """The delimiter that cuts the first lines most evenly, and into numbers.

    With `pairs`, a line needs no number, so the spaces in a title or a date separate nothing.
    """
    present = [delimiter for delimiter in DELIMITERS if delimiter in text]
    if one_column:
        lines = re.findall(r"(?m)^[^#%\n].*", text)
        present = [d for d in present if 2 * sum(d in line for line in lines) > len(lines)]
        if " " in present and not re.search(r"(?m)^ *[\d.]+ +[\d.]+( .*)?$", text):
            present.remove(" ")
        if not present:
            return UNIT_SEPARATOR
    if pairs and any(_cuts_words(text, d) for d in present if d != " "):
        present = [delimiter for delimiter in present if delimiter != " "]
    if len(present) < 2:
        return present[0] if present else ","
    scores = {delimiter: _score(text, delimiter) for delimiter in present}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    return best if scores[best][0] else ","


def _cuts_words(text: str, delimiter: str) -> bool:
    """Whether it cuts every line alike, and mostly before letters, as no decimal comma does."""
    records = islice(split_records(text, 1, delimiter), 60)
    lines = [record.cells for record in records if any(record.cells) and not record.is_marked]
    worded = sum(any(map(str.isalpha, "".join(cells[1:9]))) for cells in lines)
    return len(set(map(len, lines))) == 1 and 2 * worded > len(lines)


def _score(text: str, delimiter: str) -> tuple[int, ...]:
    every = [r for r in islice(split_records(text, 1, delimiter), 400) if any(r.cells)]
    records = [r.cells for r in every if not r.is_marked][:60] or [r.cells for r in every]
    widths = Counter(len(cells) for cells in records if len(cells) > 1)
    if not widths:
        return (0,)
    width, count = max(widths.items(), key=lambda item: (item[1], item[0]))
    fitting = [cells[:50] for cells in records if len(cells) == width]
    numeric = sum(any(is_number(c) or is_missing(c) for c in cells) for cells in fitting)
    split = sum(len(cells) > 1 for cells in records)
    # Spaces also stand inside cells and around other delimiters, so they must cut cleanly.
    if delimiter == " " and any(c in DELIMITERS or c[-1:] in (",", ";") for c in fitting[-1]):
        return (0,)
    even = 2 if split >= 0.6 * len(records) or count > 2 else 1
    return even, int(2 * numeric >= count), width > 2, count == len(records)
