"""Fills that keep to their columns: transforms, signs, and values that are wrong."""

import warnings

import numpy as np
import pytest
from scipy import stats

import bigrank
from bigrank.impute.filling.transforms import LOG, SQRT, Transform


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings(action="ignore", category=bigrank.BigrankWarning):
        yield


def populations(seed):
    rng = np.random.default_rng(seed)
    growth = np.outer(rng.normal(0.005, 0.004, 15), np.arange(6)) + rng.normal(0, 0.002, (15, 6))
    return (np.geomspace(3e4, 1e9, 15)[:, None] * np.exp(growth)).round()


@pytest.mark.parametrize("seed", range(4))
def test_small_places_among_great_ones(tmp_path, seed):
    whole = populations(seed)
    gapped = whole.copy()
    gapped[[0, 0, 1, 2, 9], [1, 2, 4, 0, 5]] = np.nan
    done = bigrank.complete(gapped, output=tmp_path / "out.npy")
    assert done["transforms"] == {"log": [*range(6)]}
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), whole, rtol=0.03)


def test_skewed_columns_that_add_up_are_left_as_they_are(tmp_path):
    rng = np.random.default_rng(0)
    whole = rng.lognormal(size=(300, 2)) @ rng.uniform(0.1, 1, (2, 8))
    gapped = np.where(rng.random(whole.shape) < 0.1, np.nan, whole)
    assert not bigrank.complete(gapped, output=tmp_path / "out.npy")["transforms"]
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), whole, atol=0.01)


@pytest.mark.parametrize("transform", ["none", "auto", "sqrt"])
def test_a_positive_column_gets_no_zero(transform):
    gapped = populations(0)
    gapped[[0, 1, 2, 3], [1, 4, 0, 3]] = np.nan
    assert bigrank.complete(gapped, transform=transform).min() > 0
    assert np.min(bigrank.complete(gapped, transform=transform, draws=5, whole_numbers=True)) >= 1


def test_moments_on_the_way_back():
    transform = Transform(np.array([LOG, SQRT]), np.ones(2), np.full(2, 1e3))
    mean, std = transform.moments(np.array([1.5, 4.0]), np.array([0.3, 0.25]))
    references = stats.lognorm(0.3**0.5, scale=np.exp(1.5)), stats.ncx2(1, 64, scale=0.25)
    np.testing.assert_allclose(mean, [each.mean() for each in references])
    np.testing.assert_allclose(std, [each.std() for each in references])
    with pytest.raises(bigrank.InputError, match="all above 0"):
        bigrank.complete(np.array([[0, 1], [1, -1], [np.nan, 2]]), transform="log")


@pytest.mark.parametrize("wrong", [1, 240])
@pytest.mark.parametrize("options", [{}, {"method": "bayes"}, {"ordered": "rows"}], ids=str)
def test_wrong_cells_do_no_harm_under_the_robust_loss(options, wrong):
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 30)) + 0.05 * rng.normal(size=(500, 30))
    gaps = rng.random(whole.shape) < 0.2
    gapped = np.where(gaps, np.nan, whole)
    at = rng.choice(np.flatnonzero(~gaps), wrong, replace=False)
    gapped.flat[at] = 9999 if wrong == 1 else rng.uniform(-30, 30, wrong)
    filled, std = bigrank.complete(gapped, loss="robust", return_std=True, **options)
    assert np.sqrt(np.mean((filled - whole)[gaps] ** 2)) < 0.06
    assert 0.85 < np.mean((abs(filled - whole) < 1.645 * std)[gaps]) < 0.95
    assert (filled[~gaps] == gapped[~gaps]).all()
    assert np.sqrt(np.mean((bigrank.complete(gapped, **options) - whole)[gaps] ** 2)) > 0.2
