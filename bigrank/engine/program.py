"""A pass as one pure function of a run of shards: all its recipes, fused."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bigrank.engine.blocks import HeldBlock
from bigrank.engine.sharded import Once, Sharded, Total, Whole

# The blocks that a task leaves behind, by their array's key and their shard.
Blocks = dict[tuple[int, int], HeldBlock]


class _Part(NamedTuple):
    key: int


class _AllParts(NamedTuple):
    key: int
    edges: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype
    empty: Callable[..., np.ndarray]


class _Step(NamedTuple):
    key: int
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


@dataclass
class Outcome:
    """What some tasks come to: their totals, and how long each took."""

    totals: list[Any]
    blocks: Blocks = field(default_factory=dict)
    # For each task: its shards, its seconds, and its seconds of processor time.
    times: list[tuple[range, float, float]] = field(default_factory=list)


class Inputs:
    """The driver's side of a program: the held arrays that it reads, and those it will hold."""

    def __init__(self) -> None:
        self.parts: list[Any] = []
        self.wholes: list[Any] = []
        self.kept: list[Any] = []
        self.owners: set[Any] = set()

    def holders(self, run: range) -> list[Any]:
        """The blocks, or their futures, that the task for these shards needs."""
        found = [holder for array in self.wholes for _, holder in array.held.runs]
        for array in self.parts:
            found += [holder for shards, holder in array.held.runs if overlap(shards, run)]
        return list({id(holder): holder for holder in found}.values())


class Program:
    """What every task of a pass runs. It has the small arguments, and none of the shards' data."""

    _lock = threading.Lock()

    def __init__(
        self, totals: Sequence[Total], arrays: Iterable[Sharded], inputs: Inputs, holding: bool
    ) -> None:
        self._steps: list[_Step] = []
        self._read: set[int] = set()
        self._wholes: dict[int, np.ndarray] = {}
        self._seen: set[int] = set()
        self._folds = [(total.step, self._refer(total.arguments, inputs)) for total in totals]
        self._refer(arrays, inputs)
        inputs.kept = inputs.kept if holding else []
        self._finishes = [total.finish for total in totals]
        self._kept = {array.key for array in inputs.kept}
        self.nbytes = sum(total.nbytes for total in totals)
        # Passes of one name take about the same time.
        self.name = " ".join(getattr(step.function, "__name__", "") for step in self._steps)
        # A part is dropped after its last use, so that a long recipe holds few at a time.
        uses = [step.arguments for step in self._steps] + [fold[1] for fold in self._folds]
        self._last_use = {
            part.key: n for n, used in enumerate(uses) for part in used if isinstance(part, _Part)
        }

    def _refer(self, values: Iterable[Any], inputs: Inputs) -> tuple[Any, ...]:
        """The arguments as a task sees them, after adding the steps that they need."""
        return tuple(self._reference(value, inputs) for value in values)

    def _reference(self, value: Any, inputs: Inputs) -> Any:
        if isinstance(value, Whole):
            inputs.wholes.append(array := value.array)
            return _AllParts(array.key, array.edges, array.shape, array.dtype, value.empty)
        if not isinstance(value, Sharded):
            return value
        if value.key not in self._seen:
            self._seen.add(value.key)
            if value.held is not None:
                inputs.parts.append(value)
                self._read.add(value.key)
            else:
                arguments = self._refer(value.arguments, inputs)
                self._steps.append(_Step(value.key, value.function, arguments))
                inputs.kept += [value] if value.wanted else []
                inputs.owners |= {value.owner} - {None}
        return _Part(value.key)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_wholes": {}}

    def run(self, shards: range, given: Iterable[Blocks], stop: Callable[[], bool]) -> Outcome:
        """The task for some shards. It gives up between two of them once `stop` is true."""
        blocks = {key: block for some in given for key, block in some.items()}
        outcome = Outcome([None] * len(self._folds))
        started, processor = time.perf_counter(), time.thread_time()
        for number in shards:
            if stop():
                break
            self._shard(number, blocks, outcome)
        outcome.times = [(shards, time.perf_counter() - started, time.thread_time() - processor)]
        return outcome

    def _shard(self, number: int, blocks: Blocks, outcome: Outcome) -> None:
        parts: dict[int, Any] = {}

        def resolve(value: Any) -> Any:
            if isinstance(value, _Part):
                if value.key in self._read and value.key not in parts:
                    parts[value.key] = blocks[value.key, number].read()
                return parts[value.key]
            if isinstance(value, _AllParts):
                return self._whole(value, blocks)
            return value.value() if isinstance(value, Once) else value

        for n, (key, function, arguments) in enumerate(self._steps):
            parts[key] = number if function is None else function(*map(resolve, arguments))
            if key in self._kept:
                outcome.blocks[key, number] = HeldBlock(parts[key])
            for spent in [key for key in parts if self._last_use.get(key, n) <= n]:
                del parts[spent]
        for n, (step, arguments) in enumerate(self._folds):
            outcome.totals[n] = step(outcome.totals[n], *map(resolve, arguments))

    def _whole(self, wanted: _AllParts, blocks: Blocks) -> np.ndarray:
        key, edges, shape, dtype, empty = wanted
        with self._lock:
            if key not in self._wholes:
                whole = empty(shape, dtype)
                for number in range(len(edges) - 1):
                    whole[edges[number] : edges[number + 1]] = blocks[key, number].read()
                self._wholes[key] = whole
            return self._wholes[key]

    def finish(self, outcome: Outcome) -> Outcome:
        pairs = zip(self._finishes, outcome.totals, strict=True)
        totals = [total if finish is None else finish(total) for finish, total in pairs]
        return Outcome(totals, times=outcome.times)


def overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


def added(totals: Sequence[Any]) -> Any:
    """The sum of numbers or arrays, of tuples of those, or the union of dicts. It changes none."""
    first, *rest = totals
    if not rest:
        return first
    if isinstance(first, tuple):
        return tuple(added(parts) for parts in zip(*totals, strict=True))
    if isinstance(first, dict):
        return {key: value for some in totals for key, value in some.items()}
    total = first + rest[0]
    for more in rest[1:]:
        total += more
    return total


def merged(outcomes: Sequence[Outcome]) -> Outcome:
    """The sum of outcomes. Their blocks stay behind."""
    totals = [added(parts) for parts in zip(*(one.totals for one in outcomes), strict=True)]
    return Outcome(totals, times=[entry for one in outcomes for entry in one.times])
