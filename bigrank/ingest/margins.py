"""Lines that describe the data instead of being data: totals, means, counts, notes.

There are two kinds of evidence: a name such as "Total", and numbers that equal those of the other
lines. A line with both is left out. With one it stays, unless bad lines are skipped.
"""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from bigrank.ingest.arrow import matches, text_buffers
from bigrank.ingest.batches import quoted
from bigrank.ingest.cells import is_word
from bigrank.ingest.job import Job
from bigrank.ingest.sheets import Chunk, Sheet

_SUMMARY = (
    "(?:grand |sub-?)?totals?|sum|average|avg|mean|median|std|st(?:andard|d)?[. ]*dev(?:iation)?"
    "|summe|gesamt|insgesamt|mittelwert|totale|totaal|totaux|somme|moyenne|suma|promedio|итого"
    "|всего|合計|合计|总计|平均"
)
# These may as well be the names of people or things.
_HINTS = r"all|overall|n|count|min|max|minimum|maximum|sd|se|var|\d\d%|.*\btotal\b.*|all .*"
NAMED, _HINTED = f"(?i:{_SUMMARY})[.:]?", f"(?i:{_SUMMARY}|{_HINTS})[.:]?"
_AVERAGED = f"(?i:{_SUMMARY}|all|overall|n|count)[.:]?"
_NOTE = r"(?i)[*†(©\[].*|.*:( .*)?|(sources?|notes?|quelle|exported|generated)\b.*|(\S+ ){5}.*"
# How many lines at each end, and how many columns, are looked at.
_END, _COMPARED = 12, 16
ROUNDING = 0.005


class Margins:
    """Finds such lines in one source, a chunk at a time."""

    def __init__(self, sheet: Sheet, job: Job) -> None:
        self._job = job
        self._may_be_header = sheet.untyped and not sheet.header and job.options.header is None
        self.rows = 0
        # For each compared column, the sums of the powers 0, 1 and 2: of all data, and since
        # the last subtotal.
        self._sums = np.zeros((2, 3, 1))

    def among_triples(
        self,
        chunk: Chunk,
        rows: pa.Array,
        cols: pa.Array,
        dropped: np.ndarray,
        is_last: Callable[[], bool],
    ) -> np.ndarray:
        """Which lines to leave out. Where the source is cut into chunks makes no difference."""
        suspect = np.zeros(len(dropped), bool)
        for ids in (rows, cols):
            if ids.type == pa.string():
                suspect |= self._odd_ends(ids, ~dropped, is_last)
        return self._judged(chunk, rows, np.zeros_like(suspect), suspect)

    def in_table(
        self, chunk: Chunk, labels: pa.Array | None, values: np.ndarray, observed: np.ndarray
    ) -> np.ndarray:
        """Which rows to leave out."""
        filled = np.asarray(observed.any(axis=1))
        named = hinted = averaged = np.zeros(len(filled), bool)
        if labels is not None and labels.type == pa.string():
            named = self._odd_ends(labels, filled)
            hinted = named | (filled & matches(labels, f"|{_HINTED}"))
            averaged = hinted & matches(labels, _AVERAGED) if hinted.any() else hinted
        derived = self._derived(values, observed, hinted, averaged, np.flatnonzero(filled))
        # One line that adds up vouches for its neighbours, such as "SD" below "Mean".
        certain = (derived & hinted) | (named & (derived & named).any())
        suspect = named | derived
        if self._may_be_header and not self.rows and len(values):
            suspect[0] |= _holds_sizes(values[0], observed)
        return self._judged(chunk, labels, certain, suspect)

    def _odd_ends(
        self, labels: pa.Array, filled: np.ndarray, is_last: Callable[[], bool] = lambda: True
    ) -> np.ndarray:
        """Lines at either end that are named as summaries, or by words among numbered names."""
        lines, found = np.flatnonzero(filled), np.zeros(len(filled), bool)
        for top, end in enumerate((lines[::-1][:_END], lines[: 0 if self.rows else _END])):
            texts = [labels[int(i)].as_py() for i in end]
            run = _leading(texts, _HINTED)
            if len(set(run)) < 2 and not _leading(run, NAMED):
                run = _leading(texts, r"[^\W\d]\D*")
                rest = texts[len(run) :]
                if not run or len(rest) < 5 or not all(map(is_word, run)):
                    continue
                # Among "sample 1" and "sample 2", a word is only odd where a header would be.
                if not re.fullmatch(
                    r".*\d.*" if top and self._may_be_header else r"\d[\d\W]*", rest[0]
                ):
                    continue
                form = r"\d+".join(map(_literal, re.split(r"[0-9]+", rest[0])))
                if (filled & ~matches(labels, form)).sum() > len(run) + 2:
                    continue
            if not top and not is_last():
                continue
            # An id that comes again is data.
            found[end[: len(run)]] |= len(set(run)) == len(run) < len(texts)
        return found

    def _derived(
        self,
        values: np.ndarray,
        observed: np.ndarray,
        hinted: np.ndarray,
        averaged: np.ndarray,
        filled: np.ndarray,
    ) -> np.ndarray:
        """The rows that add up others. Besides the `hinted` ones, only the ends are tried.

        Those that are `averaged` may also be the mean or the count of others.
        """
        every = slice(None, None, -(-values.shape[1] // _COMPARED))
        seen = observed[:, every]
        numbers = np.where(seen, values[:, every].real, 0.0)
        found, top = np.zeros(len(values), bool), 0

        def sums(rows: slice | np.ndarray) -> np.ndarray:
            part = numbers[rows]
            return np.stack([seen[rows].sum(0), part.sum(0), np.einsum("ij,ij->j", part, part)])

        def summarises(i: int, others: np.ndarray) -> bool:
            count, total, squares = others
            usable, mean = seen[i] & (count >= (2 if hinted[i] else 4)), total / count
            # Where a column hardly varies, any line is close to its mean.
            near = np.minimum(ROUNDING * abs(mean), 0.1 * np.sqrt(squares / count - mean**2))
            statistics = [(total, ROUNDING * abs(total)), (mean, near), (count, 1e-9)]
            for statistic, error in statistics[: 3 if averaged[i] else 1]:
                equal = usable & (abs(numbers[i] - statistic) < error)
                if equal.sum() >= max(2, 0.6 * usable.sum()):
                    return True
            return False

        with np.errstate(all="ignore"):
            if not self.rows and len(filled):
                first = filled[0]
                rest = sums(~hinted & (np.arange(len(values)) > first))
                found[first] = summarises(first, rest)
                top = first + found[first]
            for i in sorted({*np.flatnonzero(hinted)[:1000], *filled[-1:]}):
                if i < top:
                    continue
                self._sums = self._sums + sums(slice(top, i))
                found[i] = any(summarises(i, others) for others in self._sums)
                self._sums[1] *= not found[i]
                top = i + found[i]
            self._sums = self._sums + sums(slice(top, None))
        return found

    def _judged(
        self, chunk: Chunk, labels: pa.Array | None, certain: np.ndarray, suspect: np.ndarray
    ) -> np.ndarray:
        job, aside = self._job, certain | (suspect & self._job.options.skip_bad_lines)
        for lines, verdict in (
            (aside, "is left out, as it sums up or describes the other lines"),
            (
                suspect & ~aside,
                "is read as data, but seems to sum up or describe the other lines; "
                "--skip-bad-lines leaves out such lines",
            ),
        ):
            if lines.any():
                first, more = int(lines.argmax()), int(lines.sum()) - 1
                label = "" if labels is None else labels[first].as_py()
                top = self._may_be_header and not self.rows and not first and not aside[0]
                job.warn(
                    f"{chunk.where(first)}: {quoted(label) if label else 'the line'}"
                    + f" (like {more:,} more)" * (more > 0)
                    + f" {verdict}"
                    + ", and --header makes it the names of the columns" * top,
                    verdict,
                )
        self.rows += len(aside)
        return aside


def _literal(text: str) -> str:
    return "".join(rf"\x{{{ord(character):x}}}" for character in text)


def _leading(texts: list[str], pattern: str) -> list[str]:
    """The first texts, as long as they match."""
    stop = next((n for n, text in enumerate(texts) if not re.fullmatch(pattern, text)), None)
    return texts[:stop]


def _holds_sizes(first: np.ndarray, observed: np.ndarray) -> bool:
    """Whether the first line is just the numbers of rows and columns, padded by a spreadsheet."""
    width, count = len(first), int(observed[0].sum())
    alone = count < min(3, width - 1) and observed[0, :count].all() and observed[1:].mean() > 0.5
    return bool(alone and width in first[:count])


def blank_lines(chunk: Chunk, observed: np.ndarray) -> np.ndarray:
    """The lines of a text that are nothing but separators."""
    blank = ~np.asarray(observed.any(axis=1))
    for cells in chunk.columns if blank.any() else ():
        blank &= np.diff(text_buffers(cells)[0]) == 0
    return blank


def are_spacing(lines: int, entries: int, shape: tuple[int, int]) -> bool:
    """Whether so many blank lines are hardly rows of gaps, in a table with so many entries."""
    rows, cols = shape
    return rows > 0 and (1 - min(entries / (rows * cols), 0.95)) ** (cols * lines) < 1e-4


def closing_notes(labels: pa.Array, observed: np.ndarray) -> np.ndarray:
    """Lines below a table's last value that are notes, or that follow a blank line or a note."""
    found = np.zeros(len(observed), bool)
    filled = np.flatnonzero(observed.any(axis=1))
    start = int(filled[-1]) + 1 if len(filled) else 0
    if labels.type == pa.string() and start < len(found):
        found[start:] = np.logical_or.accumulate(matches(labels[start:], f"|{_NOTE}"))
    return found
