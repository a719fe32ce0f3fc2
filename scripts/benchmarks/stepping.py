"""Fits in processes of their own, which take a step only when they are told to."""

import json
import os
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection

import numpy as np
import psutil
from benchmarks.data import rank_for
from benchmarks.measuring import ROOT, environment, running, timed, warm_up, watched
from threadpoolctl import threadpool_limits

# Settings under which each method reaches its full rank soon, and then goes on.
METHODS = {
    "bayes": {},
    "als": {"reg": 0.01},
    "admira": {"exact": True, "precision": "single"},
    "fpca": {"reg": 0.01},
}
# Steps are measured once the fit has nine tenths of its rank, or after this many.
_MOST_SKIPPED = 15


def _fit(pipe, path, method, rank=None, workers=None, scheduler=None, memory=None):
    """After each step, send the rank and the workers' ids, and wait for leave to take the next."""
    import bigrank
    from bigrank.engine import connect

    options, pids, rank, measured = METHODS[method], [], rank or rank_for(method), []
    warm_up(method=method, **options)

    def pause(entry):
        if measured or entry["rank"] >= 0.9 * rank or entry["iteration"] >= _MOST_SKIPPED:
            measured.append(entry)
            pipe.send((entry["rank"], pids))
            pipe.recv()

    where = {"scheduler": scheduler} if scheduler else {"workers": workers}
    with suppress(EOFError, ConnectionError), connect(**where, memory=memory) as client:
        if client:
            client.wait_for_workers(workers, timeout=300)
            pids += client.run(os.getpid).values()
        options = {**options, "memory": memory, "client": client, "progress": pause}
        bigrank.fit(path, rank, method=method, tol=0, **options)


class _Fit:
    def __init__(self, pipe, pid):
        self._pipe, self.driver, self.workers = pipe, psutil.Process(pid), []

    def wait(self):
        """Until the fit pauses. Returns its rank."""
        try:
            rank, pids = self._pipe.recv()
        except (EOFError, ConnectionError):
            sys.exit("A fit ended before its steps were measured.")
        self.workers = [psutil.Process(pid) for pid in pids]
        return rank

    def step(self, counters=dict):
        """What one step adds to the clocks, and to the dictionary that `counters` returns."""
        before = counters() | self._clocks()
        self._pipe.send(None)
        rank, after = self.wait(), self._clocks() | counters()
        return {"rank": rank, **{name: now - before[name] for name, now in after.items()}}

    def _clocks(self):
        return {
            "seconds": time.perf_counter(),
            "cpu": sum(self.driver.cpu_times()[:2]),
            "workers' cpu": sum(sum(worker.cpu_times()[:2]) for worker in self.workers),
        }

    def peak(self):
        with watched(self.driver.pid) as peaks:
            pass
        return peaks[self.driver.pid]


@contextmanager
def stepper(code=ROOT, prefix=(), **case):
    """A fit by the bigrank in the folder `code`, on two threads or on one-thread `workers`."""
    ours, theirs = Pipe()
    arguments = theirs.fileno(), json.dumps(case, default=str)
    command = *prefix, sys.executable, "-P", "-m", "benchmarks.stepping", *arguments
    env = environment(code, threads=case.get("workers", 2))
    # Closing the pipe ends the fit.
    with running(command, grace=15, env=env, pass_fds=[theirs.fileno()]) as process, ours:
        theirs.close()
        yield _Fit(ours, process.pid)


def medians(steps):
    return {name: statistics.median(step[name] for step in steps) for name in steps[0]}


def _core_speed_up():
    """What a second thread gains on matrix products just now. A shared host can keep it low."""
    square = np.ones((512, 512), np.float32)
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        one = timed(list, map(np.dot, *[[square] * 60] * 2))[0]
        return one / timed(list, pool.map(np.dot, *[[square] * 60] * 2))[0]


def steps_in_turn(cases, rounds, counters=dict):
    """The fits take one step each, round after round. Returns each one's medians and `peak`."""
    with ExitStack() as stack:
        fits = [stack.enter_context(stepper(**case)) for case in cases]
        for fit in fits:
            fit.wait()
        steps = {fit: [] for fit in fits}
        for _ in range(rounds):
            control = _core_speed_up()
            for fit, done in steps.items():
                done.append({**fit.step(counters), "control": control})
        return [{**medians(done), "peak": fit.peak()} for fit, done in steps.items()]


if __name__ == "__main__":
    _fit(Connection(int(sys.argv[1])), **json.loads(sys.argv[2]))
