"""The rows or columns that a caller asks for, a part at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.ingest.arrow import plain
from bigrank.ingest.ids import as_integers
from bigrank.serve.predicting import as_ids
from bigrank.store import Ids
from bigrank.store.spelling import each, spelling

_PART = 2**17


class Requested:
    """The lines with the ids in `asked`, in that order, or for None all that have an id."""

    def __init__(self, ids: Ids, asked: Any) -> None:
        self._ids, self.count = ids, ids.occupied
        self._positions: np.ndarray | None = None
        self._labels: pa.Array | None = None
        if asked is not None:
            asked = as_ids(asked).ravel()
            self.count = len(asked)
            self._positions = ids.lookup(asked) if len(asked) else np.empty(0, np.int64)
            if np.count_nonzero(self._positions < 0):
                self._labels = _as_given(ids, asked)
            elif self.count <= _PART:
                self._labels = ids.take(self._positions)
        self.type = ids.kind if self._labels is None else self._labels.type

    def parts(self) -> Iterator[tuple[pa.Array, np.ndarray]]:
        """The ids to print and their positions, or -1 if unknown. There is at least one part."""
        if self._positions is None:
            yield from ((self._ids.take(at), at) for at in self._ids.occupied_spans(_PART))
            return
        for start in range(0, max(self.count, 1), _PART):
            at = self._positions[part := slice(start, start + _PART)]
            yield self._ids.take(at) if self._labels is None else self._labels[part], at


def _as_given(ids: Ids, asked: np.ndarray) -> pa.Array:
    texts = plain(each(asked, spelling))
    numbers = None if ids.kind == "text" else as_integers(texts)
    return texts.cast(pa.large_string()) if numbers is None else numbers
