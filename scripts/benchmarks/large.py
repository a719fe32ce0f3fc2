"""Whole commands on data that the memory budget cannot hold."""

import json
import os
import shutil
import statistics
from itertools import pairwise

from benchmarks.data import blocks, rank_for, sizes, synthetic
from benchmarks.measuring import heading, mib, python, row


def _command(*arguments):
    done = python("-m", "bigrank", *arguments, "--json")
    return {**json.loads(done["out"]), "seconds": done["seconds"], "peak": done["peak"]}


def _disk(path):
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def _whole_fit(folder, store, method, memory, rank=20):
    model = folder / f"{method}.model.zarr"
    fit = _command(
        "fit", store, "--rank", rank, "--method", method, "--memory", memory, "-o", model
    )
    rmse = _command("evaluate", model, folder / "test.zarr")["rmse"]
    figures = round(fit["seconds"]), mib(fit["peak"]), mib(_disk(model))
    row(f"fit, `{method}`", *figures, fit["iterations"], fit["rank"], f"{rmse:.4f}")
    return model


def outofcore(args):
    folder = synthetic("100M", args)
    print(f"The store takes {mib(_disk(folder / 'train.zarr'))}. The budget is 1 GB.")
    heading("command", "seconds", "peak", "written", "steps", "rank", "test RMSE")
    for method in args.methods:
        _whole_fit(folder, folder / "train.zarr", method, "1GB", rank_for(method))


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
