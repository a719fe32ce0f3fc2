"""bigrank against its peers, each run in a new process."""

import statistics

import numpy as np
from benchmarks import peers
from benchmarks.data import SYNTHETIC, arrays, prepared
from benchmarks.measuring import fresh, heading, mib, row, timed, warm_up


def run(who, folder, rank, penalty=None, **steps):
    rows, cols, values = arrays(folder, "test")
    if who == "bigrank":
        import bigrank

        warm_up()
        options = {"max_iter": steps["steps"], "tol": 0} if steps else {}
        seconds, model = timed(bigrank.fit, folder / "train.zarr", rank, **options)
        predictions = model.predict(rows, cols)
    else:
        train = arrays(folder, "train")
        shape = tuple(
            int(max(a.max(), b.max())) + 1 for a, b in ((train[0], rows), (train[1], cols))
        )
        chosen = peers.PENALTIES.get(folder.name, peers.PENALTIES["synthetic"]).get(who)
        chosen = (
            peers.HIGH_RANK.get(who, chosen) if rank > 20 and folder.name in SYNTHETIC else chosen
        )
        seconds, fit = peers.PEERS[who](train, shape, rank, penalty or chosen, **steps)
        predictions = peers.predict(fit, train, rows, cols)
    return {"seconds": seconds, "rmse": float(np.sqrt(np.mean((predictions - values) ** 2)))}


def race(args):
    names = ["bigrank", *(args.peers or peers.PEERS)]
    heading("data", "rank", "library", "runs", "seconds", "times bigrank's", "test RMSE", "peak")
    for name in args.data:
        folder = prepared(name, args)
        for rank in args.ranks:
            runs = {who: [] for who in names}
            for _ in range(args.repeats):
                for who, done in runs.items():
                    if not done or done[0]["seconds"] < args.patience:
                        done.append(fresh(run, who, folder, rank))
            medians = {
                who: {key: statistics.median(result[key] for result in done) for key in done[0]}
                for who, done in runs.items()
            }
            for who, m in medians.items():
                ratio = m["seconds"] / medians["bigrank"]["seconds"]
                figures = m["seconds"], ratio, f"{m['rmse']:.4f}", mib(m["peak"])
                row(name, rank, who, len(runs[who]), *figures)


def tune(args):
    heading("data", "library", "test RMSE by penalty")
    for name in args.data:
        for who in args.peers or peers.GRIDS:
            scores = {}
            for penalty in peers.GRIDS[who]:
                result = fresh(run, who, prepared(name, args), args.ranks[0], penalty)
                scores[penalty] = result["rmse"]
                if min([*scores.values()][-1 - (who == "cmfrec") :]) > min(scores.values()):
                    break
            row(name, who, ", ".join(f"{p}: {score:.4f}" for p, score in scores.items()))


# Each point of a curve is a whole fit of this many sweeps or epochs.
_STEPS = {
    "bigrank": (1, 2, 3, 7),
    "LIBMF": (2, 5, 10, 20),
    "cmfrec": (2, 10),
    "Spark": (10,),
    "Surprise": (20,),
    "myFM": (10,),
}


def curve(args):
    from matplotlib.figure import Figure

    folder, rank = prepared(args.data[0], args), args.ranks[0]
    axes = Figure(figsize=(6.5, 3.8), layout="constrained").subplots()
    heading("library", "steps", "seconds", "test RMSE")
    for who in ["bigrank", *(args.peers or peers.PEERS)]:
        points = [fresh(run, who, folder, rank, steps=steps) for steps in _STEPS[who]]
        axes.plot(*([p[key] for p in points] for key in ("seconds", "rmse")), "o-", label=who)
        for steps, point in zip(_STEPS[who], points, strict=True):
            row(who, steps, point["seconds"], f"{point['rmse']:.4f}")
    title = f"{args.data[0]} ratings, rank {rank}"
    axes.set(xscale="log", xlabel="seconds", ylabel="test RMSE", title=title)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(args.plot, dpi=110)
