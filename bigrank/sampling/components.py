"""The blocks of entries that share no row or column: the components of a bipartite graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigrank.kernels.components import join_columns
from bigrank.store.reader import Block


class Components(NamedTuple):
    """For each block, from the one with most entries: its size, and one of its columns."""

    entries: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    first_col: np.ndarray


@dataclass(frozen=True, eq=False)
class Forest:
    """The columns that some shards' rows connect. A row is counted at its first column."""

    parent: np.ndarray
    entries: np.ndarray
    rows: np.ndarray

    def __add__(self, other: "Forest") -> "Forest":
        parent, n = self.parent.copy(), len(self.parent)
        links = np.column_stack([np.arange(n, dtype=np.uint32), other.parent]).ravel()
        join_columns(np.arange(0, 2 * n + 1, 2), links, parent)
        return Forest(parent, self.entries + other.entries, self.rows + other.rows)

    def components(self) -> Components:
        """Lines with no entries are in none."""
        roots = self.parent
        while not np.array_equal(above := roots[roots], roots):
            roots = above
        sizes = [np.bincount(roots, part).astype(int) for part in (self.entries, self.rows, None)]
        found = np.flatnonzero(sizes[0])
        found = found[np.argsort(-sizes[0][found], kind="stable")]
        return Components(sizes[0][found], sizes[1][found], sizes[2][found], found)


def add_to_forest(forest: Forest | None, shard: Block, columns: int) -> Forest:
    """A task's step for one shard."""
    if forest is None:
        forest = Forest(np.arange(columns, dtype=np.uint32), *np.zeros((2, columns), np.int64))
    stored, counts = shard.indices, np.diff(shard.offsets)
    indices = stored.view(np.uint32) if stored.dtype == np.int32 else stored.astype(np.uint32)
    join_columns(shard.offsets, indices, forest.parent)
    first = indices[shard.offsets[:-1][counts > 0]]
    np.add.at(forest.entries, first, counts[counts > 0])
    np.add.at(forest.rows, first, 1)
    return forest
