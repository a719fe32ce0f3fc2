"""`fpca` against its paper, with both of its SVDs."""

import numpy as np
import pytest
from problems import low_rank, normal, relative_error, store_of

import bigrank
from bigrank.linalg import Factored
from bigrank.sampling.view import View
from bigrank.spectral.fpca import sample_columns


def fit(observed, rank=None, **options):
    return bigrank.fit(observed, rank, **{"method": "fpca", "exact": True, **options})


@pytest.mark.parametrize(("n", "entries", "rank"), [(40, 800, 9), (100, 2000, 7)])
def test_the_rank_is_not_overshot(n, entries, rank):
    truth, observed = low_rank(n, n, rank, entries, seed=1)
    model = fit(observed, tol=1e-6)
    assert model.rank == rank
    assert relative_error(model, truth) < 1e-4


def test_small_components_are_kept():
    """The paper's rule drops those under a hundredth of the largest."""
    rng = np.random.default_rng(0)
    truth = normal(rng, (40, 3)) * [1, 1e-2, 1e-5] @ normal(rng, (3, 30))
    model = fit(np.where(rng.random(truth.shape) < 0.7, truth, np.nan))
    assert model.rank == 3
    assert relative_error(model, truth) < 1e-8


def test_the_papers_headline():
    truth, observed = low_rank(1000, 1000, 50, 200_000)
    assert relative_error(fit(observed, 50, tol=3e-6), truth) < 2e-5


@pytest.mark.parametrize("dtype", [float, complex])
def test_sampled_columns_recover(dtype):
    truth, observed = low_rank(40, 30, 3, 800, dtype=dtype)
    model = fit(observed, svd="columns", tol=1e-5)
    assert model.rank == 3
    assert relative_error(model, truth) < 1e-4


def test_sampled_columns_are_unbiased():
    Y = Factored.product(*normal(np.random.default_rng(0), (2, 6, 4)))
    draws = [sample_columns(Y, 5, Y.dtype, seed).to_dense() for seed in range(2000)]
    gram = Y.to_dense() @ Y.to_dense().T
    mean = np.mean([C @ C.T for C in draws], axis=0)
    assert np.linalg.norm(mean - gram) < 0.03 * np.linalg.norm(gram)


@pytest.mark.parametrize("options", [{"exact": False}, {"reg": 1}])
def test_sampled_columns_refuse_a_penalty(options):
    with pytest.raises(bigrank.InputError, match="--svd subspace"):
        fit(low_rank(10, 10, 1, 50)[1], svd="columns", **options)


@pytest.mark.parametrize(("method", "expected"), [("fpca", 2), ("als", 1), ("bayes", 1)])
def test_the_passes_over_the_entries_in_a_step(method, expected, monkeypatch):
    """But for fpca's few steps that widen the basis or take a step back."""
    reads, counts, entries = [], [], View.entries
    monkeypatch.setattr(View, "entries", lambda *given: reads.append(1) or entries(*given))
    store = store_of(low_rank(600, 12, 3, 5000, noise=0.5)[1], shard_size=2000)
    bigrank.fit(store, 3, method=method, reg=1, progress=lambda _: counts.append(len(reads)))
    assert np.median(np.diff(counts)) == expected * len(store.shards[0])
