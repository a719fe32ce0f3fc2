"""Passes on a distributed cluster, as graphs of pure tasks that Dask may retry, steal or move."""

import operator
import pickle
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, repeat
from typing import Any

import cloudpickle
import dask.config
import numpy as np
from dask import delayed
from distributed import Client, Future

from bigrank.engine import worker
from bigrank.engine.blocks import HeldBlock
from bigrank.engine.partition import Partition
from bigrank.engine.placement import cut
from bigrank.engine.process import Lease
from bigrank.engine.program import Inputs, Program, overlap
from bigrank.engine.sharded import Held, ShardedArray
from bigrank.engine.workers import Workers
from bigrank.errors import BigrankError, InputError

# A thread's share of a long pass is cut into tasks of about so many seconds, which others can
# steal, and into no more than so many. A stolen task moves its total and its part of a factor, so
# shorter ones would make the traffic grow with the rows.
_TASK_SECONDS, _MOST_ROUNDS = 8.0, 8
# The workers form a tree with this many branches: arguments go down it, and sums come up.
_BRANCHES = 2
# A total of up to so many bytes may stay in memory with its task's blocks.
_SMALL_TOTAL = 2**23


class Cluster:
    """The backend for a distributed client.

    Tasks call only the standard library, on a `Tasks` object that the first of them unpickles, so
    the scheduler needs no bigrank. A task names the worker that has its shards cached, as a hint.
    """

    def __init__(self, client: Client) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
        self._client, self._workers = client, Workers(client)
        self.check, self.ask = self._workers.check, self._workers.ask
        # The processor time that a pass of each name took.
        self._seconds: dict[str, float] = {}
        # The jobs that may not be done, and the worker that each was given to.
        self._jobs: dict[Future, str] = {}

    @property
    def slots(self) -> int:
        return sum((self._workers.threads or self._workers.refresh()).values())

    @property
    def processes(self) -> int:
        return len(self._workers.threads or self._workers.refresh())

    def run(
        self, partition: Partition, program: Program, inputs: Inputs, shards: range, lease: Lease
    ) -> tuple[list[Any], Held]:
        def attempt() -> tuple[Any, list[tuple[range, Any]], int]:
            partition.placement.update(self._workers.refresh())
            tasks = worker.Tasks(program, replace(lease, layout=partition.placement.changes))
            root, runs = self._graph(tasks, self._runs(partition, program, shards), program, inputs)
            return self._report(root), runs, len(tasks.pickled)

        report, runs, size = self._workers.without_unfit(attempt)
        if shards == partition.shards:
            self._seconds[program.name] = sum(seconds for *_, seconds in report.value.times)
            partition.placement.observe(program.name, report.value.times, report.ran)
        lineage, owners = {uuid.uuid4().hex: size}, frozenset(inputs.owners)
        for array in inputs.parts + inputs.wholes:
            lineage, owners = lineage | array.held.lineage, owners | array.held.owners
        return report.value.totals, Held(runs, lineage, owners)

    def _runs(
        self, partition: Partition, program: Program, shards: range
    ) -> dict[str, list[range]]:
        """For each worker that has a part in the pass, the shards of each of its tasks."""
        threads = self._workers.threads
        # Until it has been timed, a pass is taken to cost what a light one does.
        seconds = self._seconds.get(program.name, 5e-9 * partition.costs.sum()) / self.slots
        rounds = min(max(int(seconds / _TASK_SECONDS), 1), _MOST_ROUNDS)
        runs = {}
        for address, run in partition.placement.runs.items():
            shares = [1.0] * (rounds * threads[address])
            if own := overlap(run, shards):
                runs[address] = list(filter(None, cut(partition.costs, own, shares)))
        return runs

    def _graph(
        self, tasks: worker.Tasks, runs: dict[str, list[range]], program: Program, inputs: Inputs
    ) -> tuple[Future, list[tuple[range, Any]]]:
        """Submit a pass. Returns the future of its totals, and those of its tasks' blocks."""
        # The root has the most to do at the end, and the worker with the most shards is fastest.
        tree = sorted(runs, key=lambda address: -sum(map(len, runs[address])))
        held, sums = [], []
        copies = self._spread(tasks, tree)

        def task(n: int, name: str, *arguments: Any, priority: int = 1) -> Future:
            call = operator.call, copies[n], name, *arguments
            return self._submit(name, tree[n], *call, priority=priority)

        for n, address in enumerate(tree):
            threads = self._workers.threads[address]
            parts: list[Future] = []
            # A task's blocks outlive its total, and must not follow that if the task is stolen.
            parted = len(runs[address]) > threads or program.nbytes > _SMALL_TOTAL
            for order, run in enumerate(runs[address]):
                if len(parts) > threads:
                    parts = [task(n, "add", *parts)]
                given = run.start, run.stop, *inputs.holders(run)
                total = blocks = task(n, "run", *given, priority=-order)
                if inputs.kept and parted:
                    blocks = self._submit("blocks", None, getattr, total, "blocks")
                    total = self._submit("total", None, operator.methodcaller("alone"), total)
                parts.append(total)
                held += [(run, blocks)] if inputs.kept else []
            sums.append(parts)
        for n in range(len(tree) - 1, 0, -1):
            alone = len(sums[n]) == 1 and not inputs.kept
            sums[(n - 1) // _BRANCHES] += sums[n] if alone else [task(n, "add", *sums[n])]
        return task(0, "finish", *sums[0]), held

    def _spread(self, tasks: worker.Tasks, tree: list[str]) -> list[Future]:
        """For each worker, the future from which it gets the pass.

        Left to itself, Dask would have every worker fetch it from the first.
        """
        loaded, copies = self._literal(tasks), list[Future]()
        for n, address in enumerate(tree):
            source = copies[(n - 1) // _BRANCHES] if n else loaded
            forwards = len(tree) > 1 + _BRANCHES and _BRANCHES * n + 1 < len(tree)
            copies.append(self._moved(source, address) if forwards else source)
        return copies

    def map(
        self,
        function: Callable[..., Any],
        jobs: Iterator[Any],
        shared: tuple[Any, ...],
        lease: Lease,
        ahead: int,
    ) -> Iterator[Any]:
        self._workers.refresh()
        tasks = self._literal(worker.Tasks((function, shared), lease))
        waiting: deque[tuple[bytes, Future]] = deque()

        def submit(job: bytes) -> Future:
            # Left to itself, Dask would favour the one worker that has `tasks`.
            threads = self._workers.refresh()
            self._jobs = {job: address for job, address in self._jobs.items() if not job.done()}
            busy = Counter(self._jobs.values())
            address = min(threads, key=lambda name: busy[name] / threads[name])
            future = self._submit("job", address, operator.call, tasks, "job", job, priority=0)
            self._jobs[future] = address
            return future

        def result(job: bytes, future: Future) -> Any:
            tries = chain([future], map(submit, repeat(job)))
            return self._workers.without_unfit(lambda: self._report(next(tries)).value)

        for job in map(cloudpickle.dumps, jobs):
            waiting.append((job, submit(job)))
            if len(waiting) >= ahead:
                yield result(*waiting.popleft())
        while waiting:
            yield result(*waiting.popleft())

    def map_partitions(
        self,
        function: Callable[..., Any],
        jobs: list[tuple[Any, Any]],
        shared: tuple[Any, ...],
        lease: Lease,
    ) -> Iterator[Any]:
        """One graph, so that what the partitions have in common is computed once."""
        tasks, call = self._literal(worker.Tasks((function, shared), lease)), delayed(operator.call)
        graph = [call(tasks, "job", cloudpickle.dumps(job), part) for job, part in jobs]
        futures = self._client.compute(graph, **self._workers.hint(None))
        self._jobs |= dict.fromkeys(futures, "")
        return (self._report(future).value for future in futures)

    def settle(self) -> None:
        for future in self._jobs:
            try:
                self._workers.result(future)
            except BigrankError:
                return
            except Exception:
                continue

    def spare_bytes(self, lease: Lease) -> int:
        return next(self.map(worker.spare_bytes, iter([lease.memory]), (), lease, 1))

    def upload(self, array: ShardedArray, parts: Iterable[np.ndarray]) -> Held:
        """Send an array from the driver, for workers that share no folder with it."""
        placement, runs = array.partition.placement, []
        placement.update(self._workers.refresh())
        for number, part in enumerate(parts):
            address = next(name for name, run in placement.runs.items() if number in run)
            blocks = {(array.key, number): HeldBlock(part, spills=False)}
            runs.append((range(number, number + 1), self._moved(self._literal(blocks), address)))
        return Held(runs)

    def compute(self, *collections: Any) -> tuple[Any, ...]:
        futures = self._client.compute(list(collections), **self._workers.hint(None))
        return tuple(map(self._workers.result, futures))

    def release(self, owner: str) -> None:
        self._workers.tell(worker.release, owner)

    def _literal(self, value: Any) -> Future:
        """A value as a task. Scattered data would be lost for good with its worker.

        It has no hint: once all workers are gone, Dask waits for the very one that a task names.
        """
        return self._submit("load", None, pickle.loads, pickle.dumps(value, protocol=5))

    def _moved(self, future: Future, address: str) -> Future:
        return self._submit("relay", address, operator.getitem, [future], 0)

    def _submit(self, name: str, address: str | None, *task: Any, priority: int = 1) -> Future:
        key, hint = (f"bigrank-{name}", uuid.uuid4().hex), self._workers.hint(address)
        # The short side's factors are meant to be in the graph.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            try:
                return self._client.submit(*task, key=key, priority=priority, **hint)
            except Exception:
                self._workers.require_scheduler()
                raise

    def _report(self, future: Future) -> worker.Report:
        report = self._workers.result(future)
        if report.error is not None:
            raise report.error
        return report
