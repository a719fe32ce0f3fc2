"""What the methods on a path of penalties share: any data, any operator, and any place to run."""

import warnings

import numpy as np
import pytest
import ratings
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import low_rank, relative_error, store_of

import bigrank
from bigrank.operators import Fourier, Gaussian

methods = pytest.mark.parametrize("method", ["als", "fpca", "fpc", "bregman"])
quiet = pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")


@methods
@pytest.mark.parametrize("A", [Gaussian((12, 10), 95, seed=0), Fourier((12, 10), 90, seed=0)])
def test_other_measurements(method, A):
    truth, _ = low_rank(12, 10, 2, 1, dtype=A.dtype)
    model = bigrank.recover(A, A(truth), method=method)
    assert model.status == "converged"
    assert relative_error(model, truth) < 1e-7


@methods
def test_single_precision(method):
    truth, observed = low_rank(30, 25, 2, 550)
    model = bigrank.fit(observed, method=method, exact=True, precision="single")
    assert model.status == "converged"
    assert relative_error(model, truth) < 1e-4


@methods
def test_too_low_a_rank_does_not_converge(method):
    with pytest.warns(bigrank.BigrankWarning, match="stopped improving"):
        assert bigrank.fit(low_rank(15, 12, 3, 160)[1], 1, method=method, exact=True).rank == 1


@methods
def test_too_few_entries_for_the_rank_warn(method):
    with pytest.warns(bigrank.BigrankWarning) as caught:
        bigrank.fit(low_rank(12, 12, 4, 60)[1], 4, method=method, exact=True, max_iter=50)
    assert any("80 degrees of freedom, and there are 60" in str(w.message) for w in caught)


@methods
def test_an_earlier_model_saves_steps(method):
    truth, observed = low_rank(30, 25, 2, 550)
    earlier = bigrank.fit(np.where(truth > 3, np.nan, observed), method=method, exact=True)
    model = bigrank.fit(observed, method=method, exact=True, start=earlier)
    assert model.iterations < earlier.iterations
    assert relative_error(model, truth) < 1e-7


@pytest.mark.parametrize("variant", ["xtol", "gtol", "debias"])
def test_fpc_does_not_fit_noise(variant):
    truth, observed = low_rank(60, 50, 2, 2000, noise=0.3)
    model = bigrank.fit(observed + 10, method="fpc", variant=variant)
    assert model.status == "converged"
    assert np.std(model.to_dense() - 10 - truth) < 0.7 * 0.3


@pytest.mark.parametrize(("method", "rank"), [("fpca", None), ("als", 20)])
def test_movielens(real_data, method, rank):
    pd = pytest.importorskip("pandas")
    train, test = ratings.split(real_data, "movielens-small")
    frame = pd.DataFrame(dict(zip(("row", "col", "value"), train, strict=True)))
    assert ratings.rmse(bigrank.fit(frame, rank, method=method), test) <= 0.850


@quiet
@methods
def test_a_resumed_fit_is_the_unbroken_one(method, tmp_path):
    observed = low_rank(20, 15, 2, 220)[1]
    options = {"method": method, "exact": True}
    whole = bigrank.fit(observed, **options)

    def interrupt(step):
        if step["iteration"] == whole.iterations - 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bigrank.fit(observed, output=tmp_path / "m.zarr", progress=interrupt, **options)
    steps = []
    model = bigrank.fit(
        observed, output=tmp_path / "m.zarr", resume=True, progress=steps.append, **options
    )
    assert len(steps) == 10
    assert relative_error(model, whole.to_dense()) < 1e-14


@quiet
def test_bregman_on_shards_gives_the_result_of_one(tmp_path):
    observed = low_rank(12, 10, 1, 110)[1]
    store = store_of(observed, tmp_path / "x.zarr", shard_size=60)
    options = {"exact": True, "max_iter": 10, "method": "bregman", "reg": 3}
    model = bigrank.fit(store, **options)
    assert relative_error(model, bigrank.fit(observed, **options).to_dense()) < 1e-10
    # Bregman has added the residual back: the penalty's own optimum is further from the data.
    shrunk = bigrank.fit(observed, method="fpc", exact=True, reg=3)
    assert model.details["train_rmse"] < shrunk.details["train_rmse"] / 2


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("als", "fpca", "bregman")]
    + [{"method": "fpca", "svd": "columns"}, {"method": "fpc", "variant": "debias"}],
    ids=str,
)
@settings(max_examples=10)
@given(
    cells=st.lists(st.sampled_from([np.nan, 0.0, 1.0, -5.0]), min_size=11, max_size=11),
    columns=st.sampled_from([1, 2, 4, 12]),
)
def test_tiny_matrices_stay_finite(options, cells, columns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bigrank.BigrankWarning)
        observed = np.reshape([2.0, *cells], (-1, columns))
        model = bigrank.fit(observed, exact=True, max_iter=80, **options)
    assert model.status != "diverged"
    assert np.isfinite(model.to_dense()).all()
