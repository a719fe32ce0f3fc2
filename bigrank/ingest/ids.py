"""Turns a column into ids: int64 where nothing is lost by that, and text otherwise."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest.arrow import (
    flags,
    from_numpy,
    from_text,
    matches,
    plain,
    text_buffers,
    to_numpy,
)
from bigrank.ingest.batches import quoted
from bigrank.ingest.cells import MISSING, is_missing, is_number
from bigrank.ingest.formulas import unguard
from bigrank.ingest.job import Job
from bigrank.ingest.options import MAX_ID
from bigrank.store.spelling import spelled

_INTEGER = r"0|-?[1-9]\d*"
# How pandas writes a float column, how numpy.savetxt writes anything, and how R writes 100000.
_POINTED = r"(?:0|-?[1-9]\d{0,14})(?:\.0+|,0)|-?\d\.\d{6,}e\+(?:0\d|1[0-4])"
_ROUND = r"[1-9](?:\.\d+)?e\+(?:0[5-9]|1[0-4])"


def as_integers(cells: pa.Array) -> pa.Array | None:
    """The cells as int64, if each is an integer that prints as it was typed."""
    bounds, data = text_buffers(cells)
    lengths = np.diff(bounds)
    if len(cells) and not lengths.min():
        return None
    first = data.take(bounds[:-1])
    if ((first == ord("0")) & (lengths > 1)).any() or (first > ord("9")).any():
        return None
    if (first < ord("0")).any() and not matches(cells, _INTEGER).all():
        return None
    try:
        cells[:100].cast(pa.int64())
        return cells.cast(pa.int64())
    except pa.ArrowInvalid:
        return None


class IdParser:
    """Reads one column of ids. `sample` is its first cells, if people typed it, or else None."""

    def __init__(self, job: Job, place: str, sample: Sequence[str] | None) -> None:
        self._job, self._place = job, place
        self._untyped = sample is not None
        self._sample = [cell for cell in sample or () if cell]

    @cached_property
    def _floats(self) -> str | None:
        return _float_spelling(from_text(self._sample))

    def __call__(self, column: Any) -> tuple[pa.Array, np.ndarray]:
        """The ids, and which of them are blank."""
        if isinstance(column, np.ndarray):
            raise InputError(f"{self._place} holds {column.dtype} values, which cannot be ids")
        column = plain(column)
        if column.type != pa.string():
            return self._from_typed(column)
        if self._untyped:
            integers = as_integers(column)
            if integers is not None:
                return integers, np.zeros(len(column), bool)
            column = unguard(self._without_points(column))
        lengths = np.diff(text_buffers(column)[0])
        if lengths.max(initial=0) > MAX_ID:
            raise InputError(
                f"{self._place} has an id of {lengths.max():,} bytes, and the limit is {MAX_ID:,}: "
                f"{quoted(column[int(lengths.argmax())])}. Is that the wrong column?"
            )
        return column, lengths == 0

    def settled(self, ids: pa.Array) -> pa.Array:
        """The ids once bad lines are out, when they may turn out to be integers after all."""
        if self._untyped and ids.type == pa.string():
            integers = as_integers(ids)
            return ids if integers is None else integers
        return ids

    def _without_points(self, cells: pa.Array) -> pa.Array:
        if self._floats is None or not (found := matches(cells, self._floats)).any():
            return cells
        import pyarrow.compute as pc

        numbers = _as_floats(cells.filter(from_numpy(found)))
        whole = numbers == np.floor(numbers)
        found = found.copy()
        found[found] = whole
        if whole.any():
            example = f"{cells[int(found.argmax())]} is {int(numbers[whole][0])}"
            self._job.note(f"Ids written as floats are integers: {example}.", "float ids")
        integers = from_numpy(numbers[whole].astype(np.int64)).cast(pa.string())
        return pc.replace_with_mask(cells, from_numpy(found), integers)

    def _from_typed(self, column: pa.Array) -> tuple[pa.Array, np.ndarray]:
        if pa.types.is_floating(column.type):
            return self._from_floats(to_numpy(column))
        blank = flags(column.is_null()) if column.null_count else np.zeros(len(column), bool)
        if column.type == pa.int64():
            return column, blank
        if pa.types.is_integer(column.type):
            with suppress(pa.ArrowInvalid):
                return column.cast(pa.int64()), blank
        try:
            text = plain(spelled(column))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(
                f"{self._place} is of type {column.type}, which cannot be an id"
            ) from None
        integers = as_integers(text) if pa.types.is_decimal(column.type) else None
        return text if integers is None else integers, blank

    def _from_floats(self, numbers: np.ndarray) -> tuple[pa.Array, np.ndarray]:
        blank = ~np.isfinite(numbers)
        numbers = np.where(blank, 0, numbers)
        rounded = np.abs(numbers) > 2 ** (np.finfo(numbers.dtype).nmant + 1)
        if rounded.any():
            raise InputError(
                f"{self._place} holds ids as {numbers.dtype}, which has rounded such large ones "
                f"as {quoted(numbers[rounded][0])}; store them as integers or text"
            )
        if (numbers == np.floor(numbers)).all():
            return from_numpy(numbers.astype(np.int64)), blank
        return from_text([str(number).removesuffix(".0") for number in numbers]), blank


class InteractionIdParser(IdParser):
    """Logs have lines with no id, where databases write NULL and R writes NA.

    Among numbers, such a word is no id. Among other text it may be one, and `missing` decides.
    """

    def __init__(self, job: Job, place: str, sample: Sequence[str]) -> None:
        markers = [marker for marker in job.options.markers if not is_number(marker)]
        present = [cell for cell in sample if not is_missing(cell, markers)]
        self._numeric = _are_numbers(present)
        self._markers = from_text(markers)
        super().__init__(job, place, present if self._numeric else sample)

    def __call__(self, column: Any) -> tuple[pa.Array, np.ndarray]:
        ids, blank = super().__call__(column)
        if ids.type != pa.string():
            return ids, blank
        import pyarrow.compute as pc

        blank = blank | flags(pc.is_in(ids, self._markers))
        gaps = _look_missing(ids) & ~blank
        if not gaps.any():
            return ids, blank
        word = quoted(ids[int(gaps.argmax())])
        if self._numeric:
            self._job.note(f"Among ids that are numbers, {word} means that there is none.", "gaps")
            return ids, blank | gaps
        self._job.warn(
            f"{word} in {self._place} is read as an id; if it marks lines that have none, name it "
            "with --missing",
            "gaps as ids",
        )
        return ids, blank


def _are_numbers(cells: Sequence[str]) -> bool:
    return all(is_number(cell) or is_missing(cell) for cell in cells)


def _look_missing(ids: pa.Array) -> np.ndarray:
    import pyarrow.compute as pc

    return flags(pc.is_in(pc.ascii_lower(ids), from_text(MISSING)))


def changed_in_text(ids: pa.Array, sample: pa.Array, implicit: bool) -> np.ndarray:
    """Which text ids would be lost or changed in a delimited file that starts with `sample`."""
    patterns = [r"(?s:[ \xa0].*|.*[ \t\xa0]|.*[\r\x00].*)", _float_spelling(sample)]
    changed = matches(ids, "|".join(filter(None, patterns)))
    return (
        changed | _look_missing(ids) if implicit and _are_numbers(sample.to_pylist()) else changed
    )


def _as_floats(cells: pa.Array) -> np.ndarray:
    import pyarrow.compute as pc

    return to_numpy(pc.replace_substring(cells, ",", ".").cast(pa.float64()))


def _float_spelling(sample: pa.Array) -> str | None:
    """The pattern of the floats that stand for integers in a column that starts like this."""
    if not len(sample):
        return None
    if as_integers(sample) is not None or matches(sample, f"{_INTEGER}|{_ROUND}").all():
        return _ROUND
    if matches(sample, _POINTED).all():
        whole = _as_floats(sample) % 1 == 0
        return _POINTED if whole.all() else None
    return None
