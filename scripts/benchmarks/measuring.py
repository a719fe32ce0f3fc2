"""Time and peak memory of work in a process of its own."""

import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[2]
THREADS = len(os.sched_getaffinity(0))


@contextmanager
def watched(pid):
    """Yields the peak resident bytes of the process and of each descendant, by id.

    The kernel keeps each peak, so only growth in a process's last 0.1 s can be missed.
    """
    peaks, done = {}, threading.Event()

    def look():
        with suppress(psutil.Error):
            for process in (root := psutil.Process(pid), *root.children(recursive=True)):
                with suppress(OSError, IndexError):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process.pid] = 1024 * int(status.partition("VmHWM:")[2].split()[0])

    def watch():
        while not done.wait(0.1):
            look()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()
        look()


def fresh(function, *arguments, **options):
    """The dictionary that `function` returns in a new process, with the sum of `peak`s."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with watched(pool.submit(os.getpid).result()) as peaks:
            result = pool.submit(function, *arguments, **options).result()
        return {**result, "peak": sum(peaks.values())}


def environment(code=ROOT, threads=None):
    """Under this, `python -P` imports the bigrank in the folder `code`, and these benchmarks."""
    path = os.pathsep.join(map(str, (code, ROOT / "scripts")))
    limit = {"DASK_NUM_WORKERS": str(threads)} if threads else {}
    return {**os.environ, "PYTHONPATH": path, **limit}


@contextmanager
def running(command, grace=0, **options):
    """A process that gets `grace` seconds to end afterwards, and is then killed with its own."""
    process = psutil.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, **options)
    try:
        yield process
    finally:
        family = [process]
        with suppress(psutil.NoSuchProcess):
            family += process.children(recursive=True)
        with suppress(psutil.TimeoutExpired):
            process.wait(grace)
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


def python(*arguments, check=True, **options):
    """Run Python to its end. Returns its seconds, its peak memory, and what it printed."""
    command, started = [sys.executable, *map(str, arguments)], time.perf_counter()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, **options) as process, watched(process.pid) as peaks:
        out, err = process.communicate()
        seconds = time.perf_counter() - started
    if check and process.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{err}")
    printed = {"out": out, "err": err, "code": process.returncode}
    return {"seconds": seconds, "peak": sum(peaks.values()), **printed}


def command(*arguments, check=True):
    """What `python` returns for a bigrank command, and what that prints with --json."""
    done = python("-P", "-m", "bigrank", *arguments, "--json", check=check, env=environment())
    return ({} if done["code"] else json.loads(done["out"])) | done


def timed(function, *arguments, **options):
    started = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - started, result


def in_turn(calls, repeats):
    """The median seconds of each named call. All run once untimed, and then take turns."""
    rounds = [[timed(call)[0] for call in calls.values()] for _ in range(repeats + 1)]
    return dict(zip(calls, map(statistics.median, zip(*rounds[1:], strict=True)), strict=True))


def warm_up(**options):
    """Load bigrank's kernels and Dask, as a peer's import loads its code. Warnings go quiet."""
    import dask.array  # noqa: F401
    import numpy as np

    import bigrank

    warnings.simplefilter("ignore", bigrank.BigrankWarning)
    bigrank.fit(np.random.default_rng(0).normal(size=(30, 30)), 2, max_iter=3, **options)


def mib(size):
    return f"{size / 2**20:,.0f} MiB"


def megabytes(size):
    return f"{size / 1e6:,.1f} MB"


def heading(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    """A line of a Markdown table. Numbers get three digits."""
    texts = (f"{c:.3g}" if isinstance(c, float) and c < 999 else str(c) for c in cells)
    print("|", " | ".join(texts), "|", flush=True)
