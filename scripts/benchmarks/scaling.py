"""How a step's time, memory and traffic grow with the entries, the shape and the workers."""

import multiprocessing
import statistics
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
from benchmarks.data import rank_for, sizes, synthetic
from benchmarks.measuring import THREADS, heading, mib, row, timed, warm_up, watched
from threadpoolctl import threadpool_limits

# The steps after which each method is at its full rank, and settings under which it goes on.
_EXACT = {"exact": True, "precision": "single"}
_METHODS = {
    "bayes": (1, {}),
    "als": (1, {"reg": 0.01}),
    "admira": (1, _EXACT),
    "fpca": (4, {"reg": 0.01, **_EXACT}),
}


def _clock(owner, name, seconds):
    """Add the time of every call, on any thread, to the list `seconds`."""
    function = getattr(owner, name)

    def clocked(*arguments):
        took, result = timed(function, *arguments)
        seconds.append(took)
        return result

    setattr(owner, name, clocked)


def _stepper(pipe, path, method, rank, workers=None, memory=None):
    """A fit that sends what each step took, and waits for leave to take the next."""
    import dask

    import bigrank
    from bigrank.engine import connect
    from bigrank.operators import blocks, sampling

    (skipped, options), spent, before = _METHODS[method], defaultdict(list), {}
    warm_up(method=method, **options)
    for name in ("_regress", "_fused", "_atom_system"):
        _clock(sampling, name, spent["kernels"])
    _clock(blocks.View, "_decode", spent["reading"])

    def totals():
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        now = {"seconds": time.perf_counter(), "cpu": time.process_time(), "sent": sent}
        return {**now, **{name: sum(times) for name, times in spent.items()}}

    def pause(entry):
        if entry["iteration"] >= skipped:
            pipe.send({name: now - before.get(name, 0) for name, now in totals().items()})
            pipe.recv()
            before.update(totals())

    with suppress(EOFError), dask.config.set(num_workers=workers), connect(workers) as client:
        options = {**options, "memory": memory, "client": client, "progress": pause}
        bigrank.fit(path, rank, method=method, tol=0, **options)


def _core_speed_up():
    """What a second thread gains on matrix products just now. A shared host can keep it low."""
    square = np.ones((512, 512), np.float32)
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        one = timed(list, map(np.dot, *[[square] * 60] * 2))[0]
        return one / timed(list, pool.map(np.dot, *[[square] * 60] * 2))[0]


def _steps_in_turn(cases, rounds):
    """Fits in processes of their own take one step each, round after round. Returns medians."""
    context, pipes, processes = multiprocessing.get_context("spawn"), [], []
    for case in cases:
        ours, theirs = context.Pipe()
        processes.append(context.Process(target=_stepper, args=(theirs,), kwargs=case))
        processes[-1].start()
        theirs.close()
        pipes.append(ours)
    for pipe in pipes:
        pipe.recv()
    steps = [[] for _ in cases]
    for _ in range(rounds):
        control = _core_speed_up()
        for pipe, done in zip(pipes, steps, strict=True):
            pipe.send(None)
            done.append({**pipe.recv(), "control": control})
    results = []
    for pipe, process, done in zip(pipes, processes, steps, strict=True):
        with watched(process.pid) as peaks:
            medians = {name: statistics.median(step[name] for step in done) for name in done[0]}
        results.append({**medians, "peak": peaks[process.pid]})
        pipe.close()
        process.join()
    return results


def _least_memory(method, rank, args):
    """A budget that holds the factors and leaves the cache nothing."""
    from bigrank.fitting.methods import solver_class

    return int(solver_class(method).copies * sum(sizes("100M", args)[:2]) * 4 * (rank + 8)) + 10**6


def _empty_pass(path):
    import bigrank
    from bigrank.engine import Engine

    with Engine() as engine:
        jobs = engine.runs(bigrank.open(path).blocks)
        return statistics.median(timed(list, engine.map(len, jobs))[0] for _ in range(9))


def growth(args):
    small, large = (synthetic(name, args) / "train.zarr" for name in ("10M", "100M"))
    print(f"A pass over 100M entries whose tasks do nothing takes {_empty_pass(large):.3f} s.")
    heading(
        "method", "10M", "100M", "growth", "in kernels", "no cache", "times cached", "its peak",
        "1 worker", "2 workers", "speed-up", "BLAS's", "times threads", "sent", "driver's peak",
    )  # fmt: skip
    for method in args.methods:
        rank = rank_for(method)
        changes = [{"path": small}, {}, {"memory": _least_memory(method, rank, args)}]
        changes += [{"workers": 1}, {"workers": 2}]
        common = {"path": large, "method": method, "rank": rank}
        cases = [{**common, **change} for change in changes]
        results = _, many, cold, _, two = _steps_in_turn(cases, args.repeats)
        assert cold["reading"] and not many["reading"], "the cache was not as intended"
        a, b, c, d, e = (result["seconds"] for result in results)
        local = a, b, b / a, f"{many['kernels'] / THREADS / b:.0%}", c, c / b, mib(cold["peak"])
        shared = d, e, d / e, two["control"], e / b, mib(two["sent"]), mib(two["peak"])
        row(method, *local, *shared)


def _one_heavy_column(path, rows):
    """Each row has an entry in column 0, and one in another column."""
    import bigrank

    rng = np.random.default_rng(0)
    cols = np.column_stack([np.zeros(rows, int), rng.integers(1, 1000, rows)]).ravel()
    values = rng.normal(size=rows).repeat(2) * rng.normal(size=1000)[cols]
    bigrank.ingest((np.arange(rows).repeat(2), cols, np.float32(values)), path)


def shapes(args):
    from bigrank.synth import synth

    rows = int(5_000_000 * args.scale)
    tall, heavy = args.folder / "tall.zarr", args.folder / "heavy.zarr"
    synth(tall, rows, 20, 16 * rows, 5, "ratings")
    _one_heavy_column(heavy, rows)
    heading("store", "method", "seconds a step", "cores in use", "peak, of 3,072 MiB")
    for name, path in (("5M x 20", tall), ("half in one column", heavy)):
        for method in args.methods:
            case = {"path": path, "method": method, "rank": 4, "memory": "3GiB"}
            (took,) = _steps_in_turn([case], 1)
            row(name, method, took["seconds"], took["cpu"] / took["seconds"], mib(took["peak"]))
