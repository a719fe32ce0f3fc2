"""Time top-N lists: for every row against `implicit`, or for one at a time against NumPy.

    pip install implicit
    python scripts/bench_recommend.py
    python scripts/bench_recommend.py --rows 10000 --cols 2000 --entries 200000
    python scripts/bench_recommend.py --single --rows 500000 --cols 50000

For every row, both sides have the same factors and seen entries.
Each measurement is a fresh process that first recommends for a few rows, so that neither side is
timed while it loads or compiles. bigrank's time includes reading the seen entries from the store;
`implicit` has them in memory, and works in single precision. The two sides take turns. The exit
code is 1 if bigrank is slower, goes above 1 GiB, or differs from brute force on a sample of rows.

With --single, fitted models are saved and loaded, and asked for one list at a time: `recommend`
for a random row, and `recommend_from` for 20 random columns. NumPy has the factors in memory, in
single precision, and does a product and an `argpartition` on one thread; it looks up no ids and
leaves out nothing. They take turns in rounds of 20 calls. The exit code is 1 if a median is over
3 times NumPy's.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse


def prepare(folder, args):
    """A store of skewed ratings, its pattern for `implicit`, and a model with random factors."""
    from bigrank.ingest.stored import store_entries
    from bigrank.serve import Model
    from bigrank.store import COLS, ROWS
    from bigrank.synth import synth

    store = synth(folder / "store", args.rows, args.cols, args.entries, args.rank, kind="ratings")
    indices = np.concatenate([cols for _, cols, _ in store_entries(store)])
    offsets = np.append(0, np.cumsum(store.counts(ROWS)))
    pattern = (np.ones(len(indices), np.float32), indices.astype(np.int32), offsets)
    sparse.save_npz(folder / "seen.npz", sparse.csr_matrix(pattern, store.shape), compressed=False)
    random = np.random.default_rng(0)
    U, V = (np.linalg.qr(random.normal(size=(n, args.rank)))[0] for n in store.shape)
    model = Model(
        U=U.astype(np.float32),
        s=np.linspace(0.2, 0.1, args.rank) * np.sqrt(args.rows * args.cols),
        V=V.astype(np.float32),
        mean=3.5,
        row_bias=np.zeros(args.rows),
        col_bias=np.zeros(args.cols),
        row_ids=store.row_ids,
        col_ids=store.col_ids,
        row_counts=store.counts(ROWS),
        col_counts=store.counts(COLS),
        data={**store.info(), "path": store.path, "fingerprint": store.fingerprint},
        method="als",
        status="converged",
        iterations=0,
    )
    model.save(folder / "model")
    # To both sides, a line without entries has no factors.
    left, right = model.U * (model.row_counts > 0)[:, None], model.V * model.s
    np.savez(folder / "factors.npz", left=left, right=right * (model.col_counts > 0)[:, None])


def timed(call):
    """The wall time, the CPU time of all threads, and the result."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = call()
    return time.perf_counter() - wall, time.process_time() - cpu, result


def run_bigrank(folder, top):
    import bigrank

    model = bigrank.load(folder / "model")
    model.recommend(model.row_ids.to_numpy()[:100], top)
    # `implicit` has no rule for columns with few entries, and the two must give the same lists.
    seconds, cpu, table = timed(lambda: model.recommend(top=top, min_count=0))
    rows, cols = model.row_ids.lookup(table["row"]), model.col_ids.lookup(table["col"])
    return seconds, cpu, rows, cols


def run_implicit(folder, top):
    from implicit.cpu.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    seen, factors = sparse.load_npz(folder / "seen.npz"), np.load(folder / "factors.npz")
    model = AlternatingLeastSquares(factors=factors["left"].shape[1])
    model.user_factors = factors["left"].astype(np.float32)
    model.item_factors = factors["right"].astype(np.float32)
    model.recommend(np.arange(100), seen[:100], N=top)
    rows, runs = np.arange(seen.shape[0]), []
    # It advises one BLAS thread for fitting. Here it gets whichever setting is faster.
    for threads in (1, None):
        with threadpool_limits(threads, "blas"):
            runs.append(timed(lambda: model.recommend(rows, seen, N=top)[0]))
    seconds, cpu, cols = zip(*runs, strict=True)
    return min(seconds), min(cpu), rows.repeat(top), cols[0].ravel()


def differing_rows(folder, rows, cols, top, sample=500):
    """How many of a sample of rows have a list other than that of plain brute force."""
    seen, factors = sparse.load_npz(folder / "seen.npz"), np.load(folder / "factors.npz")
    left, right, wrong = factors["left"], factors["right"], 0
    for row in np.random.default_rng(1).choice(np.flatnonzero(np.diff(seen.indptr)), sample):
        order = np.argsort(-(right @ left[row]), kind="stable")
        expected = order[~np.isin(order, seen[row].indices)][:top]
        wrong += not np.array_equal(cols[rows == row], expected)
    return wrong


def measure(side, folder, top):
    """Runs in the fresh process. Linux resets VmHWM on exec, unlike getrusage's maximum."""
    run = {"bigrank": run_bigrank, "implicit": run_implicit}[side]
    seconds, cpu, rows, cols = run(folder, top)
    status = Path("/proc/self/status").read_text()
    peak = int(status.partition("VmHWM:")[2].split()[0]) / 1024
    wrong = differing_rows(folder, rows, cols, top)
    print(json.dumps({"seconds": seconds, "cpu": cpu, "peak": peak, "wrong": wrong}))


def race(folder, args):
    runs = {"bigrank": [], "implicit": []}
    for _ in range(args.repeats):
        for side, results in runs.items():
            command = [sys.executable, __file__, f"--top={args.top}", "--side", side, str(folder)]
            results.append(json.loads(subprocess.check_output(command)))
    summary = {}
    for side, results in runs.items():
        times = [result["seconds"] for result in results]
        peak, wrong = (max(result[key] for result in results) for key in ("peak", "wrong"))
        summary[side] = statistics.median(times), peak, wrong
        print(
            f"{side:<9} median {summary[side][0]:.2f} s ({min(times):.2f} to {max(times):.2f}), "
            f"CPU {statistics.median(result['cpu'] for result in results):.2f} s, "
            f"peak {peak:,.0f} MiB, {wrong} of 500 sampled lists differ from brute force"
        )
    seconds, peak, wrong = summary["bigrank"]
    return seconds <= summary["implicit"][0] and peak < 1024 and not wrong


def time_single(model, top, rounds=50, calls=20):
    """The median seconds of a call to NumPy, to `recommend` and to `recommend_from`."""
    from threadpoolctl import threadpool_limits

    import bigrank

    # Reading `U` would put all of it in the memory of the model that is timed.
    copy, random = bigrank.load(model.path), np.random.default_rng(0)
    left, right = (np.ascontiguousarray(x, np.float32) for x in (copy.U * copy.s, copy.V))
    row_ids, col_ids = model.row_ids.to_numpy(), model.col_ids.to_numpy()
    sides = {
        "numpy": lambda at, *_: np.argpartition(right @ left[at], -top)[-top:],
        "recommend": lambda _, row, *__: model.recommend(row, top),
        "recommend_from": lambda _, __, cols, values: model.recommend_from(cols, values, top),
    }

    def request():
        at, cols = random.integers(len(left)), random.choice(col_ids, 20, replace=False).tolist()
        return at, row_ids.item(at), cols, random.integers(1, 6, 20).tolist()

    times = {name: [] for name in sides}
    with threadpool_limits(1, "blas"):
        for _ in range(rounds):
            requests = [request() for _ in range(calls)]
            for name, side in sides.items():
                for arguments in requests:
                    start = time.perf_counter()
                    side(*arguments)
                    times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def race_single(folder, args):
    import bigrank
    from bigrank.synth import synth

    store = synth(folder / "store", args.rows, args.cols, args.entries, args.rank, kind="ratings")
    fits = {"bayes": {}, "als": {"method": "als", "reg": 5.0}}
    fits["ials"] = {"implicit": True, "reg": 0.003, "unobserved_weight": 0.01}
    worst = 0
    for name, settings in fits.items():
        bigrank.fit(store, args.rank, output=folder / name, **settings)
        medians = time_single(model := bigrank.load(folder / name), args.top)
        numpy = medians.pop("numpy")
        worst = max(worst, *(seconds / numpy for seconds in medians.values()))
        others = (f"{side} {1e3 * t:.2f} ms ({t / numpy:.1f}x)" for side, t in medians.items())
        print(f"{name:<6} rank {model.rank}: NumPy {1e3 * numpy:.2f} ms, {', '.join(others)}")
    return worst <= 3


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    sizes = {"rows": 100_000, "cols": 20_000, "entries": 10_000_000, "rank": 20, "top": 10}
    for name, default in {**sizes, "repeats": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--single", action="store_true", help="time one list at a time")
    parser.add_argument("--side", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.side:
        return measure(args.side[0], Path(args.side[1]), args.top)
    with tempfile.TemporaryDirectory() as folder:
        if args.single:
            return 0 if race_single(Path(folder), args) else 1
        prepare(Path(folder), args)
        print(f"Top {args.top} of {args.cols:,} for {args.rows:,} rows, at rank {args.rank}:")
        return 0 if race(Path(folder), args) else 1


if __name__ == "__main__":
    sys.exit(main())
