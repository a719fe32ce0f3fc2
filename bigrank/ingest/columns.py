"""The columns of a very wide table. An Arrow array takes hundreds of bytes, even with no cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

_AT_ONCE = 4096


@dataclass(frozen=True)
class Columns(Sequence[Any]):
    """`make(key)` for each of the `keys`, made only when it is asked for."""

    make: Callable[[int], Any]
    keys: Sequence[int]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, at: Any) -> Any:
        keys = self.keys[at]
        return Columns(self.make, keys) if isinstance(at, slice) else self.make(keys)


def end_to_end(columns: Sequence[pa.Array]) -> pa.Array:
    starts = range(0, len(columns), _AT_ONCE)
    runs = [pa.concat_arrays(list(columns[start : start + _AT_ONCE])) for start in starts]
    return runs[0] if len(runs) == 1 else pa.concat_arrays(runs)
