import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from problems import normal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bigrank import InputError, operators
from bigrank.linalg import Factored
from bigrank.operators import ensembles
from bigrank.sampling import general
from bigrank.sampling.general import Measured

SHAPE, COUNT = (7, 9), 40
RANDOM = ["Gaussian", "Bernoulli", "Ternary", "Projection", "RankOne", "Fourier"]
GIVEN = {"array": np.asarray, "sparse": sparse.coo_matrix, "products": aslinearoperator}
close = np.testing.assert_allclose


def matrix_of(A):
    """The p x mn matrix, from measurements alone."""
    return np.column_stack([A(unit.reshape(A.shape)) for unit in np.eye(np.prod(A.shape))])


@pytest.fixture(params=[float, complex])
def dtype(request):
    return request.param


@pytest.fixture(params=[*RANDOM, *GIVEN])
def A(request, dtype, monkeypatch):
    monkeypatch.setattr(ensembles, "BLOCK", 200)  # Several blocks, and a short last one.
    if request.param in RANDOM:
        return getattr(operators, request.param)(SHAPE, COUNT, seed=3, dtype=dtype)
    rng = np.random.default_rng(0)
    M = 5 * normal(rng, (COUNT, 63), dtype) * (rng.random((COUNT, 63)) < 0.4)
    return operators.as_operator(GIVEN[request.param](M), SHAPE)


@pytest.mark.parametrize("values", [float, complex])
def test_adjoint(A, values):
    rng = np.random.default_rng(1)
    X, y = normal(rng, SHAPE, values), normal(rng, COUNT, values)
    close(np.vdot(y, A(X)), np.vdot(A.adjoint(y), X), rtol=1e-11)
    assert A(X).dtype == A.adjoint(y).dtype == np.result_type(A.dtype, values)


def test_norm_and_factors(A):
    close(A.norm, np.linalg.norm(matrix_of(A), 2), rtol=1e-6)
    left, right = (normal(np.random.default_rng(n), (n, 2), complex) for n in SHAPE)
    close(A(left, right), A(left @ right.conj().T), atol=1e-11)


@pytest.mark.parametrize("direct", [2500, 0])
def test_what_solvers_see_is_the_dense_algebra(A, direct, monkeypatch):
    monkeypatch.setattr(general, "_DIRECT_UNKNOWNS", direct)
    rng = np.random.default_rng(2)
    data = Measured.of(A, normal(rng, COUNT, complex))
    M, b = matrix_of(A) / data.unit, data.b
    U, s, V, W = (normal(rng, size, complex) for size in ((7, 2), 2, (9, 2), (9, 3)))
    X = Factored(U, s, V)
    misfit = 0.5 * b - M @ X.to_dense().ravel()
    close(data.explicit()[0] @ np.eye(63), M, atol=1e-12)
    close(data.sampling_ratio, np.linalg.norm(M) ** 2 / 63, rtol=0.3)
    close(data.error(X, 0.5), np.linalg.norm(misfit) ** 2)
    close(data.mixed(2.0, data.misfit(X), -1.0).misfit(X), b)
    residual = (M.conj().T @ misfit).reshape(SHAPE)
    close(data.residual(X, 0.5).dot(W), residual @ W)
    close(data.residual(X, 0.5).rdot(U), residual.conj().T @ U)
    plain, moved = b - M @ X.to_dense().ravel(), M @ (X - X.truncate(1)).to_dense().ravel()
    error, change, product = data.fused_pass(X, X.truncate(1), W)
    close([error, change], np.linalg.norm([plain, moved], axis=1) ** 2)
    close(product, (M.conj().T @ plain).reshape(SHAPE) @ W)
    Z = np.column_stack([M @ np.outer(u, v.conj()).ravel() for u, v in zip(U.T, V.T, strict=True)])
    close(np.column_stack(data.atom_system(X)), Z.conj().T @ np.column_stack([Z, b - Z @ s]))
    # Each solved factor zeroes the gradient of its penalised error.
    L, R = data.solve(0, V, 0.3), data.solve(1, U, 0.3)
    by_left, by_right = (
        (M.conj().T @ (b - M @ fit.ravel())).reshape(SHAPE)
        for fit in (L @ V.conj().T, U @ R.conj().T)
    )
    close(by_left @ V, 0.3 * L, atol=1e-9)
    close(by_right.conj().T @ U, 0.3 * R, atol=1e-9)


@pytest.mark.parametrize("name", RANDOM)
def test_ensembles_are_nearly_isometric_and_follow_the_seed(name, dtype):
    # The matrix comes from the same seed as the operator, and must not be one of its rows.
    X = np.random.default_rng(0).standard_normal((40, 40))
    first, again, other = (
        getattr(operators, name)(X.shape, 800, seed=seed, dtype=dtype)(X) for seed in (0, 0, 1)
    )
    close(np.linalg.norm(first), np.linalg.norm(X), rtol=0.1)
    assert np.array_equal(first, again) and not np.allclose(first, other)


def test_weights_are_the_papers(dtype):
    signs, thirds = (
        matrix_of(kind(SHAPE, 300)) for kind in (operators.Bernoulli, operators.Ternary)
    )
    close(abs(signs), 300**-0.5)
    close(np.unique(thirds), [-0.1, 0, 0.1])
    close([(thirds > 0).mean(), (thirds < 0).mean(), (signs > 0).mean() / 3], 1 / 6, atol=0.01)
    for kind in (operators.Projection, operators.Fourier):
        M = matrix_of(kind(SHAPE, COUNT, dtype=dtype))
        close(M @ M.conj().T, np.eye(COUNT) * 63 / COUNT, atol=1e-12)
    rows = matrix_of(operators.RankOne(SHAPE, COUNT, dtype=dtype)).reshape(-1, *SHAPE)
    assert (np.linalg.matrix_rank(rows) == 1).all()


def test_fourier_is_numpys():
    X, A = np.random.default_rng(0).random(SHAPE), operators.Fourier(SHAPE, COUNT)
    close(A(X), np.fft.fft2(X)[A.frequencies] / COUNT**0.5)


@pytest.mark.parametrize("name", ["Gaussian", "Projection", "RankOne"])
def test_an_ensemble_need_not_fit_in_memory(name, monkeypatch):
    monkeypatch.setattr(ensembles, "BLOCK", 2**15)
    X, count = np.ones((60, 60)), 7000 if name == "RankOne" else 240
    small, whole = (getattr(operators, name)(X.shape, count, memory=m) for m in ("1MB", "1GB"))
    tracemalloc.start()
    back = small.adjoint(small(X))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5e6  # Whole, each takes about 7 MB.
    close(back, whole.adjoint(whole(X)), atol=1e-11)


def test_the_isometry_estimate_is_a_lower_bound(dtype):
    A = operators.Gaussian((3, 3), 30, dtype=dtype)
    # At full rank the constant is known, from the singular values.
    true = abs(np.linalg.svd(matrix_of(A), compute_uv=False) - 1).max()
    estimates = [A.isometry_constant(rank) for rank in (1, 2, 3)]
    assert true / 3 < estimates[0] <= estimates[1] <= estimates[2] <= true
    close(operators.as_operator(1.25 * np.eye(12, dtype=dtype), (3, 4)).isometry_constant(3), 0.25)


def products(matvec, rmatvec=None):
    return operators.as_operator(LinearOperator((4, 4), matvec, rmatvec, dtype=float), (2, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: operators.Gaussian(5, 3), "shape must be"),
        (lambda: operators.Gaussian((5, 0), 3), "columns"),
        (lambda: operators.Gaussian((5, 5), 2.5), "count"),
        (lambda: operators.Gaussian((5, 5), 3, seed=-1), "seed"),
        (lambda: operators.Gaussian((5, 5), 3, dtype=str), "real or complex"),
        (lambda: operators.Fourier((2, 2), 5), "at most one"),
        (lambda: operators.Projection((2, 2), 5), "at most one"),
        (lambda: operators.Projection((99, 99), 999, memory="1MB"), "raise `memory`"),
        (lambda: operators.Gaussian((2, 3), 3)(np.ones((3, 2))), r"shape \(2, 3\)"),
        (lambda: operators.Gaussian((1, 2), 3)([[1, np.nan]]), "NaN"),
        (lambda: operators.Gaussian((1, 2), 3)(np.ma.masked_equal([[1, 2]], 2)), "masked"),
        (lambda: operators.as_operator(sparse.eye(4) * np.inf, (2, 2)), "infinite"),
        (lambda: products(np.cumsum), "needs an `rmatvec`"),
        (lambda: products(np.cumsum, np.cumsum), "not the adjoint"),
        (lambda: products(np.fft.fft, np.fft.ifft), "dtype=complex"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_operators_load_neither_dask_nor_numba():
    code = "import bigrank, sys; bigrank.operators.Gaussian((2, 2), 3); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numpy" in loaded and not {"dask", "numba"} & set(loaded)
