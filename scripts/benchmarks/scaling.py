"""How a step's time and memory grow with the entries and the shape, on two threads."""

import numpy as np
from benchmarks.data import synthetic
from benchmarks.measuring import heading, mib, row
from benchmarks.stepping import steps_in_turn


def growth(args):
    paths = [synthetic(name, args) / "train.zarr" for name in ("10M", "100M")]
    heading("method", "10M", "100M", "growth", "peak on 100M")
    for method in args.methods:
        few, many = steps_in_turn([{"path": p, "method": method} for p in paths], args.repeats)
        a, b = few["seconds"], many["seconds"]
        row(method, a, b, b / a, mib(many["peak"]))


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
            (took,) = steps_in_turn([case], 1)
            row(name, method, took["seconds"], took["cpu"] / took["seconds"], mib(took["peak"]))
