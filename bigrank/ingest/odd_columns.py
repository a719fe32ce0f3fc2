"""Columns of a table that hold numbers but no measurements: codes, times, and row totals."""

import re

import numpy as np

from bigrank.ingest import names
from bigrank.ingest.cells import are_codes, are_times, is_fraction
from bigrank.ingest.job import Job
from bigrank.ingest.margins import NAMED, ROUNDING
from bigrank.ingest.sheets import SAMPLE_ROWS, Sheet, end_columns


def code_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    """The few columns of a table that seem to hold codes or times rather than amounts."""
    ends, found = end_columns(columns), []
    for column in ends:
        cells = sheet.cells(column)
        named = sheet.header and names.is_code(sheet.header[column])
        if (named and not any(map(is_fraction, cells))) or are_codes(cells) or are_times(cells):
            found.append(column)
    return found if 2 * len(found) <= len(ends) else []


def derived_columns(values: np.ndarray, observed: np.ndarray) -> dict[int, str]:
    """Which of a table's first and last columns is the sum, mean or count of its row's values."""
    seen = observed[:SAMPLE_ROWS]
    numbers, found = np.where(seen, values[:SAMPLE_ROWS].real, 0.0), {}
    for end in (0, seen.shape[1] - 1) if seen.shape[1] > 3 else ():
        own, count = numbers[:, end], seen.sum(axis=1) - 1
        # In a row with gaps, only a number that was worked out from the table ignores them.
        gapped = seen[:, end] & (count < seen.shape[1] - 1) & (count > 1)
        rows = seen[:, end] & (count > 1)
        if rows.sum() < 5 or not gapped.any() or own[rows].min() == own[rows].max():
            continue
        with np.errstate(all="ignore"):
            total = numbers.sum(axis=1) - own
            # Rounding explains a small error, but not one that rivals the spread within a row.
            spread = np.median(abs(numbers - (total / count)[:, None])[seen & rows[:, None]])
            allowed = np.minimum(ROUNDING * abs(own), 0.05 * spread)
            for what, statistic in (("count", count), ("sum", total), ("mean", total / count)):
                equal = abs(own - statistic) <= allowed
                if equal[gapped].mean() > 0.5 and equal[rows].mean() >= 0.9:
                    found[end] = what
    return found


def doubt_columns(
    sheet: Sheet, job: Job, columns: list[int], values: np.ndarray, observed: np.ndarray
) -> None:
    """Warn of columns of codes, and of a first or last column that sums up the others."""
    if codes := code_columns(sheet, columns):
        job.warn(
            f"{sheet.name}: codes or times seem to be read as values, in "
            f"{', '.join(map(sheet.label, codes[:5]))}; --row-column takes a column for the names "
            "of the rows, and --skip-columns leaves out the first ones",
            "codes",
        )
    found = derived_columns(values, observed)
    for end in (0, len(columns) - 1) if sheet.header else ():
        if re.fullmatch(NAMED, (sheet.header or [])[columns[end]]):
            found.setdefault(end, "sum or mean")
    for end, what in found.items():
        skip = not end and not job.summary.named[0]
        job.warn(
            f"{sheet.name}: {sheet.label(columns[end])} is read as data, but seems to be the "
            f"{what} of the other values in its row; "
            + (f"--skip-columns {columns[0] + 1} leaves it out" if skip else "remove it if it is"),
            "derived column",
        )
