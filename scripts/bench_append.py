"""Time appending 1% to a store against ingesting everything, and compare the two stores.

    python scripts/bench_append.py --lines 10_000_000
    python scripts/bench_append.py --lines 100_000_000 --memory 1GB

The new lines are spread over all rows, and bring 1% more rows and columns. Each measurement is a
whole command, on files in the page cache, and the two take turns. The exit code is 1 if the ratio
is above 0.5 or the entries differ.
"""

import argparse
import resource
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from bench_ingest import write_csv
from benchmarks.measuring import command, heading, mib, row

from bigrank.ingest.stored import store_entries
from bigrank.store import Store
from bigrank.store.id_index import hashes_of

MOST_RATIO = 0.5


def measured(*arguments):
    """A command's result, with the processor time that it and its workers took."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = command(*arguments)
    return done | {"processor": sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before}


def checksum(store, like):
    """A sum over the entries, at the positions that their ids have in the store `like`."""
    rows, cols = like.row_ids.lookup(store.row_ids), like.col_ids.lookup(store.col_ids)
    total = 0
    for i, j, values in store_entries(store):
        cells = hashes_of(rows[i] * like.shape[1] + cols[j])
        total += int(hashes_of(cells ^ values.astype(float).view(np.uint64)).sum())
    return store.shape, store.entries, store.repeated, total % 2**64


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--rows", type=int, help="default: one for every 130 lines")
    parser.add_argument("--cols", type=int, default=10_700)
    parser.add_argument("--memory", help="the budget of both commands, such as 1GB")
    parser.add_argument("--workers", type=int, help="default: threads")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--text-ids", action="store_true")
    parser.add_argument("--folder", help="where to put the files and the stores")
    args = parser.parse_args()
    rows, cols = args.rows or max(args.lines // 130, 10), args.cols
    options = [f"--{name}={value}" for name in ("memory", "workers") if (value := vars(args)[name])]
    runs = {"ingest": [], "append": []}
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        names = "old.csv", "new.csv", "first", "whole", "grown"
        old, new, first, whole, grown = (Path(folder, name) for name in names)
        write_csv(old, args.lines, rows, cols, args.text_ids)
        write_csv(new, args.lines // 100, rows + rows // 100, cols + cols // 100, args.text_ids)
        command("ingest", old, "-o", first, *options)
        for _ in range(args.repeats):
            for path in (whole, grown):
                shutil.rmtree(path, ignore_errors=True)
            runs["ingest"].append(measured("ingest", old, new, "-o", whole, *options))
            shutil.copytree(first, grown)
            runs["append"].append(measured("append", grown, new, *options))
        same = checksum(Store(grown), Store(whole)) == checksum(Store(whole), Store(whole))
    heading("command", "seconds", "processor seconds", "peak")
    medians = {}
    for name, done in runs.items():
        medians[name] = [
            statistics.median(r[key] for r in done) for key in ("seconds", "processor")
        ]
        row(name, *medians[name], mib(max(run["peak"] for run in done)))
    ratio, processor = np.divide(medians["append"], medians["ingest"]).tolist()
    row("ratio", ratio, processor, "")
    last = runs["append"][-1]
    print(
        f"\n{last['new_rows']:,} new rows and {last['new_cols']:,} new columns; "
        f"{last['shards_written']:,} shards written. The entries are "
        f"{'the same' if same else 'DIFFERENT'}. The target is a ratio of at most {MOST_RATIO}."
    )
    sys.exit(0 if same and ratio <= MOST_RATIO else 1)


if __name__ == "__main__":
    main()
