"""Ids that have gained a few more at their end."""

from typing import Any

import numpy as np
import pyarrow as pa

from bigrank.store.ids import Ids


class ExtendedIds(Ids):
    """`ids` followed by `more`. It goes on using the table that `ids` has built for look-ups."""

    def __init__(self, ids: Ids, more: pa.Array) -> None:
        known = ids._values if ids.kind == "text" else ids.take(np.arange(len(ids)))
        integers = ids.kind != "text" and pa.types.is_integer(more.type)
        kind = pa.int64() if integers else pa.large_string()
        super().__init__(pa.concat_arrays([known.cast(kind), more.cast(kind)]))
        self._first: Ids = ids._first if isinstance(ids, ExtendedIds) else ids
        self._rest, self.ordinals = Ids(self._values[len(self._first) :]), ids.ordinals

    def _find(self, asked: Any) -> np.ndarray:
        later = self._rest._find(asked)
        return np.where(later < 0, self._first._find(asked), len(self._first) + later)
