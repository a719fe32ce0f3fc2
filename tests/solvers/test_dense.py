import sys

import numpy as np
import pytest
from problems import low_rank, normal, relative_error, store_of

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.operators import Gaussian
from bigrank.spectral.subgradient import halley

DENSE = ["sdp", "subgradient"]


@pytest.mark.parametrize("method", DENSE)
def test_the_optimum_of_a_known_problem(method):
    """[[1, 2], [2, x]] has rank 1 at x = 4, but its least nuclear norm, 4, at x = 1."""
    with pytest.warns(BigrankWarning, match="not unique"):
        model = bigrank.fit(np.array([[1, 2], [2, np.nan]]), exact=True, method=method)
    assert model.s.sum() == pytest.approx(4, rel=1e-3)
    assert model.predict(1, 1) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("dtype", [float, complex])
def test_completion_over_several_blocks(dtype):
    truth, observed = low_rank(9, 8, 1, 55, dtype=dtype)
    for method in DENSE:
        model = bigrank.fit(store_of(observed, shard_size=20), exact=True, method=method)
        assert (model.status, model.rank) == ("converged", 1)
        assert relative_error(model, truth) < 1e-6


@pytest.mark.filterwarnings("ignore:the answer is not unique")
@pytest.mark.parametrize(("count", "recovered"), [(65, True), (36, False)])
def test_subgradient_agrees_with_sdp(count, recovered):
    truth, A = low_rank(8, 10, 2, 0)[0], Gaussian((8, 10), count)
    best = bigrank.recover(A, A(truth), method="sdp")
    assert (relative_error(best, truth) < 1e-6) == recovered
    for variant in ("svd", "halley"):
        model = bigrank.recover(A, A(truth), method="subgradient", variant=variant)
        assert model.status == best.status == "converged"
        assert model.s.sum() == pytest.approx(best.s.sum(), rel=1e-4)
        assert relative_error(model, best.to_dense()) < (1e-6 if recovered else 2e-2)


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_halley_gives_the_polar_factor(shape):
    U, _, Vh = np.linalg.svd(normal(np.random.default_rng(0), shape, complex), full_matrices=False)
    np.testing.assert_allclose(halley(U * [1e3, 1, 1e-2, 1e-3] @ Vh), U @ Vh, atol=1e-8)


@pytest.mark.parametrize("method", DENSE)
def test_equations_that_repeat_or_cannot_be_met(method):
    truth, twice = low_rank(4, 5, 2, 0)[0], np.tile(np.eye(20), (2, 1))
    b = twice @ truth.ravel()
    assert relative_error(bigrank.recover(twice, b, (4, 5), method=method), truth) < 1e-6
    for values, rank in ((b + np.repeat([0.1, -0.1], 20), None), (b, 1)):
        with pytest.warns(BigrankWarning, match="stopped improving"):
            model = bigrank.recover(twice, values, (4, 5), rank, method=method)
        np.testing.assert_allclose(model.s, np.linalg.svd(truth)[1][: rank or 2], rtol=1e-5)


def test_sdp_chooses_a_penalty_on_noisy_entries():
    truth, observed = low_rank(12, 10, 1, 100, noise=0.1)
    model = bigrank.fit(observed, method="sdp")
    assert model.status == "converged" and model.details["reg"] > 0
    assert relative_error(model, truth) < 0.4


@pytest.mark.parametrize(("method", "side"), [("sdp", 51), ("subgradient", 548)])
def test_large_problems_are_refused(method, side):
    with pytest.raises(InputError, match=r"dense.*Use multipliers"):
        bigrank.fit(low_rank(side, side, 1, 900)[1], exact=True, method=method)
    with pytest.raises(InputError, match="measurements x rows x columns"):
        bigrank.recover(Gaussian((30, 30), 60_000), np.ones(60_000), method=method)


def test_refusals_say_what_to_do(monkeypatch):
    observed = low_rank(5, 5, 1, 20)[1]
    with pytest.raises(InputError, match="needs --exact"):
        bigrank.fit(observed, method="subgradient")
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(InputError, match="'sdp' extra"):
        bigrank.fit(observed, exact=True, method="sdp")
