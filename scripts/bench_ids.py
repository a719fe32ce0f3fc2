"""Peak memory and time of whole commands on UUID rows, and how `predict` grows with the ids.

    python scripts/bench_ids.py [--rows 20000000] [--memory 1GB] [--all-lists]

The file has three entries for each row, in no order, over 20,000 columns. docs/ids.md has results.
"""

import argparse
import resource
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from benchmarks.measuring import environment, heading, megabytes, python, row
from pyarrow import csv

from bigrank.store.id_buffers import text_of
from bigrank.store.id_index import hashes_of

COLUMNS, ENTRIES_EACH, PAIRS, ASKED, NEW_ROWS = 20_000, 3, 500_000, 100_000, 20_000
_PIECE, _REPEATS = 2**18, 5
_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)


def uuids(numbers):
    """A UUID for each number, which looks random and is always the same."""
    words = np.column_stack([hashes_of(2 * numbers + 1), hashes_of(2 * numbers + 2)]).view(np.uint8)
    digits = _DIGITS[np.stack([words >> 4, words & 15], axis=2).reshape(len(numbers), 32)]
    text = np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1)
    return text_of(36 * np.arange(len(numbers) + 1), text.ravel())


def ratings(rows, random):
    """An entry in each of these rows, of a matrix of rank 1 with column biases and noise."""
    cols = random.integers(COLUMNS, size=len(rows))
    values = 3 + np.sin(cols) / 2 + np.sin(rows) * np.cos(3 * cols) / 2
    values = np.round(values + random.normal(0, 0.3, len(rows)), 1)
    return pa.table({"user": uuids(rows), "item": cols, "rating": values})


def make_files(folder, rows):
    random, options = np.random.default_rng(0), csv.WriteOptions(quoting_style="none")
    test = ratings(random.integers(rows, size=PAIRS), random)
    new = ratings(rows + np.arange(5 * NEW_ROWS) % NEW_ROWS, random)
    for name, table in {"test": test, "asked": test.select([0])[:ASKED], "new": new}.items():
        csv.write_csv(table, folder / f"{name}.csv", options)
    with csv.CSVWriter(folder / "train.csv", test.schema, write_options=options) as writer:
        for _ in range(ENTRIES_EACH):
            for some in np.array_split(random.permutation(rows), -(-rows // _PIECE)):
                writer.write(ratings(some, random))


def measured(folder, command, memory):
    """Seconds, processor seconds and peak memory of a command, which is run in `folder`."""
    budget = [] if command.startswith("info") else ["--memory", memory]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = python("-P", "-m", "bigrank", *command.split(), *budget, cwd=folder, env=environment())
    processor = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return done["seconds"], processor, done["peak"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--memory", default="1GB")
    parser.add_argument("--all-lists", action="store_true", help="also recommend for every row")
    args = parser.parse_args()
    building = ["ingest train.csv -o store", "fit store -o model --rank 10 --max-iter 3"]
    predict = "predict model test.csv -o predictions.csv --force"
    serving = [
        predict,
        "evaluate model test.csv",
        "evaluate model test.csv --top 10",
        "recommend model --rows asked.csv -o lists.parquet",
        *["recommend model -o all.parquet"] * args.all_lists,
        "fold-in model new.csv -o grown",
        "export model -o vectors",
        "info model",
    ]
    with tempfile.TemporaryDirectory(prefix="bench-ids-") as scratch:
        folders = {rows: Path(scratch) / str(rows) for rows in (args.rows // 10, args.rows)}
        for rows, folder in folders.items():
            folder.mkdir()
            make_files(folder, rows)
            heading(f"{rows:,} rows, `--memory {args.memory}`", "seconds", "processor", "peak")
            for command in building + serving * (rows == args.rows):
                seconds, processor, peak = measured(folder, command, args.memory)
                row(f"`{command}`", seconds, processor, megabytes(peak))
        rounds = [
            [measured(folder, predict, args.memory)[:2] for folder in folders.values()]
            for _ in range(_REPEATS)
        ]
    heading(f"`predict` of {PAIRS:,} pairs, median of {_REPEATS}", "seconds", "processor")
    few, many = np.median(rounds, axis=0).tolist()
    for rows, times in zip(folders, (few, many), strict=True):
        row(f"{rows:,} rows", *times)
    row("ratio", *np.divide(many, few).tolist())


if __name__ == "__main__":
    main()
