"""ADMiRA against the paper's figures and a dense version of its algorithm."""

import json

import numpy as np
import pandas as pd
import pytest
import ratings
from problems import known, low_rank, normal, relative_error, store_of

import bigrank
from bigrank.linalg import Factored, gaussian
from bigrank.linalg.lanczos import lanczos_svd

dtypes = pytest.mark.parametrize("dtype", [float, complex])
searches = pytest.mark.parametrize("search", ["incremental", "bisection"])


def fit(data, rank=None, **options):
    return bigrank.fit(data, rank, **{"method": "admira", "exact": True, **options})


def residual(model, observed):
    return np.linalg.norm(known(model.to_dense() - observed))


def dense_admira(observed, rank, steps):
    seen, X, atoms = ~np.isnan(observed), np.zeros_like(observed), []
    for _ in range(steps):
        U, _, Vh = np.linalg.svd(known(observed - X))
        atoms += [np.outer(U[:, k], Vh[k]) for k in range(2 * rank)]
        weights = np.linalg.lstsq(np.transpose([a[seen] for a in atoms]), observed[seen])[0]
        U, s, Vh = np.linalg.svd(np.tensordot(weights, atoms, 1))
        atoms = [np.outer(U[:, k], Vh[k]) for k in range(rank)]
        X = np.tensordot(s[:rank], atoms, 1)
    return X


@pytest.mark.parametrize(("rank", "snr", "steps"), [(2, 82, 11), (5, 81, 15), (10, 79, 19)])
def test_the_papers_rows_at_a_fifth_observed(rank, snr, steps):
    truth, observed = low_rank(1000, 1000, rank, 200_000)
    model = fit(observed, rank)
    assert model.status == "converged"
    assert -20 * np.log10(relative_error(model, truth)) >= snr - 3
    assert model.iterations <= 1.25 * steps


@pytest.mark.parametrize("seed", [23, 92])
def test_draws_on_which_the_papers_atoms_are_slow_reach_70_db_in_11_steps(seed):
    truth, observed = low_rank(1000, 1000, 2, 200_000, seed)
    assert relative_error(fit(observed, 2, max_iter=11), truth) < 10 ** (-70 / 20)


def test_the_papers_first_row_with_noise():
    results = []
    for seed in range(5):
        truth, observed = low_rank(500, 500, 2, 93_550, seed, noise=0.1 * 2**0.5)
        with pytest.warns(bigrank.BigrankWarning, match="stopped improving"):
            model = fit(observed, 2)
        results.append((-20 * np.log10(relative_error(model, truth)), model.iterations))
    snr, steps = np.mean(results, axis=0)
    assert snr >= 34 - 3
    assert steps <= 1.25 * 5


def test_ratings_are_not_overfitted(real_data):
    train, test = ratings.split(real_data, "movielens-small")
    frame = pd.DataFrame(dict(zip(("row", "col", "value"), train, strict=True)))
    assert ratings.rmse(fit(frame, 20, exact=False), test) <= 0.862


@dtypes
@pytest.mark.parametrize(("least_squares", "tol"), [("direct", 1e-4), ("cg", 3e-3)])
def test_steps_are_those_of_the_algorithm(dtype, least_squares, tol):
    _, observed = low_rank(40, 30, 2, 700, dtype=dtype)
    store = store_of(observed, shard_size=400 if least_squares == "cg" else None)
    svd = "lanczos" if least_squares == "direct" else "randomized"
    with pytest.warns(bigrank.BigrankWarning, match="ran out of steps"):
        model = fit(store, 2, svd=svd, least_squares=least_squares, max_iter=2)
    assert relative_error(model, dense_admira(observed, 2, 2)) < tol


def test_conjugate_gradients_take_over_at_high_rank():
    truth, observed = low_rank(200, 200, 64, 39_600)
    auto, direct = (fit(observed, 64, least_squares=how) for how in ("auto", "direct"))
    assert relative_error(auto, truth) < 3e-4
    assert abs(auto.iterations - direct.iterations) <= 1
    assert not np.array_equal(auto.s, direct.s)


@pytest.mark.parametrize("dtype", [np.dtype(code) for code in "fdFD"], ids=str)
@pytest.mark.parametrize(
    ("shape", "rank"), [((40, 30), 30), ((4, 30), 4), ((30, 4), 4), ((40, 30), 1), ((40, 30), 0)]
)
def test_lanczos_finds_the_leading_triplets(dtype, shape, rank):
    rng = np.random.default_rng(0)
    Y = Factored.product(*(normal(rng, (lines, rank), dtype).astype(dtype) for lines in shape))
    found = lanczos_svd(Y, gaussian(shape[1], 3, dtype, 0))
    U, s, Vh = np.linalg.svd(Y.to_dense())
    np.testing.assert_allclose(found.to_dense(), U[:, :3] * s[:3] @ Vh[:3], atol=1e-3 * s[0])


@searches
@dtypes
@pytest.mark.parametrize(("share", "rank"), [(0.5, 1), (0.15, 2), (0.03, 3), (1e-3, 5)])
def test_the_least_rank_that_meets_a_bound(search, dtype, share, rank):
    """Singular values fall by 3 or 4, so each share of |b| falls between two ranks' residuals."""
    rng = np.random.default_rng(1)
    U, V = (np.linalg.qr(normal(rng, (lines, 5), dtype))[0] for lines in (50, 40))
    truth = 7000 * U * [1, 0.3, 0.08, 0.02, 0.006] @ V.T
    observed = np.where(rng.random(truth.shape) < 0.8, truth, np.nan)
    bound = share * np.linalg.norm(known(observed))
    model = fit(observed, max_residual=bound, search=search)
    assert (model.status, model.rank) == ("converged", rank)
    assert residual(model, observed) <= bound


def test_bisection_tries_fewer_ranks():
    _, observed = low_rank(60, 60, 14, 3500, noise=0.01)
    models = [fit(observed, max_residual=0.7, search=how) for how in ("incremental", "bisection")]
    assert [model.rank for model in models] == [14, 14]
    tried = [{entry["rank"] for entry in model.history} for model in models]
    assert len(tried[1]) <= 8 < len(tried[0])


@searches
def test_bounds_at_the_extremes(search):
    truth, observed = low_rank(30, 30, 3, 800)
    assert fit(observed, max_residual=1e6, search=search).rank == 0
    assert relative_error(fit(observed, max_residual=0, search=search), truth) < 1e-12
    with pytest.warns(bigrank.BigrankWarning, match="stopped improving"):
        model = fit(observed, 2, max_residual=1e-3, search=search)
    assert (model.status, model.rank) == ("stalled", 2)


def test_a_bound_on_noisy_values_counts_every_entry_and_the_biases(cli, tmp_path):
    _, observed = low_rank(50, 40, 2, 1500, noise=0.1)
    observed += 100
    store_of(observed, tmp_path / "r.zarr")
    flags = ["--method", "admira", "--max-residual", 8, "--search", "bisection", "--json"]
    assert json.loads(cli("fit", "r.zarr", *flags).stdout)["rank"] == 2
    model = bigrank.load(tmp_path / "r.model.zarr")
    assert residual(model, observed) <= 8
    assert {entry["phase"] for entry in model.history} == {"fit"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs --rank or --max-residual"),
        ({"rank": 2, "search": "bisection"}, "needs --max-residual"),
        ({"max_residual": 1, "tol": 0.1}, "says where to stop"),
        ({"max_residual": 1, "exact": False, "holdout": 0.1}, "says where to stop"),
        ({"max_residual": -1}, "at least 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bigrank.InputError, match=message):
        fit(low_rank(10, 10, 1, 50)[1], **options)
