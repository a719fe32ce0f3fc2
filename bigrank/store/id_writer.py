"""Writes the ids of one axis as arrays of a group."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from bigrank.io.arrays import Record, write_array
from bigrank.io.places import Place
from bigrank.store.ids import Ids

_DIMENSIONS = {"row_ids": ["row"], "col_ids": ["col"]}


def write_ids(
    folder: Place, prefix: str, pieces: Iterable[pa.Array], budget: int
) -> dict[str, Record]:
    """Write distinct ids, given in the order of their positions. Returns the arrays' records.

    The pieces are all int64 or all text. What is written depends on neither their lengths nor
    the memory `budget`. A null is a vacant position.
    """
    ids = pa.chunked_array(list(pieces))
    arrays = Ids(ids.fill_null(0 if ids.type == pa.int64() else "")).to_arrays(prefix)
    if ids.null_count:
        arrays[f"{prefix}_vacant"] = np.flatnonzero(ids.is_null().to_numpy())
    return {
        name: write_array(folder / name, array, _DIMENSIONS.get(name, ()))
        for name, array in arrays.items()
    }
