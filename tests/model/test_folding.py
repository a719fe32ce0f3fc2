import shutil

import numpy as np
import pytest
import scipy.sparse
from handmade import dense, on_store, random_model, ratings
from ratings import rmse, split

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.serve import load


@pytest.fixture(scope="module")
def bayes():
    return bigrank.fit(ratings(200)[1][:150], rank=3)


@pytest.mark.parametrize("dtype", [float, complex])
def test_an_exact_model_recovers_new_rows_exactly(dtype):
    zeros = {"mean": 0, "row_bias": np.zeros(30), "col_bias": np.zeros(20)}
    model = random_model(dtype=dtype, settings={"exact": True}, **zeros)
    random = np.random.default_rng(0)
    truth = random.normal(size=(8, 30)) @ dense(model)
    new = model.fold_in(np.where(random.random(truth.shape) < 0.5, truth, np.nan))
    np.testing.assert_allclose(new.to_dense(), np.vstack([dense(model), truth]), atol=1e-9)
    for side in (new.U, new.V):
        np.testing.assert_allclose(side.conj().T @ side, np.eye(3), atol=1e-12)
    assert model.shape == (30, 20)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("method", ["bayes", "als", "fpca", "admira"])
def test_folded_rows_are_about_as_good_as_fitted_ones(method, scale):
    truth, observed = (scale * part for part in ratings(200))
    old = bigrank.fit(observed[:150], rank=3, method=method)
    new, whole = old.fold_in(observed[150:]), bigrank.fit(observed, rank=3, method=method)
    hidden = np.isnan(observed[150:])
    folded, fitted = (np.std((m.to_dense() - truth)[150:][hidden]) for m in (new, whole))
    assert folded < 1.1 * fitted
    np.testing.assert_allclose(new.to_dense()[:150], old.to_dense(), atol=1e-5 * scale)


def test_the_factors_agree_with_the_posterior(bayes):
    new = bayes.fold_in(ratings(200)[1][150:])
    posterior = new.posterior
    u, v = posterior.rows.mean[150:], posterior.cols.mean
    expected = posterior.offset + posterior.scale * (u[:, :-1] @ v[:, :-1].T + u[:, -1:] + v[:, -1])
    np.testing.assert_allclose(dense(new)[150:], expected, atol=1e-3)


def test_std_falls_as_a_new_row_gains_entries(bayes):
    row = ratings(200)[0][199]
    rows = np.array([np.where(np.arange(40) < count, row, np.nan) for count in (0, 2, 30)])
    new = bayes.fold_in(rows)
    values, std = new.predict([999, 150, 151, 152], 39, return_std=True)
    assert (values[0], std[0]) == (values[1], std[1])
    assert std[1] > std[2] > std[3]


def test_seen_columns_stay_out_through_saving_and_further_folding(tmp_path):
    _, observed = ratings()
    model = on_store(tmp_path / "s", observed)
    model = model.fold_in((["ann"] * 3, [0, 1, 2], [4.0, 5, 3]))
    model.fold_in((["bob", "bob", "cy"], [7, 5, 1], [4.0, 5, 3])).save(tmp_path / "m")

    def left_out(model, row):
        return set(range(40)) - set(model.recommend(row, 40)["col"].to_pylist())

    assert left_out(load(tmp_path / "m"), 3) == set(np.flatnonzero(~np.isnan(observed[3])))
    shutil.rmtree(tmp_path / "s")
    model = load(tmp_path / "m")
    assert [left_out(model, row) for row in ("ann", "bob", "cy")] == [{0, 1, 2}, {5, 7}, {1}]
    assert left_out(model.fold_in((["ann"], [9], [1.0]), replace=True), "ann") == {9}


def test_a_fitted_row_is_solved_again_only_on_request(bayes):
    entries = ([3] * 20, range(20), [1.0] * 20)
    with pytest.raises(InputError, match=r"already has 1 of these rows, such as 3.*--replace"):
        bayes.fold_in(entries)
    new = bayes.fold_in(entries, replace=True)
    assert new.shape == bayes.shape
    assert new.predict(3, range(20)).mean() < 1.5 < bayes.predict(3, range(20)).mean()


def test_a_row_that_was_empty_is_filled_in_place():
    truth, observed = ratings()
    observed[4] = np.nan
    new = bigrank.fit(observed, rank=3).fold_in(([4] * 30, range(30), truth[4, :30]))
    assert new.shape == (120, 40)
    np.testing.assert_allclose(new.predict(4, range(30, 40)), truth[4, 30:], atol=0.4)


def test_sparse_rows_and_one_row_are_appended(bayes):
    row = ratings(200)[1][199]
    expected = bayes.fold_in(row).to_dense()
    assert expected.shape == (151, 40)
    sparse = scipy.sparse.csr_array(np.nan_to_num(row)[None])
    np.testing.assert_allclose(bayes.fold_in(sparse).to_dense(), expected)


def test_rank_zero_and_constant_models():
    new = bigrank.fit(ratings()[1], rank=0).fold_in(np.full(40, 4.0))
    assert new.predict(120, range(40)).mean() == pytest.approx(4, abs=0.2)
    constant = bigrank.fit(np.full((5, 4), 2.0), rank=1).fold_in(np.array([2, 2, np.nan, np.nan]))
    np.testing.assert_allclose(constant.to_dense(), 2)


def test_bad_entries(bayes):
    with pytest.raises(InputError, match="swapped"):
        bayes.fold_in(([500], ["ann"], [3.0]))
    with pytest.warns(BigrankWarning, match="2 of 3 entries"):
        bayes.fold_in(([500] * 3, [1, 777, 888], [3.0] * 3))
    with pytest.raises(InputError, match="has 40 columns"):
        bayes.fold_in(np.ones((2, 39)))
    with pytest.raises(InputError, match="complex"):
        bayes.fold_in(np.full((1, 40), 1j))


def test_movielens_rows_lose_under_a_hundredth(real_data):
    train, test = split(real_data, "movielens-small")
    whole = bigrank.fit(train, rank=20)
    for digit in range(10):
        out, theirs = train[0] % 10 == digit, tuple(x[test[0] % 10 == digit] for x in test)
        model = bigrank.fit(tuple(part[~out] for part in train), rank=20)
        model = model.fold_in(tuple(part[out] for part in train))
        assert abs(rmse(model, theirs) - rmse(whole, theirs)) <= 0.01
        prediction, std = model.predict(*theirs[:2], return_std=True)
        assert np.mean(np.abs(theirs[2] - prediction) <= 1.6449 * std) > 0.8
