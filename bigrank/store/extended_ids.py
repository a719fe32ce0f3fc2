"""Ids that have gained a few more at their end."""

import numpy as np
import pyarrow as pa

from bigrank.store.id_buffers import Values, taken
from bigrank.store.id_sources import IdSource
from bigrank.store.id_values import as_text
from bigrank.store.ids import Ids


class ExtendedIds(Ids):
    """`ids` followed by `more`. The first are not copied, and are still found by their index."""

    def __init__(self, ids: Ids, more: pa.Array) -> None:
        first, parts = ids, [more]
        if isinstance(source := ids._source, _Joined):
            first, parts = source.first, [*source.rest.pieces(), more]
        integers = ids.kind != "text" and pa.types.is_integer(more.type)
        kind = pa.int64() if integers else pa.large_string()
        rest = Ids(pa.concat_arrays([part.cast(kind) for part in parts]))
        # A model that was folded into must stay readable once it has been saved over the old one.
        self._source, self.ordinals = _Joined(first.lasting(), rest), ids.ordinals


class _Joined(IdSource):
    """Of the kind of `rest`, which is text if `first` is."""

    def __init__(self, first: Ids, rest: Ids) -> None:
        super().__init__(rest.kind, len(first) + len(rest), first.vacant)
        self.first, self.rest, self.nbytes = first, rest, first.nbytes + rest.nbytes
        self.on_disk = first.on_disk

    def take(self, positions: np.ndarray) -> Values:
        later = positions >= len(self.first)
        parts = [self.first._source.take(positions[~later])]
        if self.kind == "text":
            parts[0] = as_text(parts[0])
        if not later.any():
            return parts[0]
        parts.append(self.rest._source.take(positions[later] - len(self.first)))
        both = pa.concat_arrays(parts) if self.kind == "text" else np.concatenate(parts)
        return taken(both, np.where(later, len(parts[0]) + later.cumsum(), (~later).cumsum()) - 1)

    def find(self, asked: Values) -> np.ndarray:
        later = self.rest._find(asked)
        return np.where(later < 0, self.first._find(asked), len(self.first) + later)
