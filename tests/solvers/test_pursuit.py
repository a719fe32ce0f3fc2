"""Matching pursuit against a dense version."""

import numpy as np
import pytest
from problems import known, low_rank, relative_error, store_of

import bigrank

pytestmark = pytest.mark.parametrize("variant", ["orthogonal", "plain"])


def dense_pursuit(observed, steps, variant):
    seen, X, atoms = ~np.isnan(observed), np.zeros_like(observed), []
    for _ in range(steps):
        U, _, Vh = np.linalg.svd(known(observed - X))
        atoms = [*(atoms if variant == "orthogonal" else []), np.outer(U[:, 0], Vh[0])]
        weights = np.linalg.lstsq(np.transpose([a[seen] for a in atoms]), (observed - X)[seen])[0]
        X = X + np.tensordot(weights, atoms, 1)
    return X


@pytest.mark.parametrize("dtype", [float, complex])
def test_steps_are_those_of_the_algorithm(variant, dtype):
    _, observed = low_rank(30, 9, 3, 180, dtype=dtype)
    store = store_of(observed, shard_size=100)
    with pytest.warns(bigrank.BigrankWarning):
        model = bigrank.fit(store, 5, method="pursuit", exact=True, variant=variant, max_iter=5)
    assert relative_error(model, dense_pursuit(observed, 5, variant)) < 1e-10


def test_it_goes_on_at_the_rank_until_the_matrix_is_found(variant):
    truth, observed = low_rank(60, 50, 3, 1800)
    model = bigrank.fit(observed, 3, method="pursuit", exact=True, variant=variant)
    assert (model.status, model.rank) == ("converged", 3)
    assert relative_error(model, truth) < 3e-4


def test_too_low_a_rank_stalls(variant):
    _, observed = low_rank(30, 30, 3, 700)
    with pytest.warns(bigrank.BigrankWarning, match="stopped improving"):
        model = bigrank.fit(observed, 2, method="pursuit", exact=True, variant=variant)
    assert model.iterations < 50


@pytest.mark.filterwarnings("error::bigrank.BigrankWarning")
@pytest.mark.parametrize("problem", [(60, 60, 3, 1800), (40, 30, 5, 1150)])
def test_the_rank_is_found(variant, problem):
    truth, observed = low_rank(*problem)
    model = bigrank.fit(observed, method="pursuit", exact=True, variant=variant)
    assert (model.status, model.rank) == ("converged", problem[2])
    assert relative_error(model, truth) < 3e-4


def test_the_search_ends_at_the_rank_that_the_entries_can_determine(variant):
    """5 * (12 + 12 - 5) is 95, and rank 6 has 108 degrees of freedom."""
    _, observed = low_rank(12, 12, 12, 100)
    with pytest.warns(bigrank.BigrankWarning):
        model = bigrank.fit(observed, method="pursuit", exact=True, variant=variant)
    assert (model.status, model.rank) == ("stalled", 5)
