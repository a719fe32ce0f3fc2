"""Values with a part for each shard, and sums over the shards. Each waits for a pass."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

_KEYS = itertools.count()


class Sharded:
    """`function(*arguments)` for each shard, where a `Sharded` argument stands for its own part.

    It is a recipe, which every pass that needs it computes again, within the task that uses it.
    `partition` is the `Partition` that runs those passes.
    """

    def __init__(self, partition: Any, function: Any, *arguments: Any) -> None:
        self.partition, self.key = partition, next(_KEYS)
        self.function, self.arguments = function, arguments
        self.wanted = False
        self.held: Held | None = None
        # Whatever keeps the files that the recipe reads.
        self.owner: Any = None


class ShardedArray(Sharded):
    """An array whose lines from `edges[k]` to `edges[k + 1]` are shard k's part."""

    __array_ufunc__ = None

    def __init__(
        self, partition: Any, form: tuple[np.ndarray, tuple[int, ...], Any], *recipe: Any
    ) -> None:
        """`form` is the edges, the shape of a line and the type."""
        super().__init__(partition, *recipe)
        self.edges, self.dtype = form[0], np.dtype(form[2])
        self.shape = (int(self.edges[-1]), *form[1])
        inputs = [part for part in self.arguments if isinstance(part, ShardedArray)]
        # Whether it follows from the entries and from small arrays, by a recipe that stays short.
        self.recomputable: bool = bool(inputs) and all(part.recomputable for part in inputs)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def nbytes(self) -> int:
        return int(np.prod(self.shape)) * self.dtype.itemsize

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.partition.gather(self)

    def hold(self) -> Self:
        """Have the next pass that computes it leave each part where it was computed."""
        self.wanted = True
        return self

    def keep(self) -> Self:
        """`hold`, unless computing it again is as good."""
        return self if self.recomputable or not self.nbytes else self.hold()


@dataclass(frozen=True, eq=False)
class Held:
    """Where a pass left its parts: for each task, its shards and its blocks, or their future."""

    runs: list[tuple[range, Any]]
    # The passes that Dask would repeat for a lost worker, with the bytes that the scheduler keeps
    # for each, and the owners of the files that those passes read.
    lineage: dict[str, int] = field(default_factory=dict)
    owners: frozenset[Any] = frozenset()


class Once:
    """An argument that each process computes once a pass, such as a table from its factors."""

    _lock = threading.RLock()

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        self._value: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, (self.function, *self.arguments)

    def value(self) -> Any:
        with self._lock:
            if self._value is None:
                self._value = self.function(*self.arguments)
            return self._value


@dataclass(frozen=True, eq=False)
class Whole:
    """An argument that is all the parts of a held array, in the array that `empty` makes."""

    array: ShardedArray
    empty: Callable[..., np.ndarray]


class Total:
    """`finish` of a sum over the shards. The next pass computes it, whichever total asks for that.

    Within a task, `step(total, *arguments)` adds a shard to the total, which is None at first.
    `nbytes` is about the size of that total.
    """

    def __init__(
        self, partition: Any, step: Any, *arguments: Any, finish: Any = None, nbytes: int = 0
    ) -> None:
        self.partition, self.step, self.arguments = partition, step, arguments
        self.finish, self.nbytes = finish, nbytes
        self.done, self._value = False, None

    def settle(self, value: Any) -> Self:
        self.done, self._value, self.arguments = True, value, ()
        return self

    def result(self) -> Any:
        if not self.done:
            self.partition.compute(self)
        return self._value
