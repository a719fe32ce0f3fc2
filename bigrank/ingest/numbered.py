"""Whether a line of numbers names the columns below it: years, doses, item ids or positions."""

from itertools import pairwise, takewhile

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.batches import quoted
from bigrank.ingest.cells import (
    are_distinct,
    are_times,
    as_floats,
    ascend,
    is_fraction,
    is_integer,
    is_missing,
    is_number,
    is_numeric,
    is_word,
)
from bigrank.ingest.job import Job

# Enough columns to tell a header from data.
COMPARED = 50


def is_counter(first: list[str], body: list[list[str]], name: str, job: Job) -> bool:
    """The header 0,1,2 that pandas gives unnamed columns. It may also be an entry."""
    labels = first[1:] if not first[0] else first
    if len(labels) < 2 or labels != [str(n) for n in range(len(labels))]:
        return False
    if len(first) > 4 or not first[0]:
        return True
    columns = list(zip(*body, strict=False))
    if any(not any(map(is_integer, column)) and any(column) for column in columns):
        return True
    # As an entry, its ids would be like the others, which then count from 0 or 1.
    lowest = [min(as_floats(column), default=0) for column in columns[:2]]
    header = len(body) > 9 and (lowest[0] > 0 or lowest[1] > 1 or any(map(are_times, columns)))
    if len(first) > 2 or header:
        job.warn(
            f"{name}: the first line, {quoted(','.join(first))}, is taken for "
            f"{'the names that pandas gives to columns' if header else 'data'}, but could be "
            f"{'data' if header else 'the names of the columns'}; give --header or --no-header",
            "counter",
        )
    return header


def names_years(line: list[str], body: list[list[str]], least: int = 3) -> bool:
    """Whether a line's numbers are evenly spaced years or are dates, unlike those below them."""
    at = [j for j, cell in enumerate(line[:COMPARED]) if is_number(cell)]
    cells = [line[j] for j in at]
    if are_times(cells) and are_distinct(cells) and _is_monotonic(as_floats(cells)):
        below = ([row[j] for j in at if j < len(row)] for row in body)
        return "19" <= min(cells) < "21" and not any(map(are_times, below))
    years = sorted(set(as_floats(cells)))
    # Below another line of names, each year comes several times.
    if (
        len(years) < (2 if len(cells) > 3 else least)
        or not all(map(is_integer, cells))
        or not _are_even(years)
    ):
        return False
    if not 1800 <= years[0] < years[-1] <= 2100 or years[1] - years[0] > (25 if years[2:] else 10):
        return False
    others = as_floats(row[j] for row in body for j in at if j < len(row))
    return 2 * sum(1800 <= number <= 2100 for number in others) < len(others)


def is_numbered_header(first: list[str], body: list[list[str]], name: str, job: Job) -> bool:
    """Whether numbers in the first line name a table's columns: years, doses or item ids."""
    table = job.options.layout == "table"
    if is_counter(first, body, name, job) or names_years(first, body, 2 if table else 3):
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
    leading = [cells[0] for cells in body]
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
    numbers = as_floats(labels[:COMPARED])
    rows = [as_floats(c for c in cells[1:COMPARED] if c not in markers) for cells in body]
    values = [value for row in rows for value in row]
    if not values or len(numbers) < 2:
        return False
    whole = all(map(is_integer, labels))
    if whole and min(numbers) > 10 * max(map(abs, values)) > 0:
        return True
    # Whole numbers above fractions are rarely data, in whatever order.
    fractions = sum(not value.is_integer() for value in values) / len(values)
    if (
        whole
        and len(body) > 4
        and len(numbers) > 3
        and fractions > 0.8
        and not _is_monotonic(numbers)
    ):
        raise _header_or_data(first, name)
    long_rows = [row for row in rows if len(row) > 2]
    if not _is_monotonic(numbers) or (len(numbers) < 3 and min(numbers) <= 2 * max(values)):
        return False
    if whole and fractions >= 0.5:
        return True
    # A rising line is no surprise among rising lines, nor among many short ones.
    usual = 5 * sum(map(_is_monotonic, long_rows)) > len(long_rows) or not long_rows
    outside = min(numbers) > max(values) or max(numbers) > 10 * max(map(abs, values))
    # Even steps and years are, unless other lines have them too.
    even = len(numbers) > 3 and _are_even(numbers) and not any(map(_is_linear, body))
    even = even and round(numbers[0] / (numbers[1] - numbers[0]), 6).is_integer()
    years = _are_years(labels) or _are_years(labels[::-1])
    years = years and 5 * sum(1500 <= value <= 2200 for value in values) < len(values)
    if outside or even or years or (len(numbers) > 4 and not usual):
        raise _header_or_data(first, name)
    return False


def _header_or_data(first: list[str], name: str) -> InputError:
    return InputError(
        f"{name}: the first line, {quoted(' '.join(first))}, could be the names of the "
        "columns or data; give --header or --no-header"
    )


def _are_years(cells: list[str]) -> bool:
    return len(cells) > 2 and ascend(cells) and int(cells[0]) >= 1500 and int(cells[-1]) <= 2100


def _is_monotonic(numbers: list[float]) -> bool:
    return numbers in (sorted(set(numbers)), sorted(set(numbers), reverse=True))


def _are_even(numbers: list[float]) -> bool:
    return len({round(b - a, 9) for a, b in pairwise(numbers)}) == 1


def _is_linear(cells: list[str]) -> bool:
    """Whether a line rises or falls in even steps, across its gaps."""
    points = [(j, x) for j, cell in enumerate(cells[1:COMPARED]) for x in as_floats([cell])]
    slopes = {round((y - x) / (k - j), 9) for (j, x), (k, y) in pairwise(points)}
    return len(points) > 3 and len(slopes) == 1 and slopes != {0}
