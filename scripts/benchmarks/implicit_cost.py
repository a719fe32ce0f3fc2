"""What `fit --implicit` costs: its search, high ranks, a small budget and workers."""

import statistics

import numpy as np
from benchmarks.data import synthetic
from benchmarks.measuring import command, heading, mib, row

_SAMPLED_ROWS = 2000


def _fit(store, model, rank, *options):
    """The figures of the command, and the model that it wrote."""
    import bigrank

    done = command("fit", store, "--implicit", "--rank", rank, "-o", model, "--force", *options)
    return done, bigrank.load(model)


def _chosen(model):
    """The options that repeat a model's fit without its search."""
    from bigrank.model.feedback import OPTIONS

    return [f"--{name.replace('_', '-')}={model.details[name]}" for name in OPTIONS]


def untuned(args):
    heading("data", "rank", "untuned, s", "trials", "sweeps", "given, s", "sweeps", "ratio")
    for name in args.data:
        store, path = synthetic(name, args) / "train.zarr", args.folder / "untuned.model.zarr"
        for rank in args.ranks:
            turns = []
            for _ in range(args.repeats):
                free, model = _fit(store, path, rank)
                trials, seconds = model.details["trials"], model.details["seconds"]
                given, model = _fit(store, path, rank, *_chosen(model))
                turns.append((seconds, model.details["seconds"]))
            first, second = map(statistics.median, zip(*turns, strict=True))
            steps = free["iterations"], second, given["iterations"]
            row(name, rank, first, trials, *steps, first / second)


def _lists(model):
    rows = np.random.default_rng(0).choice(model.row_ids.to_numpy(), _SAMPLED_ROWS, replace=False)
    return model.recommend(rows, 10)["col"].to_numpy().reshape(-1, 10)


def ials(args):
    heading("data", "rank", "run on", "seconds", "peak", "trials", "sweeps", "lists that differ")
    places = {"threads, 1 GB": ("--memory", "1GB"), "two workers": ("--workers", 2)}
    for name in args.data:
        store, path = synthetic(name, args) / "train.zarr", args.folder / "ials.model.zarr"
        for rank in args.ranks:
            lists = []
            for place, options in places.items():
                done, model = _fit(store, path, rank, *options)
                lists.append(_lists(model))
                differ = f"{(lists[0] != lists[-1]).any(axis=1).sum()} of {_SAMPLED_ROWS:,}"
                figures = round(done["seconds"]), mib(done["peak"]), model.details["trials"]
                row(name, rank, place, *figures, done["iterations"], differ * (len(lists) > 1))
