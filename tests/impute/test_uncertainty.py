"""Standard deviations and draws, and the hidden cells that they are calibrated on."""

import importlib
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_wine

import bigrank
from bigrank.impute.filling import samples
from bigrank.impute.filling.calibration import Calibration
from bigrank.impute.filling.factor_model import FactorModel
from bigrank.impute.filling.hiding import hidden_folds
from bigrank.ingest import ingest


@pytest.fixture
def bench(benchmarks):
    with warnings.catch_warnings(action="ignore", category=bigrank.BigrankWarning):
        yield importlib.import_module("bench_uncertainty")


def test_the_manual():
    text = (Path(__file__).parents[2] / "docs" / "uncertainty.md").read_text()
    (example,) = re.findall(r"(?ms)^```python\n(.*?)^```", text)
    exec(example, {})


def test_a_factor_model_conditions_as_the_textbook_does():
    rng = np.random.default_rng(0)
    model = FactorModel(np.zeros(7), np.ones(7), rng.normal(size=(7, 3)))
    C, seen = model.loadings @ model.loadings.T + np.eye(7), rng.random((20, 7)) < 0.6
    rows, roots = rng.normal(size=seen.shape) * seen, model.roots(seen)
    means, variances = model.scores(roots, rows) @ model.loadings.T, 1 + model.variances(roots)
    surprises = model.surprises(np.where(seen, rows, np.nan))
    for i, at in enumerate(seen):
        precision = np.linalg.inv(C[np.ix_(at, at)])
        gain = C[np.ix_(~at, at)] @ precision
        np.testing.assert_allclose(means[i, ~at], gain @ rows[i, at])
        np.testing.assert_allclose(
            variances[i, ~at], np.diag(C[~at][:, ~at] - gain @ C[at][:, ~at])
        )
        np.testing.assert_allclose(
            surprises[i, at], abs(precision @ rows[i, at]) / np.sqrt(np.diag(precision))
        )


def test_hidden_cells_are_shaped_like_the_gaps(benchmarks):
    gaps = benchmarks.clouds((200, 20, 20), 0.2, 0, hours=2).reshape(200, -1)
    gaps[:, :40] = True
    hidden = hidden_folds(gaps, 0)[0]
    assert not (hidden & gaps).any() and hidden.sum() == pytest.approx(0.1 * (~gaps).sum(), rel=0.2)
    for along in (hidden[1:] & hidden[:-1], hidden[:, 1:] & hidden[:, :-1]):
        assert along.sum() > 0.6 * hidden.sum()
    whole = hidden_folds(benchmarks.outages((300, 40), 0.1, 0), 0)[0]
    assert whole.any() and (whole.all(axis=1) == whole.any(axis=1)).all()
    sparse = np.random.default_rng(0).random((300, 1000)) < 0.97
    lost = hidden_folds(sparse, 0)[0].sum(axis=1) / (~sparse).sum(axis=1)
    assert 0.15 < lost[lost > 0].mean() < 0.35


def test_calibration_finds_what_the_model_misses():
    rng = np.random.default_rng(0)
    features, cols = rng.normal(size=(3, 20_000)), rng.integers(2, size=20_000)
    true = np.exp(features[0] + 0.7 * features[1]) * np.array([3, 6])[cols]
    errors = np.sqrt(true) * rng.normal(size=len(true))
    found = Calibration.of(errors, features, cols, 2, False).variances(features, cols)
    assert np.quantile(abs(np.log(found / true)), 0.95) < 0.15


@pytest.mark.parametrize("method", ["ppca", "bayes"])
def test_intervals_on_real_tables(bench, real_data, method):
    assert 0.85 < bench.coverage(bench.load(real_data, "elu")[::2], method, 0) < 0.95
    assert (
        0.85 < np.mean([bench.coverage(load_wine().data, method, seed) for seed in range(3)]) < 0.95
    )


def test_pooled_draws_hold_a_coefficient_that_fills_alone_miss(bench):
    held, estimate, _ = bench.rubin("ppca", 30, draws=8)
    assert held >= 0.85 and estimate == pytest.approx(1, abs=0.06)
    assert bench.rubin("ppca", 30, draws=None)[0] < 0.7
    assert bench.rubin("bayes", 10, draws=4)[1] == pytest.approx(1, abs=0.12)


def test_draws_of_a_wide_table_vary_by_their_deviations(low_rank):
    whole, gapped = low_rank(100, 80)
    draws, std = bigrank.complete(gapped, draws=30, return_std=True)
    gaps = np.isnan(gapped)
    assert np.mean(np.var(draws, axis=0, ddof=1)[gaps] / std[gaps] ** 2) == pytest.approx(
        1, abs=0.1
    )
    assert 0.85 < np.mean((abs(np.mean(draws, axis=0) - whole) < 1.645 * std)[gaps]) < 0.95


def test_a_sample_of_the_rows_keeps_rare_columns(tmp_path, monkeypatch, low_rank):
    whole, gapped = low_rank(6000, 70)
    gapped[40:, 0] = np.nan
    store = ingest(gapped, tmp_path / "s", shard_size=50_000)
    monkeypatch.setattr(samples, "_ENTRIES", 1)
    monkeypatch.setattr(samples, "_OF_COLUMN", 300)
    with samples.thinned(store, 0, None) as sample:
        assert sample.entries < store.entries / 10 and sample.counts(1)[0] == store.counts(1)[0]
    filled, std = bigrank.complete(store, return_std=True)
    gaps = np.isnan(gapped)
    assert np.sqrt(np.mean((filled - whole)[gaps] ** 2)) < 0.013
    assert 0.85 < np.mean((abs(filled - whole) < 1.645 * std)[gaps]) < 0.95
