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
shard_sizes = st.sampled_from([7, 32, 10_000])

ENGINE = Engine(threads=2)


@pytest.fixture(autouse=True, scope="module")
def entered():
    with ENGINE:
        yield


def problem(shape, shard_size, dtype, seed=0):
    """Ragged: some lines are empty, and some are full and overfill a shard."""
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < rng.choice([0, 0.3, 1], (shape[0], 1)) * (rng.random(shape[1]) < 0.8)
    mask[-1, 0] = True
    values = normal(rng, shape, dtype)
    store = store_of(np.where(mask, 2 * values + 1, np.nan), shard_size=shard_size)
    U, V = (normal(rng, (lines, 3), dtype).astype(dtype) for lines in shape)
    X = Factored(U, rng.random(3).astype(U.real.dtype), V)
    return Sampling(ENGINE, View(store, dtype, 1.0, 2.0)), mask, values, X


def applied(data, X):
    return np.asarray(data.misfit(X.truncate(0))) - np.asarray(data.misfit(X))


def close(found, expected, dtype):
    tol = 300 * np.finfo(dtype).eps
    np.testing.assert_allclose(
        np.asarray(found), expected, atol=tol * (1 + np.abs(expected).max(initial=0))
    )


@dtypes
@given(shape=shapes, shard_size=shard_sizes)
@example(shape=(1, 1), shard_size=7)
@example(shape=(2, 25), shard_size=7)
def test_products_and_errors(dtype, shape, shard_size):
    data, mask, values, X = problem(shape, shard_size, dtype)
    R = mask * (values - X.to_dense())
    close(applied(data, X), X.to_dense()[mask], dtype)
    close(data.residual(X).dot(X.V), R @ X.V, dtype)
    close(data.residual(X).rdot(X.U), R.conj().T @ X.U, dtype)
    close(data.residual(X).normal(X.V), R.conj().T @ R @ X.V, dtype)
    close(data.error(X), np.linalg.norm(R) ** 2, dtype)
    close(data.error(X, 0.0), np.linalg.norm(X.to_dense()[mask]) ** 2, dtype)
    error, change, product = data.fused_pass(X, X.truncate(1), X.V)
    close(error, np.linalg.norm(R) ** 2, dtype)
    close(change, np.linalg.norm((X.to_dense() - X.truncate(1).to_dense())[mask]) ** 2, dtype)
    close(product, R @ X.V, dtype)
    close(data.squared_norm, np.linalg.norm(values[mask]) ** 2, dtype)


@dtypes
@given(shape=shapes, shard_size=shard_sizes)
def test_adjoint_identities(dtype, shape, shard_size):
    data, mask, values, X = problem(shape, shard_size, dtype)
    adjoint = data.residual(Factored.zero(shape, dtype))
    # <A(X), b> = <X, A*(b)>, by either product.
    inner = np.vdot(applied(data, X), values[mask])
    close(np.vdot(X.U * X.s, np.asarray(adjoint.dot(X.V))), inner, dtype)
    close(np.vdot(adjoint.rdot(X.U), X.V * X.s), inner, dtype)


@dtypes
@given(shape=shapes, shard_size=shard_sizes)
def test_the_atoms_system(dtype, shape, shard_size):
    data, mask, values, X = problem(shape, shard_size, dtype)
    Z = np.einsum("ik,jk->ijk", X.U, X.V.conj())[mask]
    gram, right = data.atom_system(X)
    close(gram, Z.conj().T @ Z, dtype)
    close(right, Z.conj().T @ (values[mask] - Z @ X.s), dtype)


@dtypes
def test_parts_and_biases(dtype):
    data, mask, values, X = problem((25, 25), 32, dtype)
    rows, cols = X.U[:, 0], X.V[:, 0]
    parts = [part.less_biases((rows, cols)) for part in data.split(0.3, seed=1)]
    identity, zero = np.eye(25, dtype=dtype), Factored.zero((25, 25), dtype)
    kept, held = (np.asarray(part.residual(zero).dot(identity)) for part in parts)
    close(kept + held, mask * (values - rows[:, None] - cols), dtype)
    assert not (kept * held).any()
    close(parts[1].residual(zero).rdot(identity).conj().T, held, dtype)
    assert parts[1].count == np.count_nonzero(held) > 0
    assert (parts[0].counts(1) == np.count_nonzero(kept, axis=0)).all()


def test_a_small_spread_round_a_large_mean_survives_single_precision():
    values = 1e9 + np.arange(12.0).reshape(3, 4)
    store = store_of(values)
    data = Sampling(ENGINE, View(store, np.dtype("f4"), store.mean, store.std))
    assert data.squared_norm == pytest.approx(12, rel=1e-6)
