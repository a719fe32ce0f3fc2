"""Whole commands on data that the memory budget cannot hold."""

import os
import shutil
import statistics
import warnings
from contextlib import suppress
from itertools import pairwise

from benchmarks.data import blocks, rank_for, sizes, synthetic
from benchmarks.measuring import command, fresh, heading, mib, row, timed
from benchmarks.stepping import METHODS

# Settings that bring each spectral method to its full rank soonest, and the steps that it may take.
_GROWING = {method: METHODS[method] for method in ("fpca", "admira")}
_MOST_STEPS = 25


class _FullRank(Exception):
    pass


def _disk(path):
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def _whole_fit(args, folder, method, memory, rank=20):
    store, model = folder / "train.zarr", args.folder / f"{folder.name}-{method}.model.zarr"
    fit = command("fit", store, "--rank", rank, "--method", method, "--memory", memory, "-o", model)
    rmse = command("evaluate", model, folder / "test.zarr")["rmse"]
    figures = round(fit["seconds"]), mib(fit["peak"]), mib(_disk(model))
    row(f"fit, `{method}`", *figures, fit["iterations"], fit["rank"], f"{rmse:.4f}")
    return model


def outofcore(args):
    folder = synthetic("100M", args)
    print(f"The store takes {mib(_disk(folder / 'train.zarr'))}. The budget is 1 GB.")
    heading("command", "seconds", "peak", "written", "steps", "rank", "test RMSE")
    for method in args.methods:
        _whole_fit(args, folder, method, "1GB", rank_for(method))


def _in_budget(name, label, *arguments):
    """Print a command's line of the table. A failure is a result too. Returns whether it ran."""
    done = command(*arguments, "--memory", "1GB", check=False)
    if done["code"]:
        result = f"exit code {done['code']}: " + done["err"].strip().rpartition("\n")[2]
    elif "rmse" in done:
        result = f"test RMSE {done['rmse']:.4f}"
    else:
        result = f"{done['iterations']} steps, rank {done['rank']}, {done['status']}"
    row(name, label, round(done["seconds"]), mib(done["peak"]), result)
    return not done["code"]


def _until_full_rank(path, method):
    """Stop after the first step that began at the full rank."""
    import bigrank

    def note(entry):
        ranks.append(entry["rank"])
        if max(ranks[:-1], default=0) >= rank:
            raise _FullRank

    def fit():
        options = {"memory": "1GB", "max_iter": _MOST_STEPS, "tol": 0, **_GROWING[method]}
        try:
            with suppress(_FullRank), warnings.catch_warnings(action="ignore"):
                bigrank.fit(path, rank, method=method, progress=note, **options)
        except bigrank.BigrankError as error:
            return f"error: {error}"
        return f"{len(ranks)} steps, up to rank {max(ranks)} of {rank}"

    rank, ranks = rank_for(method), []
    return dict(zip(("seconds", "result"), timed(fit), strict=True))


def budget(args):
    model = args.folder / "budget.model.zarr"
    heading("data", "command", "seconds", "peak, of 954 MiB", "result")
    for method in args.methods:
        for name in ["tall"] if method in _GROWING else ["400M", "400M-wide"]:
            folder, shape = synthetic(name, args), "{:,} x {:,}".format(*sizes(name, args))
            if method in _GROWING:
                done = fresh(_until_full_rank, folder / "train.zarr", method)
                figures = round(done["seconds"]), mib(done["peak"]), done["result"]
                row(shape, f"steps of `{method}`", *figures)
                continue
            options = "--method", method, "--rank", rank_for(method), "-o", model, "--force"
            if _in_budget(shape, f"fit, `{method}`", "fit", folder / "train.zarr", *options):
                _in_budget(shape, "evaluate", "evaluate", model, folder / "test.zarr")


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
    done = command("synth", *(word for pair in recipe.items() for word in pair))
    row("synth", round(done["seconds"]), mib(done["peak"]), mib(_disk(made)), "", "", "")
    _to_parquet(made, text)
    shutil.rmtree(made)
    done = command("ingest", text, "-o", store, "--memory", memory)
    row("ingest", round(done["seconds"]), mib(done["peak"]), mib(_disk(store)), "", "", "")
    os.remove(text)
    history = bigrank.load(_whole_fit(args, folder, "bayes", memory)).history
    each = statistics.median(b["seconds"] - a["seconds"] for a, b in pairwise(history))
    print(f"\n{done['entries']:,} entries; a step takes {each:.1f} s.")
