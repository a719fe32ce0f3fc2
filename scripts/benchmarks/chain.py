"""Chains of warm starts on growing data, each against a cold fit of the same entries."""

import time
import warnings
from itertools import product

import numpy as np
from benchmarks.data import public_sets, real_folder, real_split
from benchmarks.measuring import heading, row, warm_up

_NIGHTS = 20
_TIMES = {"movielens-small": ("ratings.csv", ",", 1), "movietweetings": ("ratings.dat", ":", 0)}


def _arrivals(name, train):
    """For each way in which the data can grow, the order in which its training entries come."""
    rng = np.random.default_rng(1)
    orders = {
        "at random": rng.permutation(len(train[0])),
        "by whole rows": np.argsort(rng.random(train[0].max() + 1)[train[0]], kind="stable"),
    }
    if name in _TIMES:
        file, separator, header = _TIMES[name]
        path = real_folder() / name / file
        times = np.loadtxt(path, delimiter=separator, skiprows=header, usecols=-1)
        orders["by time"] = np.argsort(np.delete(times, np.s_[9::10]), kind="stable")
    return orders


def _fit(data, **options):
    """The model, and the processor time that it took."""
    import bigrank

    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=bigrank.BigrankWarning):
        return bigrank.fit(data, **options), time.process_time() - started


def _score(model, test):
    if model.implicit:
        return model.evaluate(test)["ndcg"]
    return public_sets().rmse(model, test)


def _cosine(earlier, model):
    """Between the factors of a column's two exported vectors: the median over the columns."""
    from bigrank.model.vectors import vector_factors

    at = earlier.col_ids.lookup(model.col_ids)
    new = vector_factors(model, 1, np.flatnonzero(at >= 0))
    old = vector_factors(earlier, 1, at[at >= 0])
    sizes = np.linalg.norm(old, axis=1) * np.linalg.norm(new, axis=1)
    width, used = min(old.shape[1], new.shape[1]), sizes > 0
    return np.median(np.sum(old[used, :width] * new[used, :width], axis=1) / sizes[used])


def _chain(train, test, order, options):
    """The cells of one chain. Steps, times, estimates and cosines are of its second half."""
    model, warm, gaps, cosines, searches = None, [], [], [], 0
    for night in range(1, _NIGHTS + 1):
        known = np.sort(order[: len(order) * night // _NIGHTS])
        entries, earlier = tuple(part[known] for part in train), model
        model, seconds = _fit(entries, start=earlier, **options)
        searches += (searched := "change_since_search" not in model.details)
        if night > _NIGHTS // 2:
            cold, cold_seconds = _fit(entries, **options)
            gaps.append(_score(model, test) / (reference := _score(cold, test)) - 1)
            cosines += [_cosine(earlier, model)] if earlier.rank and model.rank else []
            own, its = (m.details.get("holdout_rmse", np.nan) for m in (model, cold))
            figures = len(model.history) / len(cold.history), seconds / cold_seconds, own / its - 1
            warm += [] if searched else [figures]
    steps, seconds, estimate = np.median(warm, axis=0) if warm else [np.nan] * 3
    worst = min(gaps) if model.implicit else max(gaps)
    return (
        *(f"{reference:.4f}", f"{gaps[-1]:+.2%}", f"{worst:+.2%}", searches),
        *(f"{steps:.2f}", f"{seconds:.2f}", "" if np.isnan(estimate) else f"{estimate:+.1%}"),
        f"{np.median(cosines):.3f} ({min(cosines):.3f})",
    )


def chain(args):
    """The score is the test RMSE, or NDCG@10 for `ials`. Rank 0 stands for no `--rank`."""
    heading(
        *("data", "method", "rank", "growth", "cold score", "last night", "worst night"),
        *("searches", "steps", "processor time", "estimate", "cosine (least)"),
    )
    warm_up()
    for name, method, rank in product(args.data, args.methods, args.ranks):
        train, test = real_split(name)
        options = {"method": method, "rank": rank or None}
        if method == "ials":
            train, test = ((*part[:2], np.ones(len(part[0]))) for part in (train, test))
        for growth, order in _arrivals(name, train).items():
            row(name, method, rank or "", growth, *_chain(train, test, order, options))
