import dask.array
import numpy as np
import pytest
from problems import normal

from bigrank.linalg import Factored, Sum, gaussian, randomized_svd
from bigrank.linalg.qr import blocked_qr, qr
from bigrank.linalg.tall import inner, joined, multiply

dtypes = pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])


def factored(shape, rank, dtype, seed):
    U, V = (gaussian(lines, rank, dtype, seed, n) for n, lines in enumerate(shape))
    return Factored(U, np.linspace(1, 2, rank).astype(U.real.dtype), V)


def assert_orthonormal(Q):
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(Q.shape[1]), atol=200 * np.finfo(Q.dtype).eps)


@dtypes
@pytest.mark.parametrize("function", [qr, blocked_qr])
@pytest.mark.parametrize(
    ("rows", "condition"), [(5, 1), (300, 1e3), (300, 1e20), (45_001, 1e3), (45_001, 1e20)]
)
def test_qr(dtype, function, rows, condition):
    mixing = np.linalg.qr(gaussian(12, 12, dtype, 1))[0] * np.geomspace(1, 1 / condition, 12)
    matrix = (gaussian(rows, 12, dtype, 0) @ mixing.T).astype(dtype)
    Q, R = function(matrix.copy())
    assert Q.dtype == R.dtype == matrix.dtype
    assert_orthonormal(Q)
    np.testing.assert_allclose(Q @ R, matrix, atol=200 * np.finfo(dtype).eps)


@dtypes
@pytest.mark.parametrize(("shape", "rank"), [((9, 7), 3), ((400, 5), 8), ((3, 4), 0)])
def test_factored_matrices_agree_with_dense_ones(dtype, shape, rank):
    X, Y = factored(shape, rank, dtype, 0), factored(shape, 2, dtype, 1)
    dense, svd, tol = X.to_dense(), X.svd(), 3000 * np.finfo(dtype).eps
    s = np.linalg.svd(dense, compute_uv=False)[: svd.rank]
    assert_orthonormal(svd.U)
    assert_orthonormal(svd.V)
    for found, expected in [
        (svd.s, s),
        (svd.to_dense(), dense),
        (svd.shrink(5.0).s, s[s > 5] - 5),
        ((X - Y).to_dense(), dense - Y.to_dense()),
        (X.dot(Y.V), dense @ Y.V),
        (X.rdot(Y.U), dense.conj().T @ Y.U),
        (svd.distance(Y.svd()), np.linalg.norm(dense - Y.to_dense())),
    ]:
        np.testing.assert_allclose(found, expected, atol=tol, rtol=tol)


def test_a_tiny_distance_is_not_lost_to_cancellation():
    X = factored((50, 40), 4, "f8", 0).svd()
    assert X.distance(Factored(X.U, X.s + 1e-10, X.V)) == pytest.approx(2e-10, rel=1e-2)


@dtypes
def test_randomized_svd_of_factored_plus_sparse(dtype):
    rng = np.random.default_rng(0)
    X = factored((80, 60), 5, dtype, 0)
    sparse = (normal(rng, (80, 60), dtype) * (rng.random((80, 60)) < 0.1)).astype(dtype)
    Y = Sum(X, 0.5, Factored.product(sparse, np.eye(60, dtype=dtype)))
    U, s, Vh = np.linalg.svd(X.to_dense() + 0.5 * sparse)
    found = randomized_svd(Y, gaussian(60, 12, dtype, 7), 2).truncate(5)
    np.testing.assert_allclose(found.s, s[:5], rtol=1e-5)
    np.testing.assert_allclose(found.to_dense(), (U[:, :5] * s[:5]) @ Vh[:5], atol=1e-3)


def test_a_tall_svd_goes_through_dask(monkeypatch):
    tsqr, calls = dask.array.linalg.tsqr, []
    monkeypatch.setattr(dask.array.linalg, "tsqr", lambda *a, **k: calls.append(a) or tsqr(*a, **k))
    X = factored((60_000, 30), 6, "f8", 0)
    np.testing.assert_allclose(randomized_svd(X, gaussian(30, 10, "f8", 1), 0).s[:6], X.svd().s)
    assert calls[0][0].numblocks[0] > 1


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_tall_arithmetic_is_the_same_on_any_number_of_threads(dtype):
    tall, small = gaussian(200_003, 12, dtype, 0), gaussian(12, 5, dtype, 1)
    results = []
    for threads in (1, 3):
        with dask.config.set(num_workers=threads):
            results.append([multiply(tall, small), inner(tall, tall), joined(tall, tall[:, :2])])
    plain = tall @ small, tall.conj().T @ tall.astype("c16"), np.hstack([tall, tall[:, :2]])
    for one, three, expected in zip(*results, plain, strict=True):
        np.testing.assert_array_equal(one, three)
        np.testing.assert_allclose(one, expected, atol=1e-5 * abs(expected).max())


def test_a_blocked_qr_with_blocks_of_any_condition():
    """Some blocks take the Gram matrix's way, and those with a zero column cannot."""
    matrix = gaussian(200_000, 12, "f8", 0)
    matrix[:120_000, 3] = 0
    Q, R = blocked_qr(matrix.copy())
    assert type(Q) is type(R) is np.ndarray
    assert_orthonormal(Q)
    np.testing.assert_allclose(Q @ R, matrix, atol=1e-12)
