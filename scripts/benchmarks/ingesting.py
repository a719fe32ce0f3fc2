"""Ingest as whole commands: on threads and on workers, and killed at random."""

import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from functools import partial

from bench_ingest import write_csv
from benchmarks.measuring import environment, heading, row, running, timed
from benchmarks.release import unpacked

_LINES, _LINES_A_ROW, _COLUMNS = 100_000_000, 130, 10_700
_KILLS = 4
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def _sources(args):
    """A CSV of ratings in random order with a time on each line, and the same as Parquet."""
    from pyarrow import csv, parquet

    lines, folder = int(_LINES * args.scale), args.keep or args.folder
    text, columns = (folder / f"lines-{lines}.{suffix}" for suffix in ("csv", "parquet"))
    if not columns.exists():
        write_csv(text, lines, lines // _LINES_A_ROW, _COLUMNS, False)
        reader = csv.open_csv(text, csv.ReadOptions(block_size=2**25))
        with parquet.ParquetWriter(columns, reader.schema) as writer:
            for batch in reader:
                writer.write_batch(batch)
    return {"CSV": text, "Parquet": columns}


def _ingest(source, output, *options, **where):
    """`own` is the time that the command reports, which leaves out starting and connecting.

    Nothing watches its memory, which would take a share of the cores.
    """
    command = sys.executable, "-P", "-m", "bigrank", "ingest", source, "-o", output, *options
    words, env = [*map(str, command), "--json"], environment(**where)
    seconds, printed = timed(subprocess.check_output, words, env=env, stderr=subprocess.DEVNULL)
    result = json.loads(printed)
    return result | {"seconds": seconds, "own": result.get("seconds")}


def _fingerprint(path):
    import bigrank

    return bigrank.open(path).fingerprint


def _on_running(workers, source, output):
    """On one-thread workers that have loaded their libraries in an earlier ingest."""
    import dask

    from bigrank.engine import connect

    with dask.config.set(num_workers=workers), connect(workers=workers) as client:
        client.wait_for_workers(workers)
        _ingest(source, output, "--scheduler", client.scheduler.address)
        shutil.rmtree(output)
        return _ingest(source, output, "--scheduler", client.scheduler.address)


def ingest(args):
    store, earlier = args.folder / "store.zarr", unpacked(args.against, args.folder)
    heading("source", "where", "whole command", "speed-up", "the ingest alone", "speed-up")
    for name, source in _sources(args).items():
        run = partial(_ingest, source, store)
        pairs = [
            {
                f"{args.against}, two threads": partial(run, code=earlier, threads=2),
                "two threads": partial(run, threads=2),
            },
            {f"{n} running": partial(_on_running, n, source, store) for n in (1, 2)},
            {f"`--workers {n}`": partial(run, "--workers", n, threads=n) for n in (1, 2)},
        ]
        runs, prints = defaultdict(list), set()
        for where, call in [case for pair in pairs for case in pair.items()] * args.repeats:
            runs[where].append(call())
            prints |= set() if where.startswith(args.against) else {_fingerprint(store)}
            shutil.rmtree(store)
        if len(prints) > 1 or len({done["entries"] for some in runs.values() for done in some}) > 1:
            sys.exit(f"the runs on {name} wrote different stores")
        for pair in pairs:
            first = runs[next(iter(pair))]
            for where in pair:
                own = _against(runs[where], first, "own")
                row(name, where, *_against(runs[where], first, "seconds"), *own)


def _against(runs, others, key):
    """The median seconds of some runs, and how many times as fast they are as the others."""
    ours, theirs = (statistics.median(done[key] or 0 for done in some) for some in (runs, others))
    return ours or "", theirs / ours if theirs else ""


@contextmanager
def _bucket():
    """An empty bucket of a moto server on loopback, which children reach by their environment."""
    import logging
    from unittest.mock import patch

    import s3fs
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    settings = {key: value for key, value in os.environ.items() if not key.startswith("AWS_")}
    settings |= dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "testing")
    settings["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings |= {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1"}
    try:
        with patch.dict(os.environ, settings, clear=True):
            s3fs.S3FileSystem().mkdir("bench")
            yield "s3://bench"
    finally:
        server.stop()


def _finished_tasks(path):
    from bigrank.io.places import place

    return sum("/result-" in name for name in place(path).staging_directory().files())


def killed(args):
    """SIGKILL reaches the driver and its workers, a few times over, at random moments."""
    from bigrank.io import remove_group

    chance, prints = random.Random(0), set()
    heading(
        "source",
        "output",
        "where",
        "undisturbed",
        "tasks done at each kill",
        "the last run",
        "the same store",
    )
    with ExitStack() as stack:
        outputs = {"disk": args.folder, "S3": stack.enter_context(_bucket())}
        for name, source in _sources(args).items():
            for (kind, folder), options in zip(
                outputs.items(), [(), ("--workers", 2)][:: 1 if name == "CSV" else -1], strict=True
            ):
                path = f"{folder}/store.zarr"
                whole = _ingest(source, path, *options)["seconds"]
                prints.add(_fingerprint(path))
                remove_group(path)
                command = sys.executable, "-P", "-m", "bigrank", "ingest", source, "-o", path
                resumed, tasks = [*command, "--resume", *options], [0]
                for _ in range(_KILLS):
                    with running(resumed, env=environment(), **_QUIET) as process:
                        wanted = tasks[-1] + chance.randint(1, int(24 * args.scale) + 3)
                        while process.poll() is None and _finished_tasks(path) < wanted:
                            time.sleep(0.05)
                        time.sleep(chance.uniform(0, 0.3))
                    tasks.append(_finished_tasks(path))
                last = _ingest(source, path, "--resume", *options)
                prints.add(_fingerprint(path))
                remove_group(path)
                where, same = "workers" if options else "threads", len(prints) == 1
                row(name, kind, where, whole, ", ".join(map(str, tasks[1:])), last["seconds"], same)
    if len(prints) > 1:
        sys.exit("the stores differ")
