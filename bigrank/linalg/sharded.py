"""A tall matrix whose rows stay with their shards."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from bigrank.engine import Partition, ShardedArray, Total


class Tall(ShardedArray):
    """An array of the long side. Its arithmetic gives recipes, which the next pass fuses."""

    # Its Gram matrix in double precision, if a pass is to give that on the way.
    gram: Total | None = None

    def __matmul__(self, small: Any) -> "Tall":
        return self.times(small, small.shape[1], np.result_type(self.dtype, small))

    def times(self, small: Any, columns: int, dtype: Any) -> "Tall":
        """The product with a small matrix, which may differ from shard to shard."""
        base = self
        if self.function is np.matmul and not self.wanted:
            base, first = self.arguments
            both = isinstance(first, np.ndarray) and isinstance(small, np.ndarray)
            small = first @ small if both else self.partition.map(np.matmul, first, small)
        return by_shard(self.partition, (columns,), dtype, np.matmul, base, small)

    def __mul__(self, scales: Any) -> "Tall":
        """With its columns scaled."""
        return self @ np.diag(np.broadcast_to(scales, self.shape[1])).astype(self.dtype)

    def __neg__(self) -> "Tall":
        return self * -1

    def __getitem__(self, key: tuple[slice, Any]) -> "Tall":
        """Some of its columns."""
        rows, columns = key
        assert rows == slice(None), "a tall matrix's rows stay with their shards"
        picker = np.eye(self.shape[1], dtype=self.dtype)[:, columns]
        if self.function is np.matmul and not self.wanted:
            return self @ picker
        return by_shard(self.partition, picker.shape[1:], self.dtype, operator.getitem, self, key)


def by_shard(
    partition: Partition, line: tuple[int, ...], dtype: Any, function: Any, *arguments: Any
) -> Any:
    """The array with a `line` of that shape for each row, whose parts `function` gives."""
    if partition.is_single:
        return partition.map(function, *arguments)
    return Tall(partition, (partition.edges, line, dtype), function, *arguments)


def sharded(partition: Partition, array: Any, edges: np.ndarray | None = None) -> Any:
    """`array` as passes take it. It may be in memory, on disk, or anything with slices."""
    if isinstance(array, Tall) or partition.is_single:
        return array if isinstance(array, Tall) else np.asarray(array)
    edges = partition.edges if edges is None else edges
    if not np.prod(array.shape):
        empty = by_shard(partition, (0,), array.dtype, _no_columns, partition.number, edges, array)
        empty.recomputable = True
        return empty
    tall = Tall(partition, (edges, array.shape[1:], array.dtype), None)
    partition.engine.adopt(tall, array)
    return tall.hold()


def _no_columns(number: int, edges: np.ndarray, like: Any) -> np.ndarray:
    return np.zeros((edges[number + 1] - edges[number], 0), like.dtype)


def partition_of(*arrays: Any) -> Partition | None:
    return next((array.partition for array in arrays if isinstance(array, Tall)), None)


def rowwise(
    function: Callable[..., Any], line: tuple[int, ...], dtype: Any, talls: Any, *others: Any
) -> Any:
    """`function(*talls, *others)`, which treats each row on its own, wherever the rows are."""
    if (shards := partition_of(*talls)) is None:
        return function(*talls, *others)
    return by_shard(shards, line, dtype, function, *(sharded(shards, t) for t in talls), *others)


def row_sum(function: Callable[..., Any], talls: Any, *others: Any) -> Callable[[], Any]:
    """Likewise for a sum over the rows. Calling the result gives it, in a shared pass."""
    if (shards := partition_of(*talls)) is None:
        return lambda: function(*talls, *others)
    return shards.sum(function, *(sharded(shards, tall) for tall in talls), *others).result
