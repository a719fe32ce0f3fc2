"""Task functions that worker processes can import, and ways to kill those processes."""

import gc
import os
import signal
import time
import zlib
from collections import deque
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from bigrank.engine import cached
from bigrank.engine.cache import CACHE
from bigrank.errors import InputError

# The environment in which a process of its own can import this module.
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}


def product(job, right):
    return job @ right


def problem(jobs=12):
    """Slices on both sides of the size that rides in a task, and their dense product."""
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


def layout(job, shared):
    return [(a.ctypes.data % 16, a.flags.writeable) for a in (*job, shared)]


def received(job, shared):
    return shared.ctypes.data % 64, shared.flags.writeable, zlib.crc32(shared)


def misses(job, megabytes=1):
    """Whether the job's block had to be loaded."""
    loads = []
    cached(("rig", job), lambda: (loads.append(job), np.ones(megabytes << 20, np.uint8)))
    return len(loads)


def cache_bytes():
    return CACHE.nbytes


def deadly_product(job, right, folder):
    """Kills its process the first time that it meets a job with a name."""
    name, left = job
    if name and not (folder / name).exists():
        (folder / name).touch()
        die()
    return left @ right


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def hang(job, folder):
    mark(job, folder)
    while not (folder / "go").exists():
        time.sleep(0.02)


def die_at_task(count, dask_worker):
    """For `Client.run`: the worker gets SIGKILL as it starts its `count`th task from now."""
    tasks = iter(range(1, count + 1))

    class Killer:
        def transition(self, key, start, finish, **_):
            if finish == "executing" and next(tasks) == count:
                die()

    dask_worker.plugins["killer"] = Killer()


def held_items():
    """How many items this process holds, outside Dask's logs of fixed length."""
    gc.collect()
    kinds = (list, dict, set, deque)
    found = (o for o in gc.get_objects() if type(o) in kinds and not getattr(o, "maxlen", 0))
    return sum(map(len, found))


def pids(client):
    return set(client.run(os.getpid).values())


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
