"""How long a classic NetCDF file must be. The library reads zeros past the end of a short one."""

import math
import os
from typing import IO

from bigrank.errors import InputError

# The bytes of a value, by the code of its type.
_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], 1))


def require_whole(file: IO[bytes], name: str) -> None:
    """Refuse a file of the formats CDF-1, CDF-2 or CDF-5 that lacks some of its data."""
    header = _Header(file)
    try:
        needed = header.declared_size()
    except (EOFError, LookupError):
        raise InputError(f"{name} is truncated or damaged: its header cannot be read") from None
    if header.size < needed:
        raise InputError(
            f"{name} is truncated: it has {header.size:,} bytes, and its header declares {needed:,}"
        )


class _Header:
    """Follows the grammar in the NetCDF User's Guide, "File Format Specifications"."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.size = file, file.seek(0, os.SEEK_END)
        file.seek(3)
        version = self._number(1)
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def declared_size(self) -> int:
        records, lengths = self._count(), []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._list()]
        slabs = [size for _, size, in_records in variables if in_records]
        record = sum(map(_padded, slabs)) if len(slabs) > 1 else sum(slabs)
        ends = (
            start + size + in_records * (records - 1) * record
            for start, size, in_records in variables
            if records or not in_records
        )
        return max(ends, default=0)

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Where it starts, its bytes in the file or in one record, and which of the two."""
        self._skip(self._count())
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        size = _SIZES[self._number(4)] * math.prod(filter(None, shape))
        self._count()  # The same size, unless that is too large for the field.
        return self._number(self._offset_bytes), size, shape[:1] == [0]

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_SIZES[self._number(4)] * self._count())

    def _list(self) -> range:
        self._number(4)  # The tag of its kind.
        return range(self._count())

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _number(self, size: int) -> int:
        if len(data := self._file.read(size)) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, size: int) -> None:
        self._file.seek(min(self._file.tell() + _padded(size), self.size))


def _padded(size: int) -> int:
    return size + -size % 4
