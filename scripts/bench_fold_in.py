"""How well fold-in does on movielens-small, beside doing nothing and a refit, and how fast it is.

    python scripts/bench_fold_in.py path/to/ratings.csv [bayes] [als] [implicit]
    python scripts/bench_fold_in.py --speed

docs/fold-in.md has the results and the method.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import bigrank

FITS = {"bayes": {"rank": 20}, "als": {"rank": 20, "method": "als"}}
FITS |= {"implicit": {"rank": 64, "implicit": True}}


def triples(frame: pd.DataFrame) -> tuple[np.ndarray, ...]:
    return tuple(frame[name].to_numpy() for name in ("userId", "movieId", "rating"))


def ndcg(model: bigrank.Model, train: pd.DataFrame, test: pd.DataFrame) -> float:
    """At 10, over the users of `test`. Every model leaves out the same films, those of `train`."""
    wanted = test.groupby("userId")["movieId"].agg(set)
    seen = train.groupby("userId")["movieId"].agg(set)
    films, gains, scores = model.col_ids.to_numpy(), 1 / np.log2(np.arange(2, 12)), []
    for user, hits in wanted.items():
        order = films[np.argsort(-model.predict(user, films))]
        best = order[~np.isin(order, list(seen[user]))][:10]
        scores.append(gains[np.isin(best, list(hits))].sum() / gains[: len(hits)].sum())
    return float(np.mean(scores))


def kept(model: bigrank.Model, train: pd.DataFrame) -> float:
    """The share of their top ten that users keep when folded in with their training entries."""
    again = model.fold_in(triples(train), replace=True)
    old, new = (one.recommend().to_pandas() for one in (model, again))
    return len(old.merge(new, on=["row", "col"])) / len(old)


def accuracy(path: str, names: list[str]) -> None:
    ratings = pd.read_csv(path)
    tested = np.arange(len(ratings)) % 10 == 9
    train, test = ratings[~tested], ratings[tested]
    age = train.groupby("userId")["timestamp"].rank(method="first", pct=True)
    later, fifth = (train["userId"] % 3 == 0) & (age > 0.7), train["movieId"] % 5
    their_test, films_test = test[test["userId"] % 3 == 0], test[test["movieId"] % 5 == 0]
    for name in names or FITS:
        options = FITS[name]
        refit = bigrank.fit(triples(train), **options)
        early = bigrank.fit(triples(train[~later]), **options)
        fewer = bigrank.fit(triples(train[fifth > 0]), **options)
        new_ratings, new_films = triples(train[later]), triples(train[fifth == 0])
        if refit.implicit:
            print(f"{name:9}{'all users folded in again':28}keep {kept(refit, train):.2%} of lists")
        # Lists are judged on all films, since new ones compete with the others for a place.
        on_films = test if refit.implicit else films_test
        for title, model, entries in [
            ("returning users: no update", early, their_test),
            ("returning users: --replace", early.fold_in(new_ratings, replace=True), their_test),
            ("returning users: --update", early.fold_in(new_ratings, update=True), their_test),
            ("returning users: refit", refit, their_test),
            ("new films: left unknown", fewer, on_films),
            ("new films: --axis cols", fewer.fold_in(new_films, axis="cols"), on_films),
            ("new films: refit", refit, on_films),
        ]:
            if model.implicit:
                print(f"{name:9}{title:28}NDCG@10 {ndcg(model, train, entries):.4f}")
            else:
                print(f"{name:9}{title:28}RMSE {model.evaluate(triples(entries))['rmse']:.4f}")


def speed(folder: str, m: int = 500_000, n: int = 50_000, rank: int = 20) -> None:
    """Calls of each kind take turns, so that all meet the same load on the machine."""
    random = np.random.default_rng(0)
    rows, cols = np.arange(m).repeat(10), random.integers(n // 10, size=(m, 1)) * 10
    cols = random.permutation(n)[(cols + 37 * np.arange(10)).ravel() % n]
    left, right = random.normal(size=(m, rank)), random.normal(size=(n, rank))
    values = np.einsum("ij,ij->i", left[rows], right[cols])
    store = bigrank.ingest((rows, cols, values), f"{folder}/store")
    bigrank.fit(store, rank=rank, max_iter=2).save(f"{folder}/model")
    model, factors = bigrank.load(f"{folder}/model"), left.astype(np.float32)
    chain, twenty, ones = [model], np.arange(20), np.ones(20)

    def row(number: int) -> tuple[np.ndarray, ...]:
        return np.full(20, number), twenty, ones

    calls: dict[str, Callable[[], object]] = {
        "a new row": lambda: model.fold_in(row(m)),
        "a returning row": lambda: model.fold_in(row(7), update=True),
        "a new column": lambda: model.fold_in((twenty, np.full(20, n), ones), axis="cols"),
        "a new row, into the last result": lambda: chain.append(
            (last := chain.pop()).fold_in(row(last.shape[0]))
        ),
        "NumPy's SVD of U": lambda: np.linalg.svd(factors, full_matrices=False),
    }
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(21):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - start)
    for name, (first, *later) in seconds.items():
        print(f"{name:34}first {first * 1e3:5.0f} ms, then {np.median(later) * 1e3:4.0f} ms")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bigrank.BigrankWarning)
    if sys.argv[1] == "--speed":
        with tempfile.TemporaryDirectory() as scratch:
            speed(scratch)
    else:
        accuracy(sys.argv[1], sys.argv[2:])
