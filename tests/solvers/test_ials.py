"""Implicit feedback: the objective, written out densely, and the choice of its weights."""

import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from problems import plays, store_of
from ratings import interactions

import bigrank
from bigrank.engine import Engine
from bigrank.factorize import ials, sweep
from bigrank.factorize.ials_search import Search, Trial
from bigrank.sampling import probe
from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import View

GIVEN = {"reg": 0.01, "unobserved_weight": 0.5}
DAMPED = {**GIVEN, "row_damping": 0.25, "col_damping": 0.5, "confidence_power": 0.75}
PLAYS = plays(120, 60)


def fit(data, rank=4, **options):
    return bigrank.fit(data, rank, implicit=True, **options)


def entry_weights(values, row_damping, col_damping, confidence_power, **_):
    """As docs/implicit.md defines them."""
    seen, positive = ~np.isnan(values), values > 0
    unit = np.exp(np.log(values[positive]).mean())
    confidence = np.log2(1 + np.where(positive, values, 0) / unit) ** confidence_power
    rows, cols = (np.maximum(seen.sum(axis), 1) for axis in (1, 0))
    damping = np.outer(rows**-row_damping, cols**-col_damping)
    return positive * confidence * damping / np.exp(np.log(damping[seen]).mean())


def best_rows(W, Q, reg, unobserved_weight, **_):
    shared, eye = unobserved_weight * Q.T @ Q, np.eye(Q.shape[1])
    sizes = reg * (W.sum(axis=1) + unobserved_weight * len(Q))
    matrices = np.einsum("ij,jk,jl->ikl", W, Q, Q) + shared + sizes[:, None, None] * eye
    return np.linalg.solve(matrices, (W @ Q)[..., None])[..., 0], sizes


@pytest.mark.parametrize("route", ["one shard", "rounds", "bands", "exchange", "wide", "double"])
def test_the_fit_is_a_minimum_of_the_objective(monkeypatch, route):
    monkeypatch.setattr(sweep, "_should_exchange", lambda *_: route == "exchange")
    if route == "bands":
        monkeypatch.setattr(sweep, "SUMS_SHARE", 0)
    values = plays(280, 300) if route == "wide" else plays(300, 280)
    values[3] = values[:, 5] = np.nan
    values[7, :9], values[8, :9] = 0, -2
    store = store_of(values, shard_size=None if route in ("one shard", "double") else 4000)
    model = fit(store, tol=1e-7, precision="double" if route == "double" else None, **DAMPED)
    assert model.status == "converged"

    W, X, Q = entry_weights(values, **DAMPED), model.to_dense(), model.V @ model.feedback.basis
    P, row_sizes = best_rows(W, Q, **DAMPED)
    again, col_sizes = best_rows(W.T, P, **DAMPED)
    np.testing.assert_allclose(P @ Q.T, X, atol=2e-3)
    np.testing.assert_allclose(P @ again.T, X, atol=2e-3)
    objective = (W * (X - 1) ** 2).sum() + GIVEN["unobserved_weight"] * (X**2).sum()
    objective += row_sizes @ (P**2).sum(axis=1) + col_sizes @ (Q**2).sum(axis=1)
    assert model.details["loss"] == pytest.approx(objective / W.sum(), rel=1e-4)

    seen = np.flatnonzero(~np.isnan(values[7]))
    fresh = model.recommend_from(seen, values[7, seen], top=3)
    np.testing.assert_allclose(fresh["score"], np.sort(np.delete(X[7], seen))[:-4:-1], atol=2e-3)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("movielens-small", 0.275),
        ("movietweetings", 0.11),
        ("lastfm", 0.22),
        ("online-retail", 0.176),
    ],
)
def test_untuned_lists_on_real_data(real_data, name, least):
    train, test = interactions(real_data, name)
    model = fit(train, 64)
    assert (model.status, model.details["warnings"]) == ("converged", [])
    assert model.evaluate(test, top=10)["ndcg"] >= least


def test_real_films_have_the_neighbours_and_the_lists_that_people_expect(real_data):
    model = fit(real_data / "movielens-small" / "ratings.csv", 64)
    films = pd.read_csv(real_data / "movielens-small" / "movies.csv", index_col="movieId")
    assert "Toy Story 2 (1999)" in set(films.title[model.similar(1, 3)["neighbor"].to_pylist()])
    nearest = films.title[model.similar(4896, 5)["neighbor"].to_pylist()]
    assert nearest.str.startswith("Harry Potter").all()
    disney = model.recommend_from([364, 588, 595, 2081, 594])["col"].to_pylist()
    assert films.genres[disney].str.contains("Children").sum() >= 6


def test_similarity_is_a_shrunk_cosine():
    model = fit(PLAYS, **GIVEN)
    vectors = model.V * np.sqrt(model.s / (model.s + np.median(model.s)))
    squares = (vectors**2).sum(axis=1)
    vectors /= np.sqrt(squares + np.average(squares, weights=model.col_counts) / 2)[:, None]
    found = model.similar(7, 59)
    expected = vectors[found["neighbor"]] @ vectors[7]
    np.testing.assert_allclose(found["similarity"], expected, atol=1e-5)


def test_the_printed_weights_give_the_fit_again(cli, tmp_path):
    bigrank.ingest(PLAYS, tmp_path / "plays.zarr", implicit=True)
    done = cli("fit", "plays.zarr", "--rank", 4, "--tol", 1e-6)
    assert "trial 2: rank 4, held-out NDCG" in done.stderr
    assert "for the most popular columns" in done.stdout
    flags = done.stdout.partition("with the weights ")[2].partition("\n")[0].split()
    options = "--implicit", "--rank", 4, "--tol", 1e-6, "-o", "again", "--json"
    assert json.loads(cli("fit", "plays.zarr", *options, *flags).stdout)["trials"] == 0
    first, again = (bigrank.load(tmp_path / name) for name in ("plays.model.zarr", "again"))
    np.testing.assert_allclose(again.to_dense(), first.to_dense(), atol=0.01)
    assert not bigrank.fit(tmp_path / "plays.zarr", 1, implicit=False).implicit


def test_only_what_is_not_given_is_searched():
    trials = [entry for entry in fit(PLAYS, reg=0.02).history if entry["phase"] == "trial"]
    assert {entry["reg"] for entry in trials} == {0.02}
    assert len({entry["unobserved_weight"] for entry in trials}) >= 3
    assert fit(PLAYS, holdout=0).details["trials"] == 0
    assert fit(PLAYS, holdout=0.2, **GIVEN).details["trials"] == 1


def test_the_search_climbs_to_a_far_peak():
    search, trials, peak = Search((900, 400), 0.01, {}, 60), (), np.array([3, -2, 1, 0, -1])
    while (point := search.next_point(trials)) is not None:
        trials += (Trial(point, 1 / (1 + np.abs(point - peak).sum())),)
    assert search.best(trials).point == tuple(peak)
    assert len({trial.point for trial in trials}) == len(trials) < 40


@pytest.mark.parametrize("wide", [False, True])
def test_an_interrupt_after_every_trial_and_step_changes_nothing(tmp_path, monkeypatch, wide):
    def interrupt(entry):
        raise KeyboardInterrupt

    monkeypatch.setattr(ials, "_MOST_TRIALS", 3)
    store, stops = store_of(PLAYS.T if wide else PLAYS, shard_size=600), 0
    expected = fit(store, row_damping=0.25)
    while not (tmp_path / "m").exists():
        stops += 1
        stop = interrupt if stops < len(expected.history) else None
        with suppress(KeyboardInterrupt):
            model = fit(store, row_damping=0.25, output=tmp_path / "m", resume=True, progress=stop)
    assert stops == len(expected.history) == 3 + model.iterations
    np.testing.assert_allclose(model.to_dense(), expected.to_dense(), atol=1e-5)


def test_trials_do_not_count_as_steps(tmp_path):
    with pytest.warns(bigrank.BigrankWarning, match="ran out of steps"):
        model = fit(PLAYS, max_iter=1, output=tmp_path / "m")
    assert model.iterations == 1 < model.details["trials"]
    steps = []
    fit(PLAYS, output=tmp_path / "m", resume=True, progress=steps.append)
    assert (steps[0]["phase"], steps[0]["iteration"]) == ("fit", 2)


@pytest.mark.parametrize("wide", [False, True])
def test_a_start_keeps_its_weights_and_saves_steps(wide):
    values = PLAYS.T if wide else PLAYS
    earlier = fit(store_of(values[:-5, :-3], shard_size=600), **DAMPED)
    store = store_of(values, shard_size=600)
    model, cold = bigrank.fit(store, start=earlier), fit(store, **DAMPED)
    assert {name: model.details[name] for name in DAMPED} == DAMPED
    assert model.iterations < cold.iterations
    assert model.details["loss"] == pytest.approx(cold.details["loss"], abs=1e-3)
    assert bigrank.fit(store, 6, start=earlier).rank == 6


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("stride", [2, 7])
def test_a_sample_has_one_row_of_every_run(transposed, stride):
    store = store_of(PLAYS.T if transposed else PLAYS, shard_size=100)
    with Engine(threads=2) as engine:
        sample = Sampling(engine, View(store, np.dtype(float), 0.0, 1.0, transposed, stride=stride))
        A, b = sample.explicit()
    rows = np.nan_to_num(PLAYS).tolist()
    drawn = np.array([rows.index(row) for row in (A.T @ b).reshape(sample.shape).tolist()])
    assert (drawn // stride).tolist() == list(range(len(drawn)))
    assert len(drawn) >= 120 // stride
    assert len(set(drawn % stride)) == stride


def test_large_data_is_tuned_on_a_sample(monkeypatch):
    shapes = []
    for name, value in {"_LEAST_ENTRIES": 1, "_LEAST_ROWS": 1, "_MOST_ON_A_SAMPLE": 4}.items():
        monkeypatch.setattr(ials, name, value)
    monkeypatch.setattr(
        ials, "sweep", lambda d, *a, s=ials.sweep: shapes.append(d.shape) or s(d, *a)
    )
    model = fit(store_of(plays(1200, 60), shard_size=1500))
    assert model.details["warnings"] == []
    assert shapes == [(300, 60)] * 14 + [(1200, 60)] * model.iterations
    lists = model.recommend(range(1200), top=1)
    assert np.mean(np.asarray(lists["row"]) % 4 == np.asarray(lists["col"]) % 4) > 0.9


@pytest.mark.parametrize("transposed", [False, True])
def test_held_out_lists_are_scored_as_defined(monkeypatch, transposed):
    monkeypatch.setattr(probe, "_MOST_CANDIDATES", 50)
    rng, store = np.random.default_rng(0), store_of(PLAYS, shard_size=600)
    with Engine(threads=2) as engine:
        parts = Sampling(engine, View(store, np.dtype(float), 0.0, 1.0, transposed)).split(0.2, 0)
        found = probe.Probe.of(*parts, seed=0)
        seen, held = (part.explicit()[0].sum(axis=0).reshape(part.shape) > 0 for part in parts)
    seen, held = (seen.T, held.T) if transposed else (seen, held)
    P, Q, ndcgs = rng.normal(size=(120, 3)), rng.normal(size=(60, 3)), []
    candidates = np.argsort(-seen.sum(axis=0), kind="stable")[:50]
    for scores, old, new in zip(*(a[:, candidates] for a in (P @ Q.T, seen, held)), strict=True):
        ranked = [j for j in np.argsort(-scores) if not old[j]][:30]
        gains = 1 / np.log2(np.arange(30) + 2)
        if new.any():
            ndcgs.append(gains[: len(ranked)] @ new[ranked] / gains[: new.sum()].sum())
    assert found.ndcg(*((Q, P) if transposed else (P, Q))) == pytest.approx(np.mean(ndcgs))


def _by_popularity_alone():
    rng = np.random.default_rng(0)
    return np.where(rng.random((2000, 100)) < 0.6 / np.arange(2, 102) ** 0.7, 1, np.nan)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (_by_popularity_alone(), {}, "no better than the most popular"),
        (PLAYS, {**GIVEN, "reg": 10}, "every row gets the same list: .* rank of 0"),
        (PLAYS[:12, :12], {}, "its lists are untested"),
        (pd.DataFrame({"user": ["a"], "item": ["x"]}), {"rank": None}, "its lists are untested"),
    ],
)
def test_poor_lists_are_never_only_converged(data, options, message):
    with pytest.warns(bigrank.BigrankWarning, match=message):
        model = fit(data, **options)
    assert len(model.details["warnings"]) == 1
    assert np.isfinite(model.recommend_from([model.col_ids[0]])["score"]).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (-PLAYS, {}, "positive value"),
        (store_of(PLAYS * 1j), {}, "real values"),
        (PLAYS, {"exact": True}, "no --exact"),
        (PLAYS, {"method": "fpca"}, "no --method fpca"),
        (PLAYS, {"rank": 0}, "rank"),
        (PLAYS, {"unobserved_weight": 0}, "above 0"),
        (PLAYS, {"col_damping": 2}, "at most 1"),
        (PLAYS, {"implicit": None, "unobserved_weight": 1}, "needs --implicit"),
    ],
)
def test_what_makes_no_sense_is_refused(data, options, message):
    with pytest.raises(bigrank.InputError, match=message):
        bigrank.fit(data, **{"rank": 2, "implicit": True, **options})


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_unit_of_the_values_does_not_matter(scale):
    expected = fit(PLAYS, **GIVEN).to_dense()
    np.testing.assert_allclose(fit(PLAYS * scale, **GIVEN).to_dense(), expected, atol=1e-4)


def test_no_regularisation_and_more_components_than_the_data_has():
    blocks = np.where(np.arange(40)[:, None] % 2 == np.arange(20) % 2, 1, np.nan)
    model = fit(blocks, 20, reg=0, unobserved_weight=1)
    np.testing.assert_allclose(model.to_dense(), np.nan_to_num(blocks) / 2, atol=1e-2)
