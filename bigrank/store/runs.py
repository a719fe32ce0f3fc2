"""Runs: consecutive entries in their order of arrival, with ids coded by a dictionary each."""

from typing import Any, TypedDict

import numpy as np

from bigrank.errors import InputError
from bigrank.store import coding
from bigrank.store.id_buffers import taken
from bigrank.store.ordering import narrow
from bigrank.store.shards import COLS, ROWS, index_type
from bigrank.store.spill import Spill, SpillFile
from bigrank.store.weights import packed, unpacked

# A run's file has a segment of ids for each axis, and then this one.
ENTRIES = 2
_SAMPLE = 128
# A sampled id is cut to this length. It only marks where a range of ids begins.
_SAMPLED_TEXT = 512
# A run is copied about so often while it is written, or grouped by shard.
_VALUE_COPIES = 3
_MOST_ADDED = 2**18


class Dictionary(TypedDict):
    """What is known of a run's distinct ids on one axis without reading them."""

    count: int
    # The bytes of their text, or None for integers.
    text: int | None
    sample: list[Any]
    last: Any


class Run(TypedDict):
    """Plain JSON values, like the result of every task."""

    file: SpillFile
    entries: int
    ids: list[Dictionary]
    is_complex: bool
    weighted: bool
    # Whether an integer value was too large for double precision.
    rounded: bool


class RunWriter:
    """Gathers entries, and writes a run whenever coding them would take `room` bytes."""

    def __init__(self, spill: Spill, room: int) -> None:
        self._spill, self._room = spill, room
        self._runs: list[Run] = []
        self._parts: list[list[Any]] = []
        self._size, self._rounded = 0, False

    def add(self, rows: Any, cols: Any, values: np.ndarray, *more: np.ndarray) -> None:
        """Ids are integers in NumPy, which are copied, or integers or text in Arrow.

        `values` may be `packed` with weights. `more` are further vectors of an item an entry.
        """
        step = max(1, min(_MOST_ADDED, self._room // 256))
        for start in range(0, len(values), step):
            part = slice(start, start + step)
            ids = [_own_ids(some[part]) for some in (rows, cols)]
            fields = [self._own_values(values[part]), *(vector[part] for vector in more)]
            size = sum(coding.coding_bytes(len(some), coding.text_bytes(some)) for some in ids)
            size += _VALUE_COPIES * sum(field.nbytes for field in fields)
            if self._size + size > self._room:
                self._flush()
            self._parts.append([*ids, *fields])
            self._size += size

    def close(self) -> list[Run]:
        """The runs since the last call."""
        self._flush()
        runs, self._runs = self._runs, []
        return runs

    def _own_values(self, values: np.ndarray) -> np.ndarray:
        values, weights = unpacked(values)
        if values.dtype.kind not in "biufc":
            raise InputError(f"values must be numbers, not {values.dtype}")
        if values.dtype.kind in "iu":
            self._rounded |= max(int(values.max()), -int(values.min())) > 2**53
        owned = narrow(values)
        if not np.isfinite(owned).all():
            raise InputError(f"values must be finite, and one is {owned[~np.isfinite(owned)][0]}")
        if weights is None:
            return owned.copy() if owned is values else owned
        if weights.dtype.kind not in "biuf" or not ((weights > 0) & (weights < np.inf)).all():
            raise InputError("weights must be positive and finite")
        return packed(owned, narrow(weights))

    def _flush(self) -> None:
        if not self._parts:
            return
        columns: list[Any] = list(zip(*self._parts, strict=True))
        self._parts, self._size = [], 0
        segments, known = [], []
        for axis in (ROWS, COLS):
            distinct, codes = coding.encode(columns[axis])
            counts = np.zeros(len(distinct), np.int32)
            for start in range(0, len(codes), _MOST_ADDED):
                np.add.at(counts, codes[start : start + _MOST_ADDED], np.int32(1))
            segments.append([counts, *coding.to_vectors(distinct)])
            known.append(_described(distinct))
            columns[axis] = codes.astype(index_type(len(distinct)), copy=False)
        columns[ENTRIES:] = map(np.concatenate, columns[ENTRIES:])
        values, weights = unpacked(columns[ENTRIES])
        self._runs.append(
            {
                "file": self._spill.write([*segments, columns]),
                "entries": len(values),
                "ids": known,
                "is_complex": values.dtype.kind == "c",
                "weighted": weights is not None,
                "rounded": self._rounded,
            }
        )


def _own_ids(ids: Any) -> Any:
    return ids.astype(np.int64) if isinstance(ids, np.ndarray) else coding.from_arrow(ids)


def _described(ids: Any) -> Dictionary:
    # Evenly spaced ids would be the same in runs that are alike. No result depends on these.
    at = np.append(np.random.default_rng().integers(len(ids), size=_SAMPLE), len(ids) - 1)
    chosen = taken(ids, at).tolist()
    *sample, last = (one[:_SAMPLED_TEXT] if isinstance(one, str) else one for one in chosen)
    return {"count": len(ids), "text": coding.text_bytes(ids), "sample": sample, "last": last}
