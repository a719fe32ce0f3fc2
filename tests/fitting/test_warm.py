"""Warm starts that run night after night: the rank, the estimate, and the exported vectors."""

import numpy as np
import pyarrow.parquet as pq
import pytest
import ratings
from problems import low_rank, plays, relative_error, rms

import bigrank


def share_of(observed, share):
    """Each share has the entries of all smaller ones."""
    return np.where(np.random.default_rng(7).random(observed.shape) < share, observed, np.nan)


def is_warm(model):
    return "change_since_search" in model.details


def vectors(model, folder):
    model.export(folder, force=True)
    tables = (pq.read_table(folder / f"{side}.parquet") for side in ("rows", "cols"))
    return [np.array(table["vector"].to_pylist()) for table in tables]


def cosines(ours, theirs):
    return np.sum(ours * theirs, 1) / np.linalg.norm(ours, axis=1) / np.linalg.norm(theirs, axis=1)


@pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")
def test_twenty_nights_end_where_a_cold_fit_does(real_data):
    train, test = ratings.split(real_data, "movielens-small")
    nights, model, warm = np.random.default_rng(0).integers(20, size=len(train[0])), None, 0
    for night in range(20):
        model = bigrank.fit(tuple(part[nights <= night] for part in train), start=model)
        warm += is_warm(model)
    cold = bigrank.fit(train)
    assert ratings.rmse(model, test) <= 1.003 * ratings.rmse(cold, test)
    assert model.details["holdout_rmse"] == pytest.approx(cold.details["holdout_rmse"], rel=0.015)
    assert warm >= 10


@pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")
@pytest.mark.parametrize("method", ["bayes", "als"])
def test_pruned_components_come_back(method):
    truth, observed = low_rank(200, 150, 6, 15_000, noise=0.3)
    model = bigrank.fit(share_of(observed, 0.05), method=method)
    assert model.rank < 6
    for share in (0.1, 0.2, 0.3, 0.9, 1):
        model = bigrank.fit(share_of(observed, share), start=model)
    assert is_warm(model) and model.rank >= 6
    cold = bigrank.fit(observed, method=method)
    assert relative_error(model, truth) < 1.05 * relative_error(cold, truth)


def test_they_come_back_to_an_exact_fit_too():
    truth, observed = low_rank(60, 50, 3, 2000)
    with pytest.warns(bigrank.BigrankWarning):
        earlier = bigrank.fit(share_of(observed, 0.1), method="bayes", exact=True)
    model = bigrank.fit(observed, method="bayes", exact=True, start=earlier)
    assert earlier.rank < 3 and relative_error(model, truth) < 1e-6


@pytest.mark.parametrize("holdout", [None, 0])
def test_a_component_that_comes_with_no_growth_is_found(holdout):
    truth, observed = low_rank(200, 150, 2, 12_000, noise=0.3)
    more = 0.5 * low_rank(200, 150, 1, 1, seed=3)[0]
    model = bigrank.fit(observed + more, start=bigrank.fit(observed), holdout=holdout)
    assert model.rank == 3 and rms(model.to_dense() - truth - more) < 0.12


@pytest.mark.parametrize("method", ["bayes", "als"])
def test_an_earlier_rank_is_no_cap(method):
    observed = low_rank(120, 90, 4, 6000, noise=0.2)[1]
    assert bigrank.fit(observed, start=bigrank.fit(observed, 2, method=method)).rank >= 4


def test_what_the_user_gave_an_implicit_fit_outlasts_a_new_search():
    values, given = plays(120, 60), {"reg": 0.01, "unobserved_weight": 0.5}
    model = bigrank.fit(values[:30], 3, implicit=True, **given)
    for rows in (35, 120):
        model = bigrank.fit(values[:rows], start=model)
    assert not is_warm(model) and model.rank == 3 and given.items() <= model.details.items()


def test_a_warm_start_that_loses_to_biases_is_told():
    observed = low_rank(200, 150, 3, 9000, noise=0.3)[1]
    earlier, rng = bigrank.fit(observed), np.random.default_rng(0)
    wild = observed + 300 * rng.standard_t(1.5, observed.shape) * (
        rng.random(observed.shape) < 0.02
    )
    with pytest.warns(bigrank.BigrankWarning):
        model, cold = bigrank.fit(wild, start=earlier), bigrank.fit(wild)
    assert any("did not beat biases" in text for text in model.details["warnings"])
    assert model.rank == cold.rank == 0


def test_the_estimate_is_not_that_of_entries_which_the_earlier_model_saw():
    observed = low_rank(300, 200, 8, 15_000, noise=0.5)[1]
    earlier, cold = bigrank.fit(share_of(observed, 0.98)), bigrank.fit(observed)
    model, unseen = bigrank.fit(observed, start=earlier), cold.details["holdout_rmse"]
    assert is_warm(model) and model.iterations < cold.iterations
    assert model.history[0]["holdout_rmse"] < 0.95 * unseen
    assert model.details["holdout_rmse"] == pytest.approx(unseen, rel=0.01)
    with pytest.warns(bigrank.BigrankWarning, match="ran out of steps"):
        assert "holdout_rmse" not in bigrank.fit(observed, start=earlier, max_iter=1).details


@pytest.mark.parametrize(
    ("options", "share"),
    [({}, 0.95), ({}, 0.5), ({"nonnegative": True}, 0.95), ({"implicit": True}, 0.95)]
    + [({"method": method}, 0.95) for method in ("als", "fpca", "fpc")],
)
def test_exported_vectors_stay_aligned(tmp_path, options, share):
    """The components are about equally strong, so an SVD's vectors turn from night to night."""
    rng = np.random.default_rng(0)
    sides = (np.eye(4)[rng.integers(4, size=n)] + 0.2 * rng.random((n, 4)) for n in (120, 90))
    observed = share_of(next(sides) @ next(sides).T + 0.05 * rng.random((120, 90)), 0.9)
    observed[observed < 0.7 * ("implicit" in options)] = np.nan
    before = np.where(rng.random(observed.shape) < share, observed, np.nan)
    earlier = bigrank.fit(before, 4, seed=1, **options)
    bigrank.fit(observed, 4, start=earlier, output=tmp_path / "m")
    model, old = bigrank.load(tmp_path / "m"), vectors(earlier, tmp_path / "v")
    for later in (model, model.fold_in(np.vstack([observed[:5]] * 4))):
        rows, cols = vectors(later, tmp_path / "v")
        scores = later.U * later.s @ later.V.T + later.row_bias[:, None] + later.col_bias
        np.testing.assert_allclose(rows @ cols.T, scores + later.mean, atol=1e-4)
        assert np.median(cosines(cols[:, :4], old[1][:, :4])) > 0.97
    np.testing.assert_allclose(model.V.T @ model.V, np.eye(model.rank), atol=1e-4)


def test_vectors_keep_their_length_if_the_rank_falls(tmp_path):
    simple, more = (low_rank(120, 90, r, 6000, seed=r, noise=0.1) for r in (2, 1))
    earlier = bigrank.fit(simple[1] + 0.3 * more[0])
    model = bigrank.fit(simple[1], start=earlier)
    assert (earlier.rank, model.rank) == (3, 2)
    new, old = (vectors(each, tmp_path / "v")[1] for each in (model, earlier))
    assert np.median(cosines(new[:, :3], old[:, :3])) > 0.9
    assert vectors(bigrank.fit(simple[1], 2, start=earlier), tmp_path / "v")[1].shape[1] == 2 + 2


@pytest.mark.parametrize("shape", [(60, 30), (30, 60)])
@pytest.mark.parametrize("options", [{}, {"method": "als"}, {"implicit": True, "reg": 0.001}])
def test_removed_rows_leave_nothing(tmp_path, shape, options):
    """Each position that they leave has what any row without entries has."""
    observed = low_rank(*shape, 2, 1500, noise=0.1)[1] + 1
    rows, cols = np.nonzero(~np.isnan(observed))
    entries = [f"user-{row:03}" for row in rows], cols, observed[rows, cols]
    store = bigrank.ingest(entries, tmp_path / "s")
    earlier = bigrank.fit(store, 3, **options)
    at = earlier.row_ids.lookup(gone := ["user-007", "user-021"])
    bigrank.fit(bigrank.remove(store, rows=gone), 3, start=earlier, output=tmp_path / "m")
    model = bigrank.load(tmp_path / "m")
    assert is_warm(model) and model.row_ids.take(at).to_pylist() == [None, None]
    for name in ("U", "row_bias"):
        first, second = getattr(model, name)[at]
        np.testing.assert_allclose(first, second, atol=1e-5)
    assert not np.allclose(*earlier.U[at], atol=1e-2)
    if model.posterior is not None:
        np.testing.assert_array_equal(*model.posterior.rows.mean[at])
