"""The half-sweep, by every route, against normal equations written out in NumPy."""

import numpy as np
import pytest
from problems import normal, store_of

from bigrank.engine import Engine
from bigrank.factorize import sweep
from bigrank.factorize.biases import fit_biases
from bigrank.factorize.losses import ColumnNoise
from bigrank.factorize.priors import IndependentPrior, Ridge
from bigrank.factorize.regression import Factors, Regression, solve_lines
from bigrank.factorize.ridge import ridge_sweep
from bigrank.factorize.row_solvers import LeastNorm
from bigrank.linalg import Factored
from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import View


@pytest.fixture
def engine():
    with Engine(threads=2) as running:
        yield running


def sampled(engine, values, shard_size=None, dtype=None):
    store = store_of(values, shard_size=shard_size)
    return Sampling(engine, View(store, np.dtype(dtype or values.dtype), 0.0, 1.0))


def gapped(shape, dtype=float):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < 0.5, normal(rng, shape, dtype), np.nan)
    values[3] = values[:, 5] = np.nan
    return values


def mean_field(values, mean, variance, prior, noise, weights=None):
    """Each row's posterior, given that of the columns."""
    means, variances = [], []
    for row in values:
        seen = ~np.isnan(row)
        w = np.ones(seen.sum()) if weights is None else weights[seen]
        f = np.column_stack([mean[seen, :-1], np.ones(seen.sum())])
        H = f.T * w @ f + np.diag([*(w @ variance[seen, :-1]), 0] + noise / prior.variance)
        right = f.T * w @ (row[seen] - mean[seen, -1]) + noise * prior.mean / prior.variance
        means.append(np.linalg.solve(H, right))
        variances.append(noise / H.diagonal())
    return np.array(means), np.array(variances)


@pytest.fixture(params=["one shard", "reduction", "bands", "exchange"])
def shard_size(request, monkeypatch):
    monkeypatch.setattr(sweep, "_should_exchange", lambda *_: request.param == "exchange")
    if request.param == "bands":
        monkeypatch.setattr(sweep, "SUMS_SHARE", 0)
    return None if request.param == "one shard" else 900


def test_a_bayesian_sweep(engine, shard_size):
    rng, values = np.random.default_rng(1), gapped((20, 600))
    data, mean, variance = sampled(engine, values, shard_size), *rng.random((2, 600, 4))
    prior = IndependentPrior(rng.normal(size=4), 1 + rng.random(4))
    rows = sweep.solve_rows(data, Factors(mean, variance, True), Regression(prior, 0.3))
    cols = sweep.solve_cols(data, rows, Regression(prior, 0.3))
    expected_rows = mean_field(values, mean, variance, prior, 0.3)
    expected_cols = mean_field(values.T, *expected_rows, prior, 0.3)
    np.testing.assert_allclose([*map(np.asarray, rows.factors[:2])], expected_rows, atol=1e-10)
    np.testing.assert_allclose(cols.factors[:2], expected_cols, atol=1e-10)
    u, v = expected_rows[0], expected_cols[0]
    error = np.nansum((values - u[:, :-1] @ v[:, :-1].T - u[:, -1:] - v[:, -1]) ** 2)
    assert cols.moments.error == pytest.approx(error)
    np.testing.assert_allclose(rows.moments.mean, np.delete(u, 3, axis=0).mean(axis=0))


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_ridge_sweep_less_biases(engine, shard_size, dtype):
    def ridge(values, other):
        pairs = ((other[~np.isnan(row)].conj(), row[~np.isnan(row)]) for row in values)
        return np.array(
            [np.linalg.solve(F.conj().T @ F + np.eye(3), F.conj().T @ t) for F, t in pairs]
        )

    rng, values = np.random.default_rng(1), gapped((20, 600), dtype)
    right, a, b = (normal(rng, shape, dtype) for shape in ((600, 3), 20, 600))
    X, error = ridge_sweep(sampled(engine, values, shard_size).less_biases((a, b)), right, 1.0)
    values = values - a[:, None] - b
    left = ridge(values, right)
    expected = left @ ridge(values.conj().T, left).conj().T
    np.testing.assert_allclose(X.to_dense(), expected, atol=1e-10)
    assert error == pytest.approx(np.nansum(abs(values - expected) ** 2))


@pytest.mark.parametrize("noise", [1, 0.1, 1e-2, 1e-4])
def test_a_sweeps_error_is_right_however_small(engine, noise):
    rng = np.random.default_rng(0)
    right = rng.normal(size=(30, 3))
    values = rng.normal(size=(400, 3)) @ right.T / 2 + noise * rng.normal(size=(400, 30))
    X, error = ridge_sweep(sampled(engine, values, 5000, "f4"), right.astype("f4"), 1e-6)
    assert error == pytest.approx(np.linalg.norm(values - X.to_dense()) ** 2, rel=1e-3)
    np.testing.assert_allclose(np.asarray(X.U).T @ np.asarray(X.U), np.eye(3), atol=1e-5)


def test_a_loss_with_weights(engine):
    rng, values = np.random.default_rng(1), gapped((20, 30))
    (mean, variance), noises = rng.random((2, 30, 4)), 0.1 + rng.random(30)
    prior, entries = (
        IndependentPrior(rng.normal(size=4), 1 + rng.random(4)),
        sampled(engine, values).entries,
    )
    found = solve_lines(
        entries, Factors(mean, variance, True), Regression(prior, 0.3, ColumnNoise(noises))
    )
    expected = mean_field(values, mean, variance, prior, 0.3, 1 / noises)
    np.testing.assert_allclose(found[:2], expected, atol=1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_least_norm_solver_is_the_pseudoinverse(engine, dtype):
    values, other = gapped((20, 8), dtype), normal(np.random.default_rng(1), (8, 4), dtype)
    regression = Regression(Ridge(1.0), solver=LeastNorm())
    found = solve_lines(sampled(engine, values).entries, Factors(other), regression).mean
    for row, x in zip(values, found, strict=True):
        seen = ~np.isnan(row)
        np.testing.assert_allclose(x, np.linalg.pinv(other[seen].conj()) @ row[seen], atol=1e-8)


@pytest.mark.parametrize("size", [None, 300])
def test_biases_are_recovered_beside_a_known_matrix(engine, size):
    rng = np.random.default_rng(0)
    X = Factored.product(rng.normal(size=(60, 2)), rng.normal(size=(40, 2)))
    biases = rng.normal(size=(60, 1)) + rng.normal(size=40)
    values = np.where(rng.random((60, 40)) < 0.6, X.to_dense() + biases, np.nan)
    rows, cols = fit_biases(sampled(engine, values, size), X)
    np.testing.assert_allclose(np.asarray(rows)[:, None] + cols, biases, atol=1e-4)


@pytest.mark.parametrize(("shape", "exchanged"), [((3000, 3000), True), ((9000, 20), False)])
def test_only_a_square_sparse_matrix_exchanges_its_rows(engine, monkeypatch, shape, exchanged):
    routes, rng = [], np.random.default_rng(0)
    for name in ("_by_exchange", "_by_reduction"):
        route = getattr(sweep, name)
        monkeypatch.setattr(sweep, name, lambda *a, n=name, r=route: routes.append(n) or r(*a))
    values = np.full(shape, np.nan)
    values.flat[rng.choice(values.size, 30_000, replace=False)] = 1
    ridge_sweep(sampled(engine, values, 3000), rng.normal(size=(shape[1], 20)), 1.0)
    assert routes == ["_by_exchange" if exchanged else "_by_reduction"]
