"""Singular value thresholding against a dense version, the ADMiRA paper and `sdp`."""

import numpy as np
import pytest
from problems import known, low_rank, relative_error, store_of

import bigrank
from bigrank.operators import Gaussian

quiet = pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")


def fit(data, rank=None, **options):
    return bigrank.fit(data, rank, **{"method": "svt", "exact": True, **options})


@quiet
@pytest.mark.parametrize("dtype", [float, complex])
def test_steps_are_those_of_the_algorithm(dtype):
    _, observed = low_rank(30, 8, 2, 190, dtype=dtype)
    observed *= 50
    b, tau, delta = known(observed), 4000, 1.2 * 240 / 190
    X, Y = 0, b * tau / np.linalg.norm(b, 2)
    for _ in range(8):
        Y = Y + delta * known(observed - X)
        U, s, Vh = np.linalg.svd(Y, full_matrices=False)
        X = U * np.maximum(s - tau, 0) @ Vh
    model = fit(store_of(observed, shard_size=70), reg=tau, max_iter=8)
    assert relative_error(model, X) < 1e-10


def test_the_admira_papers_row():
    truth, observed = low_rank(1000, 1000, 2, 200_000)
    model = fit(observed, reg=5000)
    assert -20 * np.log10(relative_error(model, truth)) == pytest.approx(79, abs=3)
    assert model.iterations == pytest.approx(54, rel=0.25)


@quiet
def test_it_nears_the_least_nuclear_norm_as_tau_grows():
    """With too few entries, so that the optimum is not the matrix that they came from."""
    truth, observed = low_rank(10, 8, 3, 45, seed=1)
    optimum = bigrank.fit(observed, method="sdp", exact=True)
    assert relative_error(optimum, truth) > 0.1
    models = [fit(observed, reg=tau, tol=1e-3) for tau in (5, 50, 500)]
    errors = [relative_error(model, optimum.to_dense()) for model in models]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.03
    assert models[2].s.sum() == pytest.approx(optimum.s.sum(), rel=2e-3)


@quiet
def test_the_threshold_does_not_depend_on_the_scale_of_an_operator():
    """With A = 3 I, the first step makes y = (tau / |X|_2 + 1.2) X / 3."""
    truth, _ = low_rank(6, 5, 2, 30)
    model = bigrank.recover(
        3 * np.eye(30), 3 * truth.ravel(), (6, 5), method="svt", reg=20, max_iter=1
    )
    s = np.linalg.svdvals(truth)
    expected = s * (20 / s[0] + 1.2) - 20
    np.testing.assert_allclose(model.s, expected[expected > 0], rtol=0.02)


def test_a_step_that_would_diverge_is_shortened():
    """The papers' delta is over 2 / |A|^2 here by a factor of 3."""
    truth, _ = low_rank(14, 12, 1, 1)
    A = Gaussian(truth.shape, 80, seed=0)
    assert relative_error(bigrank.recover(A, A(truth), method="svt"), truth) < 1e-3


def test_too_low_a_rank_stalls():
    with pytest.warns(bigrank.BigrankWarning, match="stopped improving"):
        assert fit(low_rank(30, 30, 3, 700)[1], 2).rank == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reg": 0}, "above 0"),
        ({"exact": False, "reg": 5}, "als or fpca"),
        ({"exact": False, "holdout": 0}, "als or fpca"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bigrank.InputError, match=message):
        fit(low_rank(10, 10, 1, 50)[1], **options)
