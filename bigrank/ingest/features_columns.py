"""One column of features as it streams past, kept as numbers or as codes of its tags."""

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bigrank.errors import InputError
from bigrank.ingest import names
from bigrank.ingest.arrow import flags, from_numpy, from_text, matches, plain, to_numpy
from bigrank.ingest.batches import counted, quoted
from bigrank.ingest.cells import BOOLEANS, MISSING, is_number
from bigrank.ingest.job import Job
from bigrank.ingest.sheets import Chunk
from bigrank.ingest.values import Parsed, ValueParser
from bigrank.store import coding
from bigrank.store.spelling import spelled

# A column of text holds numbers if this share of its cells do, and names if this share differ.
_MOST = 0.9
# The cells that show whether a column holds numbers, and after how many names are let go.
_SAMPLE, _ENOUGH = 1000, 2**17
_DATE = r" *(\d{4})[-/.](\d\d?)[-/.](\d\d?)([ T].*)?"
_YEAR_LAST = r"(\d\d?[-/. ](\d\d?|\pL+\.?)|\pL+\.? \d\d?,?)[-/. ]\d{4}([ T].*)?"
_NAMES = "a different value on nearly every line"


class Tags(NamedTuple):
    """Line `lines[k]` has the tag `codes[k]`, once. A category is a line's only tag."""

    lines: np.ndarray
    codes: np.ndarray


class FeatureColumn:
    """Gathers a column. Its first cells that are not gaps decide what it holds.

    `left_out` says why it is of no use, once that is known.
    """

    def __init__(self, name: str, label: str, parser: ValueParser, job: Job) -> None:
        self.label, self._parser, self._job = label, parser, job
        self.left_out: str | None = None
        self._is_code = names.is_code(name)
        self._numeric: bool | None = None
        self._dated = False
        self._numbers: list[np.ndarray] = []
        self._tags: list[Tags] = []
        # The distinct tags of each of those, and of all.
        self._names: list[pa.Array] = []
        self._distinct: Any = from_text([])
        self._lines = self._leading_gaps = self._count = self._bad = 0
        self._first_bad = ""

    def add(self, cells: Any, chunk: Chunk) -> None:
        """Take the column's `cells` in the next chunk."""
        if self.left_out is None:
            self._add(cells, chunk)
        self._lines += len(cells)

    def _add(self, cells: Any, chunk: Chunk) -> None:
        if isinstance(cells, np.ndarray) or not _is_readable(cells.type):
            self.left_out = f"values of type {getattr(cells, 'type', None) or cells.dtype}"
            return
        categorical = pa.types.is_dictionary(cells.type) or _is_list(cells.type)
        cells = plain(cells)
        if self._numeric is None:
            if (gaps := _gaps(cells)).all():
                self._leading_gaps += len(cells)
                return
            self._numeric = False
            if not (categorical or self._is_code):
                sample = cells.filter(from_numpy(~gaps))[:_SAMPLE]
                if sample.type == pa.string() and matches(sample, _YEAR_LAST).mean() >= _MOST:
                    self.left_out = "dates that do not have the year first, as 2020-01-31 does"
                    return
                self._dated = _are_times(sample)
                self._numeric = self._dated or _are_numbers(sample)
        if self._numeric:
            self._add_numbers(cells, chunk)
        else:
            self._add_tags(cells)

    def _add_numbers(self, cells: pa.Array, chunk: Chunk) -> None:
        values, empty, bad = _parse_times(cells) if self._dated else self._parser(cells)
        if (infinite := bad & np.isinf(values)).any():
            at = int(infinite.argmax())
            raise InputError(
                f"{chunk.where(at)}: in {self.label}, {self._parser.problem(cells[at])}; "
                "leave the cell empty if it is not known"
            )
        if bad.any() and not self._bad:
            at = int(bad.argmax())
            self._first_bad = f"{quoted(cells[at])} in {chunk.where(at)}"
        self._bad += int(bad.sum())
        self._numbers.append(np.where(empty | bad, np.nan, values))

    def _add_tags(self, cells: pa.Array) -> None:
        lists = cells if _is_list(cells.type) else _split(_as_text(cells))
        tags = pc.utf8_trim_whitespace(_as_text(pc.list_flatten(lists)))
        tags = pc.utf8_lower(pc.utf8_normalize(tags, "NFKD"))
        present = ~_gaps(tags)
        if not present.any():
            return
        distinct, codes = coding.encode([tags.filter(from_numpy(present))])
        self._names.append(distinct)
        pairs = np.unique(to_numpy(pc.list_parent_indices(lists))[present] << 32 | codes)
        self._tags.append(Tags(((pairs >> 32) + self._lines).astype(np.int32), pairs.astype("i4")))
        self._count += len(pairs)
        self._distinct = coding.encode([self._distinct, distinct])[0]
        if self._count >= _ENOUGH:
            self._drop_if_names()

    def _drop_if_names(self) -> None:
        if len(self._distinct) > _MOST * self._count:
            self.left_out, self._tags, self._names = _NAMES, [], []

    def finish(self) -> np.ndarray | Tags | None:
        """Numbers with NaN for the gaps, or tags whose codes follow their order as text.

        None if the column is left out.
        """
        self._drop_if_names()
        if self.left_out is None and not (self._numbers or self._tags):
            self.left_out = "no values"
        if self.left_out is not None:
            return None
        if not self._numeric:
            places = coding.encode(self._names)[1]
            firsts = accumulate(map(len, self._names), initial=0)
            tags = [
                (lines, places[first + codes])
                for (lines, codes), first in zip(self._tags, firsts, strict=False)
            ]
            self._tags = []
            return Tags(*map(np.concatenate, zip(*tags, strict=True)))
        if self._bad:
            self._job.warn(
                f"{self.label} holds numbers, but for {counted(self._bad, 'cell')} taken as gaps; "
                f"the first is {self._first_bad}",
                self.label,
            )
        parts, self._numbers = self._numbers, []
        return np.concatenate([np.full(self._leading_gaps, np.nan), *parts])


def _is_list(kind: pa.DataType) -> bool:
    types = pa.types
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _is_readable(kind: pa.DataType) -> bool:
    if _is_list(kind):
        return not pa.types.is_nested(kind.value_type) and not pa.types.is_floating(kind.value_type)
    return not pa.types.is_nested(kind)


def _gaps(cells: pa.Array) -> np.ndarray:
    if cells.type != pa.string():
        return flags(cells.is_null(nan_is_null=True))
    return flags(pc.is_in(pc.ascii_lower(pc.utf8_trim_whitespace(cells)), from_text(MISSING)))


def _as_text(cells: pa.Array) -> pa.Array:
    cells = plain(cells)
    return cells if cells.type == pa.string() else plain(spelled(cells))


def _split(cells: pa.Array) -> pa.Array:
    """Each cell's tags: between bars, or in a list as Python or JSON prints it."""
    listed = matches(cells, r"\[ *(['\"].*['\"])? *\]")
    if listed.any():
        inner = pc.replace_substring_regex(cells, r"^\[ *['\"]?|['\"]? *\]$", "")
        barred = pc.replace_substring_regex(inner, r"['\"],? *['\"]", "|")
        cells = pc.if_else(from_numpy(listed), barred, cells)
    return pc.split_pattern(cells, "|")


def _are_numbers(cells: pa.Array) -> bool:
    """Whether cells without gaps measure something. Digits with a leading zero are a code."""
    if cells.type != pa.string():
        return True
    if matches(cells, r"0\d+").any():
        return False
    texts = [cell.strip() for cell in cells.to_pylist()]
    return sum(is_number(text) or text.lower() in BOOLEANS for text in texts) >= _MOST * len(texts)


def _are_times(cells: pa.Array) -> bool:
    if cells.type != pa.string():
        return pa.types.is_temporal(cells.type)
    return matches(cells, _DATE).mean() >= _MOST


def _parse_times(cells: pa.Array) -> Parsed:
    """Times and durations as numbers. Of text, only the day counts."""
    gaps = _gaps(cells)
    if cells.type != pa.string():
        values = to_numpy(cells.view(f"int{cells.type.bit_width}")).astype(float)
    else:
        days = pc.replace_substring_regex(cells, f"^{_DATE}$", r"\1-\2-\3")
        days = pc.strptime(days, "%Y-%m-%d", "s", error_is_null=True)
        values = to_numpy(days.view(pa.int64())).astype(float)
    return Parsed(values, gaps, np.isnan(values) & ~gaps)
