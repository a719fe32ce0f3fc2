"""The engine: where passes run, and within how much memory."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from bigrank.budget import memory_budget
from bigrank.engine.memory import Needs
from bigrank.engine.partition import Partition
from bigrank.engine.process import PROCESS, Lease
from bigrank.engine.program import Inputs, Program
from bigrank.engine.sharded import Held, ShardedArray
from bigrank.engine.threads import Threads, local_threads
from bigrank.engine.workspace import Workspace, is_shared, read_part, write_arrays, write_parts
from bigrank.io.arrays import Array
from bigrank.io.places import Place

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

# `map` works on this many jobs a thread at a time.
_AHEAD = 4
# An array that depends on more passes, or on more than this share of the budget in their
# arguments, starts again from a copy in files. A lost worker then repeats little, and the
# scheduler forgets the rest.
_LONGEST_LINEAGE, _LINEAGE_SHARE = 64, 1 / 12


class Engine:
    """Runs passes on Dask's threads, or on the workers of `client`.

    `memory` is the budget of each process, and `output` a path beside which workers may keep
    files. Use the engine as a context manager: inside, BLAS has one thread, and leaving frees the
    cached entries, on the workers too.
    """

    def __init__(
        self,
        client: "Client | None" = None,
        threads: int | None = None,
        memory: str | int | None = None,
        output: str | None = None,
    ) -> None:
        self.budget = memory_budget(memory)
        self.is_local = client is None
        self._threads = local_threads(threads)
        self._lease = Lease(uuid.uuid4().hex, None if memory is None else self.budget)
        self._workspace = Workspace(output, not self.is_local)
        self._backend: Any = Threads(self._threads)
        if client is not None:
            from bigrank.engine.cluster import Cluster

            self._backend = Cluster(client)

    def __enter__(self) -> Self:
        self._serve()
        return self

    def __exit__(self, *_: object) -> None:
        owner = self._lease.owner
        self._lease = replace(self._lease, owner=uuid.uuid4().hex)
        PROCESS.release(owner, alone=False)
        self._backend.release(owner)
        self._workspace.close()

    @property
    def slots(self) -> int:
        """How many tasks can run at once, as of the latest pass."""
        return self._backend.slots

    def reserve(self, needs: Needs) -> None:
        """Keep room for a fit in each process, and run no more tasks at once than it has for."""
        self._lease = replace(self._lease, needs=needs)
        if self.is_local:
            self._backend = Threads(needs.threads(self.budget, self._threads))
        self._serve()

    def has_room(self, nbytes: int) -> bool:
        """Whether a sharded array this large can stay in memory, and leave most of the cache."""
        left = self._lease.needs.left(self.budget, self._threads)
        return 3 * nbytes <= left * self._backend.processes

    def has_room_for_whole(self, nbytes: int) -> bool:
        """Whether each process can hold all of an array, as it does the short side's factors."""
        needs = self._lease.needs
        left = needs.left(self.budget, self._threads)
        return nbytes <= max(left if self.is_local else left // 2, needs.resident)

    def new_phase(self, afresh: bool = False) -> None:
        """Let the entries cached so far give way to the next passes', or if `afresh` go at once."""
        phase = self._lease.phase + 1
        self._lease = replace(
            self._lease, phase=phase, afresh=phase if afresh else self._lease.afresh
        )

    def check(self, path: str, trial: Callable[[], Any]) -> None:
        """Raise InputError, naming the workers, unless all match and can read `path` by `trial`."""
        self._backend.check(path, trial)

    def map(
        self,
        function: Callable[..., Result],
        jobs: Iterable[Any],
        *shared: Any,
        on_driver: bool = True,
    ) -> Iterator[Result]:
        """Yield `function(job, *shared)` for each job, in order, taking a few jobs at a time.

        `function` must be importable, and safe to repeat: a lost worker's jobs run again. A lone
        job is a plain call, unless it must not run `on_driver`.
        """
        self._serve()
        left = iter(jobs)
        first = list(islice(left, 2))
        if len(first) <= on_driver:
            yield from (function(job, *shared) for job in first)
        else:
            ahead = _AHEAD * self.slots
            yield from self._backend.map(function, chain(first, left), shared, self._lease, ahead)

    def map_partitions(
        self, function: Callable[..., Result], jobs: list[tuple[Any, Any]], *shared: Any
    ) -> Iterator[Result]:
        """`map` on a cluster, for pairs of a job and a `Delayed`: each runs where that is made."""
        return self._backend.map_partitions(function, jobs, shared, self._lease)

    def settle(self) -> None:
        """Wait for the jobs that an abandoned `map` has left on the workers."""
        if not self.is_local:
            self._backend.settle()

    def spare_bytes(self) -> int:
        """What one of a cluster's workers has left of its budget."""
        return self._backend.spare_bytes(self._lease)

    def run(
        self, partition: Partition, program: Program, inputs: Inputs, shards: range
    ) -> tuple[list[Any], Held]:
        """One pass: its totals, and where it left the arrays that are to be held."""
        self._serve()
        return self._backend.run(partition, program, inputs, shards, self._lease)

    def write(self, arrays: Mapping[str, ShardedArray], folder: Place) -> dict[str, Array]:
        """Write each as a Zarr array in `folder`: by the workers, if they can see it."""
        return write_arrays(arrays, folder, self._is_shared(folder))

    def adopt(self, array: ShardedArray, source: Any) -> None:
        """Give `array` the content of `source`: an array on disk, or anything with slices."""
        parts = (read_part(source, array.edges, n) for n in array.partition.shards)
        if not self.is_local or isinstance(source, Array):
            # A copy even on threads, since the next checkpoint replaces the one that was read.
            folder, owner = self._workspace.folder()
            if not self._is_shared(folder):
                array.held = self._backend.upload(array, parts)
                return
            source, array.owner = write_parts(parts, array, folder / "array"), owner
        _read_from(array, source)

    def limit_lineage(self, arrays: list[ShardedArray]) -> None:
        held = arrays[0].held
        assert held is not None
        passes, size = len(held.lineage), sum(held.lineage.values())
        if passes <= 1 or (passes <= _LONGEST_LINEAGE and size <= _LINEAGE_SHARE * self.budget):
            return
        folder, owner = self._workspace.folder()
        if not self._is_shared(folder):
            for array in arrays:
                array.held = self._backend.upload(array, array.partition.stream(array))
            return
        written = write_arrays({str(n): array for n, array in enumerate(arrays)}, folder, True)
        for array, copy in zip(arrays, written.values(), strict=True):
            array.owner = owner
            _read_from(array, copy)

    def to_dask(self, array: ShardedArray) -> Any:
        """The array as a Dask array, with a chunk for each task that holds some of it."""
        import dask.array as da

        name = f"sharded-{uuid.uuid4().hex}"
        runs = sorted(array.partition.held(array).runs, key=lambda run: run[0].start)
        origin = (0,) * (len(array.shape) - 1)
        graph = {
            (name, n, *origin): (np.concatenate, (_picker(array.key, shards), holder))
            for n, (shards, holder) in enumerate(runs)
        }
        heights = tuple(int(array.edges[run.stop] - array.edges[run.start]) for run, _ in runs)
        chunks = (heights, *((size,) for size in array.shape[1:]))
        return da.Array(graph, name, chunks, meta=np.empty((0, *origin), array.dtype))

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        """`dask.compute`, where the passes run."""
        return self._backend.compute(*collections)

    def _is_shared(self, folder: Place) -> bool:
        return self.is_local or is_shared(folder, self._backend.ask)

    def _serve(self) -> None:
        PROCESS.serve(self._lease, self.budget, self._threads if self.is_local else 0)


def _read_from(array: ShardedArray, source: Any) -> None:
    array.function, array.held = read_part, None
    array.arguments = source, array.edges, array.partition.number


def _picker(key: int, shards: range) -> Callable[[Any], list[Any]]:
    # Nested, so that it travels by value: the scheduler may have no bigrank.
    def blocks(held: Any) -> list[Any]:
        return [getattr(held, "blocks", held)[key, number] for number in shards]

    return blocks
