"""How a store's lines are cut into shards, and along which axes."""

from dataclasses import dataclass

import numpy as np

ROWS, COLS = 0, 1
# A shard has at most this many lines, which bounds its part of a factor.
MOST_LINES = 2**17
# By default it has this share of the entries, within these bounds.
_SHARE, _FEWEST_ENTRIES, _MOST_ENTRIES = 32, 2**19, 2**21
# With so few rows for each column, or so many columns, the columns' sums rival the rows' factors.
_NEARLY_SQUARE, _MANY_COLUMNS = 16, 2**16


@dataclass(frozen=True, eq=False)
class Shards:
    """Shard k has the lines from `lines[k]` to `lines[k + 1]`, and likewise the `entries`."""

    lines: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, offsets: np.ndarray, size: int) -> "Shards":
        edges = [0]
        while edges[-1] < len(offsets) - 1:
            edges.append(shard_end(offsets, edges[-1], size))
        return cls(np.array(edges), offsets[edges])

    def __len__(self) -> int:
        return len(self.lines) - 1

    def cover(self, lines: int, entries: int) -> bool:
        """Whether the shards run in order over so many lines and entries."""
        return self.lines.shape == self.entries.shape == (len(self.lines),) and all(
            edges[0] == 0 and edges[-1] == total and (np.diff(edges) >= 0).all()
            for edges, total in ((self.lines, lines), (self.entries, entries))
        )


def shard_end(offsets: np.ndarray, first: int, size: int) -> int:
    """Where the shard that starts at line `first` ends. Only a single line may exceed `size`."""
    stop = int(offsets.searchsorted(offsets[first] + size, "right")) - 1
    return min(max(stop, first + 1), first + MOST_LINES)


def default_size(entries: int) -> int:
    """Enough shards to share among threads, each large enough to be worth a task."""
    return min(max(-(-entries // _SHARE), _FEWEST_ENTRIES), _MOST_ENTRIES)


def grown_size(size: int, entries: int) -> int:
    """The size for a store that has grown to so many entries. One below any default was chosen."""
    return size if size < _FEWEST_ENTRIES else max(size, default_size(entries))


def position_type(size: int) -> np.dtype:
    """The type of positions below `size` while they are being sorted."""
    return np.dtype(np.int32 if size < 2**31 else np.int64)


def index_type(size: int) -> np.dtype:
    """The type in which positions below `size` are stored."""
    return np.dtype(np.uint16) if size <= 2**16 else position_type(size)


def is_small(shape: tuple[int, int], entries: int, size: int) -> bool:
    """Whether one shard holds everything, whichever way it is cut."""
    return entries <= size and max(shape) <= MOST_LINES


def needs_columns(shape: tuple[int, int], entries: int, size: int) -> bool:
    """Whether a store keeps shards of columns too: they are its long side, or come near that."""
    rows, cols = shape
    near = _NEARLY_SQUARE * cols > rows or cols > _MANY_COLUMNS
    return near and not is_small(shape, entries, size)
