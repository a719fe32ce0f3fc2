"""Run bigrank's benchmarks, and print their tables. See docs/benchmarks.md and docs/scaling.md.

    python scripts/bench.py race --data movielens-small 9M --ranks 20 64
    python scripts/bench.py kernels
    python scripts/bench.py growth --folder /scratch

Run them on an otherwise idle Linux machine. Data is made in a temporary folder and deleted.
"""

import argparse
import tempfile
from importlib import import_module
from pathlib import Path

# Each is a function of that name in a module under benchmarks/.
BENCHMARKS = {
    "race": ("racing", "bigrank and its peers in turn: time, test RMSE and peak memory"),
    "curve": ("racing", "plot test RMSE against time"),
    "tune": ("racing", "try each peer's penalties, for the table in peers.py"),
    "kernels": ("kernels", "the machine's limits, the hot kernels, and NumPy with SciPy"),
    "plain": ("baselines", "admira and fpca against plain SciPy versions"),
    "processes": ("processes", "whole commands: start-up, and from a CSV to a model"),
    "growth": ("scaling", "a step at 10M and 100M entries: cached, not, and on workers"),
    "outofcore": ("large", "whole fits of 100M entries that the cache cannot hold"),
    "shapes": ("scaling", "a tall table, and a store with half its entries in one column"),
    "billion": ("large", "make, ingest and fit a billion entries"),
}


def main():
    listing = "\n".join(f"  {name:10} {what}" for name, (_, what) in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        description=f"{__doc__}\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=BENCHMARKS, metavar="BENCHMARK")
    parser.add_argument("--data", nargs="+", default=["9M"], help="race, curve and tune: the sets")
    parser.add_argument("--ranks", nargs="+", type=int, default=[20])
    parser.add_argument("--peers", nargs="+", help="default: all")
    parser.add_argument("--methods", nargs="+", default=["bayes", "als", "admira", "fpca"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--patience", type=float, default=60, help="seconds above which a fit is not repeated"
    )
    parser.add_argument("--scale", type=float, default=1, help="shrink synthetic rows and entries")
    parser.add_argument("--folder", help="where to make the temporary folder")
    parser.add_argument("--plot", default="error-against-time.png", help="where curve writes")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        args.folder = Path(folder)
        for name in args.names:
            print(f"\n## {name}\n", flush=True)
            getattr(import_module(f"benchmarks.{BENCHMARKS[name][0]}"), name)(args)


if __name__ == "__main__":
    main()
