"""Run bigrank's benchmarks, and print their tables. See docs/benchmarks.md and docs/scaling.md.

    python scripts/bench.py race --data movielens-small 9M --ranks 20 64
    python scripts/bench.py accuracy --only bigrank
    python scripts/bench.py kernels
    python scripts/bench.py growth --folder /scratch
    python scripts/bench.py workers release --data 40M --methods bayes --keep /scratch/sets

Run them on an otherwise idle Linux machine. Data is made in a temporary folder and deleted,
unless --keep names a folder for it. Empty that folder when the store's format changes.
"""

import argparse
import signal
import tempfile
from importlib import import_module
from pathlib import Path

# Each is a function of that name in a module under benchmarks/.
BENCHMARKS = {
    "race": ("racing", "bigrank and its peers in turn: time, test RMSE and peak memory"),
    "curve": ("racing", "plot test RMSE against time"),
    "tune": ("racing", "try each peer's penalties, for the table in peers.py"),
    "accuracy": ("accuracy", "test RMSE on real ratings, against the peers' best forms"),
    "lists": ("interactions", "top-10 lists against popularity, implicit and irspack"),
    "untuned": ("implicit_cost", "fit --implicit with its search, and with the weights given"),
    "ials": ("implicit_cost", "fit --implicit in 1 GB, and its lists against two workers'"),
    "chain": ("chain", "twenty warm starts on growing data, against cold fits"),
    "kernels": ("kernels", "the machine's limits, the hot kernels, and NumPy with SciPy"),
    "plain": ("baselines", "admira and fpca against plain SciPy versions"),
    "processes": ("processes", "whole commands: start-up, and from a CSV to a model"),
    "ingest": ("ingesting", "100M lines on two threads, on one worker and on two"),
    "killed": ("ingesting", "ingests that are killed at random and resumed, on a disk and on S3"),
    "growth": ("scaling", "a step at 10M and 100M entries"),
    "outofcore": ("large", "whole fits of 100M entries that the cache cannot hold"),
    "shapes": ("scaling", "a tall table, and a store with half its entries in one column"),
    "billion": ("large", "make, ingest and fit a billion entries"),
    "traffic": ("cluster", "bytes a step on two workers, at 40M entries and four times the rows"),
    "workers": ("cluster", "a step on two threads, on one worker and on two"),
    "network": ("cluster", "bytes on each link, with 1 to 16 workers in network namespaces"),
    "slow": ("cluster", "steps on two workers, one of them at a quarter of its speed"),
    "release": ("release", "steps and whole fits against an earlier commit"),
    "budget": ("large", "whole commands in 1 GB, on factors that are larger than that"),
}
# What these options are if they are not given, and where a benchmark departs from that.
DEFAULTS = {"data": ["9M"], "ranks": [20], "methods": ["bayes", "als", "admira", "fpca"]}
OWN_DEFAULTS = {
    "accuracy": {"data": ["movielens-small", "movietweetings", "jester", "new-films"]},
    "lists": {
        "data": ["movielens-small", "movietweetings", "lastfm", "online-retail"],
        "ranks": [64],
    },
    "chain": {
        "data": ["movielens-small", "movietweetings", "jester"],
        "methods": ["bayes"],
        "ranks": [0],
    },
    "untuned": {"ranks": [64]},
    "ials": {"data": ["100M"], "ranks": [64]},
    "workers": {"data": ["40M", "100M"]},
    "network": {"methods": ["bayes"]},
    "slow": {"methods": ["bayes"]},
    "release": {"data": ["40M", "100M", "9M", "square", "movielens-small"]},
    "budget": {"methods": ["bayes", "fpca", "admira"]},
}


def main():
    listing = "\n".join(f"  {name:10} {what}" for name, (_, what) in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        description=f"{__doc__}\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=BENCHMARKS, metavar="BENCHMARK")
    parser.add_argument("--data", nargs="+", help="the sets, where a benchmark has a choice")
    parser.add_argument(
        "--ranks", nargs="+", type=int, help="default: 20, and 64 for --implicit; chain: 0 for none"
    )
    parser.add_argument("--peers", nargs="+", help="default: all")
    parser.add_argument("--only", choices=["bigrank", "peers"], help="accuracy: whose rows to run")
    parser.add_argument("--methods", nargs="+", help="default: by benchmark")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--patience", type=float, default=60, help="seconds above which a fit is not repeated"
    )
    parser.add_argument("--scale", type=float, default=1, help="shrink synthetic rows and entries")
    parser.add_argument("--folder", help="where to make the temporary folder")
    parser.add_argument(
        "--keep", type=Path, help="a folder that keeps synthetic sets and the peers' lists"
    )
    parser.add_argument("--against", default="62f23a1", metavar="COMMIT", help="for release")
    parser.add_argument(
        "--workers", nargs="+", type=int, default=[2, 4, 8, 16], help="network: besides one worker"
    )
    parser.add_argument("--plot", default="error-against-time.png", help="where curve writes")
    args = parser.parse_args()
    args.keep = args.keep and args.keep.resolve()
    # SIGTERM unwinds like Ctrl-C, so that processes, namespaces and data are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        args.folder = Path(folder).resolve()
        for name in args.names:
            print(f"\n## {name}\n", flush=True)
            defaults = DEFAULTS | OWN_DEFAULTS.get(name, {})
            lists = {key: getattr(args, key) or value for key, value in defaults.items()}
            benchmark = getattr(import_module(f"benchmarks.{BENCHMARKS[name][0]}"), name)
            benchmark(argparse.Namespace(**vars(args) | lists))


if __name__ == "__main__":
    main()
