"""Task functions that worker processes can import, and ways to kill those processes."""

import gc
import os
import signal
import time
import uuid
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from bigrank.engine import Partition, cached
from bigrank.engine.cache import CACHE
from bigrank.errors import InputError

# The environment in which a process of its own can import this module.
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}


# The ends of tasks share chunks of the model, whose pieces meet on one worker.
BOUNDARY_BYTES = 6_000_000


def shards(engine, edges):
    return Partition(engine, np.array(edges), np.diff(edges))


def each(engine, function, count, *shared):
    """`function(number, *shared)` for so many shards, in one pass."""
    partition = shards(engine, range(count + 1))
    return partition.collect(partition.map(function, partition.number, *shared))


def logged(value, folder, seconds=0):
    """Leaves a file for each call."""
    time.sleep(seconds)
    mark(uuid.uuid4().hex, folder)
    return value


def element(number, array):
    return array[number]


def product(job, right):
    return job @ right


def problem(jobs=12):
    """Short and long slices, and their dense product."""
    rng = np.random.default_rng(0)
    slices = [rng.integers(-9, 9, (5 if n % 2 else 900, 16)).astype(float) for n in range(jobs)]
    right = rng.integers(-9, 9, (16, 7)).astype(float)
    return slices, right, np.vstack(slices) @ right


def echo(job, *shared):
    return job, *shared


def pid(job):
    return os.getpid()


def mark(job, folder):
    (folder / str(job)).touch()
    return job


def fail_at(job, bad, error):
    if job == bad:
        raise error
    return job


def damaged(job):
    raise InputError("chunk 7 is damaged")


def blas_threads(job):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def misses(job, megabytes=1):
    """Whether the job's block had to be loaded."""
    loads = []
    cached(("rig", job), lambda: (loads.append(job), np.ones(megabytes << 20, np.uint8)))
    return len(loads)


def cache_bytes():
    return CACHE.nbytes


def deadly(number, deaths, folder):
    """Kills its process the first time that it meets one of these shards."""
    if number in deaths and not (folder / str(number)).exists():
        mark(number, folder)
        die()
    return number


def dawdle(number, slow):
    time.sleep(0.1 if os.getpid() == slow else 0.02)
    return os.getpid()


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def hang(job, folder):
    mark(job, folder)
    while not (folder / "go").exists():
        time.sleep(0.02)


def die_at_task(count, dask_worker):
    """For `Client.run`: the worker gets SIGKILL as it starts its `count`th run of shards."""
    tasks = iter(range(1, count + 1))

    class Killer:
        def transition(self, key, start, finish, **_):
            if finish == "executing" and "run" in str(key) and next(tasks) == count:
                die()

    dask_worker.plugins["killer"] = Killer()


def assert_tidy(folder, model):
    """The model "m" is all that is left, but for the checkpoint of a fit that ran out of steps."""
    assert sorted(os.listdir(folder)) == ["m", *["m.checkpoint"] * (model.status == "step_limit")]


def collected():
    gc.collect()
    return True


def pids(client):
    return set(client.run(os.getpid).values())


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
