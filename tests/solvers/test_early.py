"""What the methods that stop early share: any data, and any operator."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import low_rank, relative_error

import bigrank
from bigrank.operators import Fourier, Gaussian

methods = pytest.mark.parametrize("method", ["pursuit", "svt", "multipliers"])
dtypes = pytest.mark.parametrize("dtype", [float, complex])


@methods
@dtypes
def test_noise_is_not_fitted(method, dtype):
    truth, observed = low_rank(60, 50, 2, 2000, noise=0.3, dtype=dtype)
    model = bigrank.fit(observed + 10, method=method)
    assert model.status == "converged"
    assert model.rank <= 4
    noise = np.nanstd(observed - truth)
    assert np.std(model.to_dense() - 10 - truth) < 0.7 * noise


@pytest.mark.parametrize("method", ["admira", "pursuit", "svt", "multipliers"])
@pytest.mark.parametrize("A", [Gaussian((16, 12), 170, seed=0), Fourier((16, 12), 150, seed=0)])
def test_other_measurements(method, A):
    truth, _ = low_rank(16, 12, 1, 1, dtype=A.dtype)
    model = bigrank.recover(A, A(truth), rank=1, method=method)
    assert model.status == "converged"
    assert relative_error(model, truth) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"method": "admira", "svd": "lanczos", "least_squares": "cg", "max_residual": 0.1},
        {"method": "pursuit", "variant": "plain"},
        {"method": "svt"},
        {"method": "multipliers"},
    ],
    ids=lambda options: options["method"],
)
@given(
    cells=st.lists(st.sampled_from([np.nan, 0.0, 1.0, 5.0]), min_size=11, max_size=11),
    columns=st.sampled_from([1, 2, 4, 12]),
    exact=st.booleans(),
)
def test_tiny_matrices_never_give_nan(options, cells, columns, exact):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", bigrank.BigrankWarning)
        observed = np.reshape([2.0, *cells], (-1, columns))
        model = bigrank.fit(observed, exact=exact, max_iter=30, **options)
    assert model.status != "diverged"
    assert np.isfinite(model.to_dense()).all()
