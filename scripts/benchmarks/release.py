"""This checkout against an earlier commit, on two threads. Each fits stores that it wrote."""

import os
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks.data import SYNTHETIC, real_split, synthetic
from benchmarks.measuring import ROOT, fresh, heading, mib, row, timed, warm_up
from benchmarks.stepping import METHODS, medians, steps_in_turn


def unpacked(commit, folder):
    def git(*arguments):
        done = subprocess.run(["git", "-C", ROOT, *arguments], stdout=subprocess.PIPE)
        return sys.exit(f"git cannot give {commit}.") if done.returncode else done.stdout

    code = folder / git("rev-parse", "--short=12", f"{commit}^{{commit}}").decode().strip()
    code.mkdir(exist_ok=True)
    subprocess.run(["tar", "-x", "-C", code], input=git("archive", commit, "bigrank"), check=True)
    return code


def _imported(code):
    """For a new process, which has not yet imported any bigrank."""
    sys.path.insert(0, str(code))
    os.environ["DASK_NUM_WORKERS"] = "2"
    import bigrank

    assert Path(bigrank.__file__).is_relative_to(code), bigrank.__file__
    return bigrank


def _compile(code, methods):
    """Compiling in a measured process would add to its peak memory."""
    _imported(code)
    for method in {"bayes", *methods}:
        warm_up(method=method, **METHODS[method])
    return {}


def _synthetic_fit(code, folder):
    bigrank = _imported(code)
    warm_up()
    seconds, model = timed(bigrank.fit, folder / "train.zarr", 20)
    rmse = model.evaluate(folder / "test.zarr")["rmse"]
    return {"seconds": seconds, "steps": model.iterations, "rmse": rmse}


def _real_fit(code, name, path):
    bigrank, (train, test) = _imported(code), real_split(name)
    store = bigrank.ingest(train, path, force=True)
    model = bigrank.fit(store, 20)
    seconds = statistics.median(timed(bigrank.fit, store, 20)[0] for _ in range(3))
    return {"seconds": seconds, "steps": model.iterations, "rmse": model.evaluate(test)["rmse"]}


def _whole_fits(name, versions, args):
    """A real set is small, so it is fitted in rounds. A synthetic one is fitted once."""
    if name in SYNTHETIC:
        return [fresh(_synthetic_fit, code, synthetic(name, args, code)) for code in versions]
    rounds = [
        [fresh(_real_fit, code, name, args.folder / f"{n}.zarr") for n, code in enumerate(versions)]
        for _ in range(args.repeats)
    ]
    return map(medians, zip(*rounds, strict=True))


def release(args):
    versions = unpacked(args.against, args.folder), ROOT
    for code in versions:
        fresh(_compile, code, args.methods)

    def compared(old, new):
        ratio = new["seconds"] / old["seconds"]
        return old["seconds"], new["seconds"], ratio, mib(old["peak"]), mib(new["peak"])

    columns = f"{args.against}: seconds", "now", "ratio", f"{args.against}: peak", "now"
    heading("a step on", "method", *columns, f"{args.against}: rank", "now")
    for name in filter(SYNTHETIC.__contains__, args.data):
        cases = [{"code": c, "path": synthetic(name, args, c) / "train.zarr"} for c in versions]
        for method in args.methods:
            results = steps_in_turn([{**case, "method": method} for case in cases], args.repeats)
            row(name, method, *compared(*results), *(result["rank"] for result in results))
    scores = f"{args.against}: steps", "now", f"{args.against}: test RMSE", "now"
    heading("a whole fit at rank 20 of", *columns, *scores)
    for name in args.data:
        old, new = _whole_fits(name, versions, args)
        errors = f"{old['rmse']:.4f}", f"{new['rmse']:.4f}"
        row(name, *compared(old, new), old["steps"], new["steps"], *errors)
