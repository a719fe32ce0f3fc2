"""`als` where the FPCA paper fails, and its search for the rank."""

import json

import numpy as np
import pytest
from problems import low_rank, normal, relative_error, store_of

import bigrank


def conditioned(condition, entries, seed, n=1000, rank=5):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(normal(rng, (n, rank)))[0] for _ in range(2))
    truth = U * np.geomspace(condition, 1, rank) @ V.T
    while True:
        seen = rng.random((n, n)) < entries / n**2
        if min(seen.sum(0).min(), seen.sum(1).min()) >= rank:
            return truth, np.where(seen, truth, np.nan)


@pytest.mark.parametrize(("n", "entries", "rank"), [(40, 800, 11), (100, 2000, 9), (100, 3000, 15)])
def test_the_papers_failures_are_recovered_with_no_rank(n, entries, rank):
    truth, observed = low_rank(n, n, rank, entries, seed=1)
    model = bigrank.fit(observed, exact=True)
    assert (model.method, model.status, model.rank) == ("als", "converged", rank)
    assert relative_error(model, truth) < 1e-8


@pytest.mark.parametrize(("condition", "ratio", "rank"), [(10, 0.5, None), (1e5, 0.55, 5)])
def test_ill_conditioned_matrices(condition, ratio, rank):
    truth, observed = conditioned(condition, 9975 / ratio, 0)
    model = bigrank.fit(observed, rank, exact=True)
    assert model.rank == 5
    assert relative_error(model, truth) < 1e-8


def test_a_line_that_runs_away_is_brought_back():
    """Left alone, one line of this draw grows until the error is above 1."""
    truth, observed = conditioned(10, 9975 / 0.67, 2)
    assert relative_error(bigrank.fit(observed, 5, exact=True), truth) < 1e-8


@pytest.mark.parametrize("rank", [None, 40])
def test_the_rank_grows_past_the_first_columns_and_is_a_bound(rank):
    truth, observed = low_rank(120, 100, 25, 9000)
    model = bigrank.fit(observed, rank, exact=True)
    assert model.rank == 25
    assert relative_error(model, truth) < 1e-9


def test_the_command_finds_the_rank(cli, tmp_path):
    store_of(low_rank(50, 40, 4, 1000)[1], tmp_path / "x.zarr")
    result = json.loads(cli("fit", "x.zarr", "--exact", "--json").stdout)
    assert (result["status"], result["rank"]) == ("converged", 4)


def test_a_tolerance_ends_the_search_at_the_noise():
    truth, observed = low_rank(60, 50, 3, 2000, noise=0.001)
    model = bigrank.fit(observed, exact=True, tol=0.001)
    assert model.rank == 3
    assert relative_error(model, truth) < 0.002


def test_a_short_row_warns_and_spoils_no_other():
    truth, observed = low_rank(40, 30, 4, 900)
    observed[0], observed[0, :2] = np.nan, truth[0, :2]
    with pytest.warns(bigrank.BigrankWarning, match="not unique: 1 rows"):
        dense = bigrank.fit(observed, exact=True).to_dense()
    np.testing.assert_allclose(dense[1:], truth[1:], atol=1e-8)
    assert np.linalg.norm(dense[0]) <= np.linalg.norm(truth[0])
