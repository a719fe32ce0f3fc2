"""Time ingest against pandas and SciPy on a clean CSV, and measure its peak memory.

    python scripts/bench_ingest.py --lines 10_000_000
    python scripts/bench_ingest.py --lines 100_000_000 --memory 1GB --no-baseline

Each measurement is a fresh process, timed after its imports, on a file in the page cache. The two
sides take turns. The exit code is 1 if the ratio is above 2.5 or the peak is above the budget.
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MOST_RATIO = 2.5


def write_csv(path, lines, rows, cols, text_ids):
    """Half-star ratings in random order, with skewed popularity and a timestamp column."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    rng = np.random.default_rng(0)
    stars = pa.array([f"{n / 2:.1f}" for n in range(1, 11)])
    with open(path, "wb") as file:
        file.write(b"userId,movieId,rating,timestamp\n")
        for start in range(0, lines, 10**6):
            size = min(10**6, lines - start)
            ids = [pa.array((n * rng.random(size) ** 1.5).astype(int) + 1) for n in (rows, cols)]
            if text_ids:
                ids = [pc.utf8_replace_slice(i.cast(pa.string()), 0, 0, "id-") for i in ids]
            values = stars.take(rng.integers(0, 10, size))
            times = rng.integers(10**9, 17 * 10**8, size)
            table = pa.table([*ids, values, times], names=list("ijvt"))
            csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style="none"))


def baseline(path, args):
    import pandas as pd
    from scipy import sparse

    start = time.perf_counter()
    frame = pd.read_csv(path, usecols=["userId", "movieId", "rating"])
    rows, cols = (pd.factorize(frame[name], sort=True)[0] for name in ("userId", "movieId"))
    matrix = sparse.csr_array((frame["rating"].to_numpy(), (rows, cols)))
    matrix.tocsc()
    return time.perf_counter() - start, matrix.shape, matrix.nnz


def ingest(path, args):
    from bigrank.ingest import ingest

    start = time.perf_counter()
    store = ingest(path, path.with_suffix(".zarr"), memory=args.memory, force=True)
    return time.perf_counter() - start, store.shape, store.entries


def child(args):
    path = Path(args.file)
    if args.side == "write":
        write_csv(path, args.lines, args.rows, args.cols, args.text_ids)
        print("{}")
        return
    seconds, shape, entries = {"baseline": baseline, "ingest": ingest}[args.side](path, args)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(json.dumps({"seconds": seconds, "peak": peak, "matrix": [*shape, entries]}))


def run(side, path):
    command = [sys.executable, __file__, *sys.argv[1:], "--side", side, "--file", path]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def report(results, memory):
    """Print the figures, and return whether they meet the targets."""
    from bigrank.budget import format_bytes, memory_budget

    seconds, peaks = {}, {}
    for side, runs in results.items():
        seconds[side] = statistics.median(run["seconds"] for run in runs)
        peaks[side] = max(run["peak"] for run in runs)
        each = ", ".join(f"{run['seconds']:.2f}" for run in runs)
        print(f"{side:9} median {seconds[side]:.2f} s ({each}), peak {format_bytes(peaks[side])}")
    matrices = {tuple(run["matrix"]) for runs in results.values() for run in runs}
    if len(matrices) > 1:
        sys.exit(f"the runs disagree on rows, columns and entries: {matrices}")
    print("matrix    {:,} x {:,}, {:,} entries".format(*matrices.pop()))
    budget = memory_budget(memory)
    print(f"memory    {peaks['ingest'] / budget:.0%} of the budget of {format_bytes(budget)}")
    if "baseline" not in results:
        return peaks["ingest"] <= budget
    ratio = seconds["ingest"] / seconds["baseline"]
    print(f"ratio     {ratio:.2f} (target: at most {MOST_RATIO})")
    return peaks["ingest"] <= budget and ratio <= MOST_RATIO


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--rows", type=int, help="default: one for every 130 lines")
    parser.add_argument("--cols", type=int, default=10_700)
    parser.add_argument("--memory", help="ingest's budget, such as 1GB")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--text-ids", action="store_true")
    parser.add_argument(
        "--no-baseline", action="store_true", help="for more lines than fit in memory"
    )
    parser.add_argument("--folder", help="where to put the file and the store")
    parser.add_argument("--side", help=argparse.SUPPRESS)
    parser.add_argument("--file", help=argparse.SUPPRESS)
    args = parser.parse_args()
    args.rows = args.rows or max(args.lines // 130, 10)
    if args.side:
        return child(args)
    results = {side: [] for side in ("baseline", "ingest")[args.no_baseline :]}
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        path = Path(folder) / "ratings.csv"
        run("write", path)
        print(f"file      {args.lines:,} lines, {path.stat().st_size / 1e6:,.0f} MB")
        for _ in range(args.repeats):
            for side, runs in results.items():
                runs.append(run(side, path))
    sys.exit(0 if report(results, args.memory) else 1)


if __name__ == "__main__":
    main()
