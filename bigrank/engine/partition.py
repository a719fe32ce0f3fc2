"""The shards of one side of a matrix, and passes over them."""

import operator
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bigrank.engine.blocks import HeldBlock
from bigrank.engine.placement import Placement
from bigrank.engine.program import Inputs, Program, added
from bigrank.engine.sharded import Held, Once, Sharded, ShardedArray, Total, Whole


class Partition:
    """Shard k has the lines from `edges[k]` to `edges[k + 1]`, and takes `costs[k]` to work on.

    With one shard there are no passes: every call here runs at once, and gives a plain value.
    """

    def __init__(self, engine: Any, edges: np.ndarray, costs: np.ndarray) -> None:
        self.engine, self.edges, self.costs = engine, edges, costs.astype(float)
        self.shards = range(len(costs))
        self.is_single = len(costs) == 1
        self.placement = Placement(self.costs)
        self._pending: list[weakref.ref[Total]] = []

    @property
    def number(self) -> Any:
        """An argument that stands for the shard's number."""
        return 0 if self.is_single else Sharded(self, None)

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)` for each shard. It must be pure, and importable by workers."""
        if self.is_single:
            return function(*map(_resolved, arguments))
        return Sharded(self, function, *arguments)

    def fold(
        self, step: Callable[..., Any], *arguments: Any, finish: Any = None, nbytes: int = 0
    ) -> Total:
        """A `Total`. Its parts are added within each worker, and then in a tree across them."""
        total = Total(self, step, *arguments, finish=finish, nbytes=nbytes)
        if self.is_single:
            value = step(None, *map(_resolved, arguments))
            return total.settle(value if finish is None else finish(value))
        self._pending.append(weakref.ref(total))
        return total

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Total:
        """The sum of `function(*arguments)`: numbers, small arrays, or tuples of those."""
        return self.fold(_add, self.map(function, *arguments))

    def collect(self, part: Any) -> list[Any]:
        """Each shard's part, on the driver."""
        found = self.fold(_note, self.number, part).result()
        return [found[number] for number in self.shards]

    def stream(self, part: Any) -> Iterator[Any]:
        """The same, a few at a time."""
        if self.is_single:
            yield part
            return
        for start in self.shards[:: self.engine.slots]:
            some = self.shards[start : start + self.engine.slots]
            total = Total(self, _note, self.number, part)
            self._run([total], (), some)
            yield from map(total.result().get, some)

    def gather(self, array: Any, empty: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
        """All of an array, on the driver, in what `empty(shape, dtype)` makes."""
        return self.later_gather(array, empty)() if isinstance(array, ShardedArray) else array

    def later_gather(
        self, array: ShardedArray, empty: Callable[..., np.ndarray] = np.empty
    ) -> Callable[[], np.ndarray]:
        """The same, from a pass that it shares with whatever is asked for first."""
        out, local = empty(array.shape, array.dtype), self.engine.is_local
        write = partial(_write, out, array.edges)
        total = (
            self.sum(write, self.number, array) if local else self.fold(_note, self.number, array)
        )

        def result() -> np.ndarray:
            parts = total.result()
            while not local and parts:
                write(*parts.popitem())
            return out

        return result

    def whole(self, array: Any, empty: Callable[..., np.ndarray]) -> Any:
        """An argument for another partition's pass: all of `array`, which workers exchange."""
        if not isinstance(array, ShardedArray):
            return array
        if not self.engine.is_local:
            self.held(array)
            return Whole(array, empty)
        array.wanted = False
        whole = self.gather(array, empty)
        parts = np.split(whole, array.edges[1:-1])
        blocks = {(array.key, n): HeldBlock(part, spills=False) for n, part in enumerate(parts)}
        array.held, array.arguments = Held([(self.shards, blocks)]), ()
        return whole

    def held(self, array: ShardedArray) -> Held:
        """Hold an array now. A second pass reads it back if the first moved it to files."""
        while array.held is None:
            self.compute(array.hold())
        return array.held

    def compute(self, *wanted: ShardedArray | Total) -> None:
        """One pass, for these totals and arrays to hold, and for every total that is waiting."""
        waiting, self._pending = [ref() for ref in self._pending], []
        totals = [t for t in dict.fromkeys([*waiting, *wanted]) if isinstance(t, Total)]
        arrays = tuple(array for array in wanted if isinstance(array, ShardedArray))
        if totals or any(array.held is None for array in arrays):
            self._run(totals, arrays, self.shards)

    def _run(self, totals: list[Total], arrays: tuple[Any, ...], shards: range) -> None:
        inputs = Inputs()
        program = Program(totals, arrays, inputs, holding=shards == self.shards)
        values, held = self.engine.run(self, program, inputs, shards)
        for total, value in zip(totals, values, strict=True):
            total.settle(value)
        for array in inputs.kept:
            array.held, array.function, array.arguments, array.owner = held, None, (), None
        if inputs.kept:
            self.engine.limit_lineage(inputs.kept)

    def item(self, part: Any, index: Any) -> Any:
        return self.map(operator.getitem, part, index)


def _resolved(value: Any) -> Any:
    return value.value() if isinstance(value, Once) else value


def _add(total: Any, part: Any) -> Any:
    return part if total is None else added([total, part])


def _note(found: dict[int, Any] | None, number: int, part: Any) -> dict[int, Any]:
    return {**(found or {}), number: part}


def _write(out: np.ndarray, edges: np.ndarray, number: int, part: np.ndarray) -> int:
    out[edges[number] : edges[number + 1]] = part
    return len(part)
