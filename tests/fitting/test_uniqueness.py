"""An exact fit says when the entries leave it undetermined, and only then."""

import numpy as np
import pytest
from patterns import chain
from problems import low_rank, relative_error, store_of

import bigrank
from bigrank.engine import Engine
from bigrank.factorize.null_space import least_visibility
from bigrank.linalg import Factored
from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import View
from bigrank.serve import describe_model

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")


def free_directions(X, observed):
    """The nullity of the dense Jacobian of the entries, less that of the factorisation itself."""
    (m, n), (rows, cols) = X.shape, np.nonzero(~np.isnan(observed))
    left = np.eye(m)[rows, :, None] * X.V[cols, None].conj()
    right = np.eye(n)[cols, :, None] * X.U[rows, None]
    J = np.concatenate([left, right], axis=1).reshape(len(rows), -1)
    return X.rank * (m + n - X.rank) - np.linalg.matrix_rank(J)


def is_free(truth, observed, rank, shard_size=None):
    U, s, Vh = np.linalg.svd(truth)
    X = Factored(U[:, :rank], s[:rank], Vh[:rank].conj().T)
    with Engine() as engine:
        view = View(store_of(observed, shard_size=shard_size), truth.dtype, 0.0, 1.0)
        visibility = least_visibility(Sampling(engine, view), X, 1e-12, 300, 0)
    assert visibility is None or visibility < 1e-12
    assert (visibility is not None) == (free_directions(X, observed) > 0)
    return visibility is not None


@pytest.mark.parametrize("shared", [0, 2, 3, 5])
@pytest.mark.parametrize(
    ("blocks", "dtype", "shard_size"), [(4, float, None), (2, complex, None), (2, float, 150)]
)
def test_blocks_must_share_as_many_lines_as_the_rank(blocks, shared, dtype, shard_size):
    truth, observed = chain(blocks, 12, shared, 3, dtype=dtype)
    assert is_free(truth, observed, 3, shard_size) == (shared < 3)
    assert is_free(truth.T, observed.T, 3) == (shared < 3)


def test_the_probe_agrees_with_the_jacobian_near_the_threshold():
    found = [is_free(*low_rank(14, 12, 2, 62, seed), 2) for seed in range(20)]
    assert 3 < sum(found) < 17


def test_a_row_whose_columns_are_alike_is_free():
    truth, _ = low_rank(12, 10, 2, 0)
    truth[:, 1:3] = truth[:, :1] * [2, -1]
    observed = truth.copy()
    observed[5, 3:] = np.nan
    assert is_free(truth, observed, 2) and is_free(truth.T, observed.T, 2)


@pytest.mark.parametrize(
    ("shared", "options", "cause"),
    [
        (0, {"rank": 3}, "2 disconnected blocks"),
        (1, {}, "share fewer rows or columns than the rank"),
        (2, {"rank": 3}, "share fewer rows or columns than the rank"),
        (2, {"rank": 3, "precision": "single"}, "share fewer rows or columns than the rank"),
    ],
)
def test_a_wrong_fit_does_not_just_say_converged(shared, options, cause):
    truth, observed = chain(2, 20, shared, 3)
    with pytest.warns(bigrank.BigrankWarning, match=f"not unique.*{cause}") as seen:
        model = bigrank.fit(observed, exact=True, **options)
    assert relative_error(model, truth) > 0.05
    assert model.details["warnings"] == [str(warning.message) for warning in seen]
    assert "The fit converged, but the answer is not unique." in describe_model(model)[1]


@pytest.mark.parametrize(("method", "rank"), [("admira", 4), ("pursuit", 5)])
def test_a_spare_component_that_hides_in_the_gaps_is_found(method, rank):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(70, 3)) @ rng.normal(size=(3, 60))
    observed = np.where(rng.random(truth.shape) < 0.97, truth, np.nan)
    with pytest.warns(bigrank.BigrankWarning, match="not (be )?unique.*lower --rank"):
        model = bigrank.fit(observed, rank, method=method, exact=True)
    assert model.status == "converged" and relative_error(model, truth) > 3e-3


def test_determined_fits_draw_no_warning():
    truth, observed = low_rank(200, 40, 3, 4000)
    units = np.logspace(-3, 3, 40)
    scarce = low_rank(100, 100, 3, 1500)
    for matrix, seen in (chain(2, 20, 8, 3), (truth * units, observed * units), scarce):
        model = bigrank.fit(seen, 3, exact=True)
        assert relative_error(model, matrix) < 1e-8 and model.details["warnings"] == []
