"""How time, memory and traffic grow with the entries, the shape and the workers."""

import json
import os
import shutil
import statistics
import time
from collections import defaultdict
from itertools import pairwise

import numpy as np
import psutil
from benchmarks.data import blocks, sizes, synthetic
from benchmarks.measuring import THREADS, fresh, heading, mib, python, row, timed, warm_up

# Settings under which each method soon takes steps at rank 20, and how many to take.
_EXACT = {"exact": True, "precision": "single"}
_STEPS = {
    "bayes": {"max_iter": 4},
    "als": {"max_iter": 4, "reg": 0.01},
    "admira": {"max_iter": 3, **_EXACT},
    "fpca": {"max_iter": 6, "reg": 0.01, **_EXACT},
}


def _clock(owner, name, seconds):
    """Add the time of every call, on any thread, to the list `seconds`."""
    function = getattr(owner, name)

    def clocked(*arguments):
        took, result = timed(function, *arguments)
        seconds.append(took)
        return result

    setattr(owner, name, clocked)


def step(path, method, rank=20, workers=0, **options):
    """The seconds of a step, as the mean of the last two, with what it spent and sent in them."""
    import bigrank
    from bigrank.engine import connect
    from bigrank.operators import blocks, sampling

    options = {**_STEPS[method], "method": method, **options}
    warm_up(**{key: options[key] for key in options.keys() - {"max_iter", "memory"}})
    spent, marks = defaultdict(list), []
    if not workers:
        for name in ("_regress", "_fused", "_atom_system"):
            _clock(sampling, name, spent["kernels"])
        _clock(blocks.View, "_decode", spent["reading"])

    def mark(_):
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        now = {"seconds": time.perf_counter(), "cpu": time.process_time(), "sent": sent}
        marks.append({**now, **{name: sum(times) for name, times in spent.items()}})

    import dask

    with (
        dask.config.set(num_workers=workers or None),
        connect(workers=workers or None, memory=options.get("memory")) as client,
    ):
        bigrank.fit(path, rank, client=client, progress=mark, **options)
    return {name: (marks[-1][name] - marks[-3][name]) / 2 for name in marks[-1]}


def _least_memory(method, name, args):
    """A budget that holds the factors and leaves the cache nothing."""
    from bigrank.solvers import solver_class

    return int(solver_class(method).copies * sum(sizes(name, args)[:2]) * 4 * 28) + 10**6


def _empty_pass(path):
    import bigrank
    from bigrank.engine import Engine

    with Engine() as engine:
        jobs = engine.runs(bigrank.open(path).blocks)
        return statistics.median(timed(list, engine.map(len, jobs))[0] for _ in range(9))


def growth(args):
    small, large = (synthetic(name, args) / "train.zarr" for name in ("10M", "100M"))
    print(f"A pass over 100M entries whose tasks do nothing takes {_empty_pass(large):.3f} s.")
    heading("method", "10M", "100M", "growth", "in kernels", "100M, no cache", "times cached")
    for method in _STEPS:
        memory = _least_memory(method, "100M", args)
        cases = (small, None), (large, None), (large, memory)
        few, many, cold = (fresh(step, path, method, memory=budget) for path, budget in cases)
        assert cold["reading"] and not many["reading"], "the cache was not as intended"
        a, b, c = few["seconds"], many["seconds"], cold["seconds"]
        row(method, a, b, b / a, f"{many['kernels'] / THREADS / b:.0%}", c, c / b)


def _command(*arguments):
    done = python("-m", "bigrank", *arguments, "--json")
    return {**json.loads(done["out"]), "seconds": done["seconds"], "peak": done["peak"]}


def _disk(path):
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def _whole_fit(folder, store, method, memory):
    model = folder / f"{method}.model.zarr"
    fit = _command("fit", store, "--rank", 20, "--method", method, "--memory", memory, "-o", model)
    rmse = _command("evaluate", model, folder / "test.zarr")["rmse"]
    figures = round(fit["seconds"]), mib(fit["peak"]), mib(_disk(model))
    row(f"fit, `{method}`", *figures, fit["iterations"], fit["rank"], f"{rmse:.4f}")
    return model


def outofcore(args):
    folder = synthetic("100M", args)
    print(f"The store takes {mib(_disk(folder / 'train.zarr'))}. The budget is 1.2 GB.")
    heading("command", "seconds", "peak", "written", "steps", "rank", "test RMSE")
    for method in _STEPS:
        _whole_fit(folder, folder / "train.zarr", method, "1.2GB")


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
        for method in _STEPS:
            took = fresh(step, path, method, 4, memory="3GiB")
            row(name, method, took["seconds"], took["cpu"] / took["seconds"], mib(took["peak"]))


def workers(args):
    path = synthetic("100M", args) / "train.zarr"
    heading("method", "threads", "1 worker", "2 workers", "speed-up", "times threads", "sent")
    for method in _STEPS:
        rounds = [
            [fresh(step, path, method, workers=count) for count in (0, 1, 2)]
            for _ in range(args.repeats if method == "bayes" else 1)
        ]
        local, one, two = np.median([[run["seconds"] for run in runs] for runs in rounds], axis=0)
        row(method, local, one, two, one / two, two / local, mib(rounds[0][2]["sent"]))


def _to_parquet(store, path):
    import pyarrow as pa
    from pyarrow import parquet

    schema = pa.schema({"user": pa.int32(), "item": pa.int32(), "rating": pa.float32()})
    with parquet.ParquetWriter(path, schema, use_dictionary=["rating"]) as writer:
        for block in blocks(store):
            writer.write_table(pa.table(list(block), schema=schema))


def billion(args):
    import bigrank

    folder, memory = args.folder / "1B", "1.9GiB"
    made, text, store = (folder / name for name in ("made.zarr", "ratings.parquet", "train.zarr"))
    folder.mkdir()
    recipe = dict(zip(("--rows", "--cols", "--entries"), sizes("1B", args), strict=True))
    recipe |= {"--kind": "ratings", "--rank": 20, "--test-output": folder / "test.zarr"}
    recipe |= {"--test-entries": 10**6, "--memory": memory, "-o": made}
    heading("command", "seconds", "peak", "written", "steps", "rank", "test RMSE")
    done = _command("synth", *(word for pair in recipe.items() for word in pair))
    row("synth", round(done["seconds"]), mib(done["peak"]), mib(_disk(made)), "", "", "")
    _to_parquet(made, text)
    shutil.rmtree(made)
    done = _command("ingest", text, "-o", store, "--memory", memory)
    row("ingest", round(done["seconds"]), mib(done["peak"]), mib(_disk(store)), "", "", "")
    os.remove(text)
    history = bigrank.load(_whole_fit(folder, store, "bayes", memory)).history
    each = statistics.median(b["seconds"] - a["seconds"] for a, b in pairwise(history))
    print(f"\n{done['entries']:,} entries; a step takes {each:.1f} s.")
