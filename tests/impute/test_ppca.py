import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import bigrank
from bigrank.ingest import ingest
from bigrank.linalg.gaussian_rows import RowGaussian


def test_conditioning_matches_the_textbook():
    rng = np.random.default_rng(0)
    axes, variances = np.linalg.qr(rng.normal(size=(5, 5)))[0], np.array([9, 4, 0.1, 0.1, 0.1])
    mean, C = rng.normal(size=5), axes * variances @ axes.T
    rows = np.where(rng.random((60, 5)) < 0.5, np.nan, rng.normal(size=(60, 5)))
    filled, spread = RowGaussian(mean, axes, variances, 2).condition(rows)
    total = np.zeros((5, 5))
    for row, got in zip(rows, filled, strict=True):
        seen = ~np.isnan(row)
        gain = C[:, seen] @ np.linalg.inv(C[np.ix_(seen, seen)])
        np.testing.assert_allclose(got, gain @ (row - mean)[seen], atol=1e-10)
        total += C - gain @ C[seen]
    np.testing.assert_allclose(spread, total, atol=1e-10)


def test_fills_are_those_of_the_likeliest_gaussian():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(300, 2)) @ [[1, 0.8], [0, 0.6]] + [3, 0]
    # Gaps that depend on the other column bias any estimate from observed pairs alone.
    lost = table[:, 0] > 3.5
    table[lost, 1] = np.nan

    def cost(p):
        both = multivariate_normal(p[:2], (root := np.array([[p[2], 0], p[3:]])) @ root.T)
        alone = multivariate_normal(p[0], p[2] ** 2)
        return -both.logpdf(table[~lost]).sum() - alone.logpdf(table[lost, 0]).sum()

    p = minimize(cost, [3, 0, 1, 0.5, 1]).x
    expected = p[1] + p[3] / p[2] * (table[lost, 0] - p[0])
    np.testing.assert_allclose(bigrank.complete(table, tol=1e-8)[lost, 1], expected, atol=1e-4)


@pytest.mark.parametrize("shard_size", [7, 300])
def test_blocks_change_nothing(tmp_path, low_rank, shard_size):
    _, gapped = low_rank(40, 10, 0.2)
    gapped[[0, 17, 39]] = np.nan
    store = ingest(gapped, tmp_path / "s", shard_size=shard_size)
    whole, cut = (bigrank.fit(data, method="ppca", tol=0.1) for data in (gapped, store))
    np.testing.assert_allclose(cut.to_dense(), whole.to_dense(), atol=1e-6)


@pytest.mark.parametrize(("n", "hidden", "holdout"), [(20, 0.3, 0.1), (24, 0.65, None)])
def test_the_model_finds_the_rank(low_rank, n, hidden, holdout):
    whole, gapped = low_rank(300, n, hidden)
    model = bigrank.fit(gapped, method="ppca", holdout=holdout)
    errors = model.to_dense() - whole
    assert model.status == "converged" and np.count_nonzero(model.s > 1) == 3
    assert np.median(np.abs(errors)) < 0.015
    seen = errors[~np.isnan(gapped)]
    assert model.details["train_rmse"] == pytest.approx(np.sqrt(np.mean(seen**2)), rel=0.05)
    assert bigrank.fit(gapped, 1, method="ppca").rank == 1


def test_resuming_gives_the_same_model(tmp_path, low_rank):
    def stop(entry):
        if entry["iteration"] == 3:
            raise KeyboardInterrupt

    _, gapped = low_rank(60, 10)
    with pytest.raises(KeyboardInterrupt):
        bigrank.fit(gapped, method="ppca", output=tmp_path / "m", progress=stop)
    steps = []
    model = bigrank.fit(
        gapped, method="ppca", output=tmp_path / "m", resume=True, progress=steps.append
    )
    assert steps[0]["iteration"] == 4
    np.testing.assert_allclose(model.to_dense(), bigrank.fit(gapped, method="ppca").to_dense())


def test_what_it_cannot_take():
    for table, exact in ((np.eye(4), True), (np.eye(4) * 1j, False), (np.eye(2, 1001), False)):
        with pytest.raises(bigrank.InputError, match=r"ppca.*use"):
            bigrank.fit(table, method="ppca", exact=exact)
