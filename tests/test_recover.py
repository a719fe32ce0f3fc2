import numpy as np
import pytest
from patterns import chain
from problems import low_rank, relative_error
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import bigrank
from bigrank import BigrankWarning, InputError, operators
from bigrank.fitting.methods import METHODS
from bigrank.sampling import general

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")
SHAPE = (8, 10)
X = low_rank(*SHAPE, 2, 0)[0]
M = np.random.default_rng(1).standard_normal((70, X.size))
B = M @ X.ravel()
# pursuit never revises a component, so it is not exact at the true rank.
EXACT = [method for method in METHODS if method not in ("bayes", "ppca", "pursuit")]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "kind", ["Gaussian", "Bernoulli", "Ternary", "Projection", "RankOne", "Fourier"]
)
def test_every_ensemble_recovers(kind, dtype):
    truth, A = (
        low_rank(*SHAPE, 2, 0, dtype=dtype)[0],
        getattr(operators, kind)(SHAPE, 60, dtype=dtype),
    )
    assert relative_error(bigrank.recover(A, A(truth), rank=2), truth) < 1e-9


@pytest.mark.parametrize(("dtype", "size"), [(float, 1e-6), (complex, 1e6)])
@pytest.mark.parametrize("method", EXACT)
def test_every_method_recovers_at_any_scale(method, dtype, size):
    truth = low_rank(*SHAPE, 1, 0, dtype=dtype)[0]
    A = size * np.random.default_rng(1).standard_normal((240, X.size))
    model = bigrank.recover(A, A @ truth.ravel(), SHAPE, 1, method=method)
    assert (model.status, model.method, model.rank) == ("converged", method, 1)
    assert relative_error(model, truth) < 1e-3


def test_pursuit_is_the_svd_of_a_whole_matrix():
    A = operators.Fourier(SHAPE, X.size)
    assert relative_error(bigrank.recover(A, A(X), rank=2, method="pursuit"), X) < 1e-6


@pytest.mark.parametrize("form", [np.ndarray.tolist, sparse.csc_matrix, aslinearoperator])
def test_a_users_operator(form):
    assert relative_error(bigrank.recover(form(M), B, shape=SHAPE, rank=2), X) < 1e-9


def test_the_rank_is_found():
    model = bigrank.recover(M, B, SHAPE)
    assert model.rank == 2 and relative_error(model, X) < 1e-8


@pytest.mark.parametrize("method", ["als", "fpca", "sdp"])
def test_reg_is_in_the_users_units(method):
    """For A = c I, the optimum is the SVD of X shrunk by reg / c^2."""
    seen = []
    model = bigrank.recover(
        5 * np.eye(X.size), 5 * X.ravel(), SHAPE, 2, method=method, reg=25.0, progress=seen.append
    )
    np.testing.assert_allclose(model.s, np.linalg.svd(X)[1][:2] - 1, rtol=1e-4)
    assert model.details["reg"] == pytest.approx(25) and model.settings["reg"] == 25
    assert seen == model.history and seen[-1]["reg"] == pytest.approx(25)
    assert model.details["train_rmse"] == pytest.approx(5 * (2 / X.size) ** 0.5, rel=1e-3)


def test_svts_threshold_is_in_the_users_units():
    """With A = c I, the first step shrinks (tau / s[0] + delta) X by tau."""
    with pytest.warns(BigrankWarning, match="out of steps"):
        model = bigrank.recover(
            5 * np.eye(X.size), 5 * X.ravel(), SHAPE, method="svt", reg=2.0, max_iter=1
        )
    s = np.linalg.svd(X)[1]
    delta = model.s[0] / s[0]
    assert model.s[1] == pytest.approx(delta * s[1] - 2 * (1 - s[1] / s[0]))
    assert model.details["tau"] == pytest.approx(2)


def test_noisy_values_with_a_bound_on_the_residual():
    noise = 0.05 * np.random.default_rng(2).standard_normal(len(B))
    bound = np.linalg.norm(noise)
    model = bigrank.recover(M, B + noise, SHAPE, method="admira", max_residual=3 * bound)
    assert model.rank == 2 and np.linalg.norm(M @ model.to_dense().ravel() - B - noise) <= 3 * bound


def test_the_model_predicts_and_saves(tmp_path):
    bigrank.recover(M, B, SHAPE, 2).save(tmp_path / "model")
    model = bigrank.load(tmp_path / "model")
    np.testing.assert_allclose(model.predict([0, 7], [9, 3]), X[[0, 7], [9, 3]])
    assert model.data["measurements"] == 70


def test_too_few_measurements_warn():
    with pytest.warns(BigrankWarning, match="not unique.*32 degrees of freedom.*20 values"):
        bigrank.recover(M[:20], B[:20], SHAPE, 2)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_row_that_nothing_measures_warns(form):
    blind = M * (np.arange(X.size) >= SHAPE[1])
    with pytest.warns(BigrankWarning, match="not unique.* 2 directions"):
        bigrank.recover(
            form(blind), blind @ low_rank(*SHAPE, 2, 0, dtype=complex)[0].ravel(), SHAPE, 2
        )


def test_repeated_measurements_warn():
    with pytest.warns(BigrankWarning, match="not unique"):
        bigrank.recover(np.tile(M[:20], (3, 1)), np.tile(B[:20], 3), SHAPE, 2)


@pytest.mark.parametrize("shared", [1, 8])
def test_a_large_problem_is_probed(monkeypatch, shared):
    """Two blocks of entries, as a sparse operator."""
    monkeypatch.setattr(general, "_DIRECT_UNKNOWNS", 100)
    truth, observed = chain(2, 15, shared, 2)
    A = sparse.eye_array(truth.size, format="csr")[np.flatnonzero(~np.isnan(observed))]
    given = A, A @ truth.ravel(), truth.shape, 2
    if shared > 1:
        assert relative_error(bigrank.recover(*given), truth) < 1e-8
        return
    with pytest.warns(BigrankWarning, match="not unique.*a direction that no value shows") as seen:
        assert bigrank.recover(*given).details["warnings"] == [str(seen[0].message)]


def test_zero_values_give_zero():
    assert not bigrank.recover(M, 0 * B, SHAPE, 2).to_dense().any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": None}, "give shape"),
        ({"shape": (9, 9)}, "81 entries"),
        ({"A": operators.Gaussian((10, 8), 70)}, "measures matrices of shape"),
        ({"A": 0 * M}, "A is zero"),
        ({"A": "A.npy"}, "not an array of numbers"),
        ({"A": np.eye(80)[:70] * (np.arange(80) < 9), "b": np.arange(70) > 9}, "no matrix"),
        ({"b": B[1:]}, r"shape \(70,\)"),
        ({"b": B * np.nan}, "NaN"),
        ({"rank": 9}, "above the size"),
        ({"exact": False}, "give `reg`"),
        ({"method": "bayes"}, "als"),
        ({"holdout": 0.1}, "no option 'holdout'"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        bigrank.recover(**{"A": M, "b": B, "shape": SHAPE, **changes})
