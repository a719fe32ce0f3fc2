"""Whole commands, from the start of Python to its end."""

import os
import statistics
from pathlib import Path

import numpy as np
import pyarrow as pa
from benchmarks.data import arrays, prepared, real_folder
from benchmarks.measuring import heading, mib, python, row
from pyarrow import csv

_IMPORTS = "import numpy, scipy.sparse, numba, dask.array, zarr, pyarrow.csv, threadpoolctl, click"
_PANDAS_AND_LIBMF = """
import sys, numpy as np, pandas as pd
from benchmarks.peers import libmf
frame = pd.read_csv(sys.argv[1])
(rows, row_ids), (cols, col_ids) = (pd.factorize(frame[name]) for name in ("user", "item"))
_, fit = libmf((rows, cols, frame["rating"].to_numpy()), None, 20, 0.03)
np.savez(sys.argv[2], fit.left, fit.right, row_ids, col_ids)
"""


def processes(args):
    def fit(source):
        return "-m", "bigrank", "fit", source, "--rank", 20, "-o", args.folder / "model", "--force"

    small = real_folder() / "movielens-small" / "ratings.csv"
    cache = {"env": {**os.environ, "NUMBA_CACHE_DIR": str(args.folder / "kernels")}}
    first = python(*fit(small), **cache)
    heading("process", "seconds", "peak")
    row("`bigrank fit`, movielens-small, compiling", first["seconds"], mib(first["peak"]))
    commands = {"`bigrank fit`, movielens-small": fit(small), "imports alone": ("-c", _IMPORTS)}
    _race({**commands, "`bigrank --help`": ("-m", "bigrank", "--help")}, 2 * args.repeats, cache)

    columns, large = arrays(prepared("9M", args), "train"), args.folder / "9M.csv"
    order = np.random.default_rng(0).permutation(len(columns[0]))
    csv.write_csv(pa.table([part[order] for part in columns], ["user", "item", "rating"]), large)
    theirs = "-c", _PANDAS_AND_LIBMF, large, args.folder / "libmf.npz"
    commands = {"`bigrank fit`, 9M-line CSV": fit(large), "pandas and LIBMF, 9M-line CSV": theirs}
    _race(commands, args.repeats, {**cache, "cwd": Path(__file__).parents[1]})


def _race(commands, repeats, options):
    rounds = [
        [python(*command, **options) for command in commands.values()] for _ in range(repeats)
    ]
    for name, runs in zip(commands, zip(*rounds, strict=True), strict=True):
        seconds, peak = (statistics.median(run[key] for run in runs) for key in ("seconds", "peak"))
        row(name, seconds, mib(peak))
