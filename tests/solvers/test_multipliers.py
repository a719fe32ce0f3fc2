"""The method of multipliers and its certificate, against `sdp`."""

import pytest
from problems import low_rank, relative_error

import bigrank

pytestmark = pytest.mark.filterwarnings("ignore:the answer is not unique")


def fit(data, rank=None, **options):
    return bigrank.fit(data, rank, **{"method": "multipliers", "exact": True, **options})


@pytest.mark.parametrize("dtype", [float, complex])
def test_it_finds_and_certifies_the_least_nuclear_norm(dtype):
    """With too few entries, so that the optimum is not the matrix that they came from."""
    truth, observed = low_rank(10, 8, 3, 45, seed=1, dtype=dtype)
    optimum, model = bigrank.fit(observed, method="sdp", exact=True), fit(observed)
    assert relative_error(optimum, truth) > 0.1
    assert relative_error(model, optimum.to_dense()) < 1e-3
    assert model.details["certificate"] == pytest.approx(1, abs=1e-3)
    assert abs(model.details["duality_gap"]) < 1e-3


def test_the_certificate_fails_where_the_rank_rules_out_the_optimum():
    truth, observed = low_rank(60, 60, 4, 900)
    capped, free = fit(observed, 4), fit(observed, tol=1e-4)
    assert relative_error(capped, truth) < 1e-5
    assert capped.details["certificate"] > 1.1
    assert 1e-3 < 1 - free.s.sum() / capped.s.sum() <= capped.details["duality_gap"]


def test_it_finds_a_rank_above_its_first_columns():
    truth, observed = low_rank(60, 60, 12, 2800)
    model = fit(observed)
    assert (model.status, model.rank) == ("converged", 12)
    assert relative_error(model, truth) < 1e-6


def test_too_low_a_rank_stalls_at_the_best_fit():
    _, observed = low_rank(30, 30, 3, 700)
    with pytest.warns(bigrank.BigrankWarning, match="stopped improving"):
        model, best = fit(observed, 2), fit(observed, 2, method="als")
    assert model.details["train_rmse"] < 1.02 * best.details["train_rmse"]
    assert "certificate" not in model.details


def test_it_refuses_to_match_noise():
    with pytest.raises(bigrank.InputError, match="als or fpca"):
        fit(low_rank(10, 10, 1, 50)[1], exact=False, holdout=0)
