"""The sampling operator over real stores, against dense NumPy."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from problems import normal, store_of

from bigrank.engine import Engine
from bigrank.linalg import Factored
from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import View

dtypes = pytest.mark.parametrize("dtype", [np.dtype(code) for code in "fdFD"], ids=str)
shapes = st.tuples(st.integers(1, 25), st.integers(1, 25))
block_sizes = st.sampled_from([7, 32, 10_000])

ENGINE = Engine(threads=2)


@pytest.fixture(autouse=True, scope="module")
def entered():
    with ENGINE:
        yield


def problem(shape, block_size, dtype, seed=0):
    """Ragged: some lines are empty, and some are full and span blocks."""
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < rng.choice([0, 0.3, 1], (shape[0], 1)) * (rng.random(shape[1]) < 0.8)
    mask[-1, 0] = True
    values = normal(rng, shape, dtype)
    store = store_of(np.where(mask, 2 * values + 1, np.nan), block_size=block_size)
    U, V = (normal(rng, (lines, 3), dtype).astype(dtype) for lines in shape)
    X = Factored(U, rng.random(3).astype(U.real.dtype), V)
    return Sampling(ENGINE, View(store, dtype, 1.0, 2.0)), mask, values, X


def close(found, expected, dtype):
    tol = 300 * np.finfo(dtype).eps
    np.testing.assert_allclose(found, expected, atol=tol * (1 + np.abs(expected).max(initial=0)))


@dtypes
@given(shape=shapes, block_size=block_sizes)
@example(shape=(1, 1), block_size=7)
@example(shape=(2, 25), block_size=7)
def test_products_and_errors(dtype, shape, block_size):
    data, mask, values, X = problem(shape, block_size, dtype)
    R = mask * (values - X.to_dense())
    close(data.apply(X), X.to_dense()[mask], dtype)
    close(data.residual(X).dot(X.V), R @ X.V, dtype)
    close(data.residual(X).rdot(X.U), R.conj().T @ X.U, dtype)
    close(data.error(X), np.linalg.norm(R) ** 2, dtype)
    close(data.error(X, 0.0), np.linalg.norm(X.to_dense()[mask]) ** 2, dtype)
    error, change, product = data.survey(X, X.truncate(1), X.V)
    close(error, np.linalg.norm(R) ** 2, dtype)
    close(change, np.linalg.norm((X.to_dense() - X.truncate(1).to_dense())[mask]) ** 2, dtype)
    close(product, R @ X.V, dtype)
    close(data.energy, np.linalg.norm(values[mask]) ** 2, dtype)


@dtypes
@given(shape=shapes, block_size=block_sizes)
def test_adjoint_identities(dtype, shape, block_size):
    data, mask, values, X = problem(shape, block_size, dtype)
    adjoint = data.residual(Factored.zero(shape, dtype))
    # <A(X), b> = <X, A*(b)>, by either product.
    inner = np.vdot(data.apply(X), values[mask])
    close(np.vdot(X.U * X.s, adjoint.dot(X.V)), inner, dtype)
    close(np.vdot(adjoint.rdot(X.U), X.V * X.s), inner, dtype)


@dtypes
@given(shape=shapes, block_size=block_sizes)
def test_atoms_and_ridge_regressions(dtype, shape, block_size):
    data, mask, values, X = problem(shape, block_size, dtype)
    Z = np.einsum("ik,jk->ijk", X.U, X.V.conj())[mask]
    gram, right = data.atom_system(X)
    close(gram, Z.conj().T @ Z, dtype)
    close(right, Z.conj().T @ (values[mask] - Z @ X.s), dtype)
    for axis, (seen, B, other) in enumerate([(mask, values, X.V), (mask.T, values.conj().T, X.U)]):
        rows = ((other[at].conj(), row[at]) for at, row in zip(seen, B, strict=True))
        expected = [np.linalg.solve(F.conj().T @ F + np.eye(3), F.conj().T @ t) for F, t in rows]
        close(data.solve(axis, other, 1.0), np.array(expected), dtype)
    fit, error = data.fitted(X.U, 1.0)
    close(fit.V, np.array(expected), dtype)
    close(error, np.linalg.norm((values - fit.to_dense())[mask]) ** 2, dtype)


@pytest.mark.parametrize("noise", [1, 0.1, 1e-2, 1e-4])
def test_a_fitted_error_is_right_however_small(noise):
    rng, single = np.random.default_rng(0), np.dtype("f4")
    left = normal(rng, (400, 3), float).astype(single)
    values = left @ rng.normal(size=(3, 30)) / 2 + noise * rng.normal(size=(400, 30))
    data = Sampling(ENGINE, View(store_of(values, block_size=5000), single, 0.0, 1.0))
    fit, error = data.fitted(left, 1e-6)
    assert error == pytest.approx(np.linalg.norm(values - fit.to_dense()) ** 2, rel=1e-3)


@dtypes
def test_parts_and_biases(dtype):
    data, mask, values, X = problem((25, 25), 32, dtype)
    rows, cols = X.U[:, 0], X.V[:, 0]
    parts = [part.but(biases=(rows, cols)) for part in data.split(0.3, seed=1)]
    identity, zero = np.eye(25, dtype=dtype), Factored.zero((25, 25), dtype)
    kept, held = (part.residual(zero).dot(identity) for part in parts)
    close(kept + held, mask * (values - rows[:, None] - cols), dtype)
    assert not (kept * held).any()
    close(parts[1].residual(zero).rdot(identity).conj().T, held, dtype)
    assert parts[1].count == np.count_nonzero(held) > 0
    assert (parts[0].counts(1) == np.count_nonzero(kept, axis=0)).all()


def test_a_small_spread_round_a_large_mean_survives_single_precision():
    values = 1e9 + np.arange(12.0).reshape(3, 4)
    store = store_of(values)
    data = Sampling(ENGINE, View(store, np.dtype("f4"), store.mean, store.std))
    assert data.energy == pytest.approx(12, rel=1e-6)
