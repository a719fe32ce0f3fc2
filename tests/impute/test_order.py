"""Ordered records: against dense algebra, against interpolation, and on a real cube."""

import logging
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import bigrank
from bigrank import BigrankWarning
from bigrank.impute.filling import ordered, samples
from bigrank.impute.filling.chain import Chain
from bigrank.impute.filling.moments import Choice, Moments
from bigrank.impute.filling.prediction import Window
from bigrank.impute.filling.process import Processes, autocovariances
from bigrank.impute.filling.request import Request


def matrix_of(bands):
    lower = sum(np.diag(bands[lag:, lag], -lag) for lag in range(3))
    return lower + np.tril(lower, -1).T


def sensors(m=400, n=12, seed=0):
    """Three smooth factors, a drift for each sensor and a little noise, in mixed units."""
    rng = np.random.default_rng(seed)
    shared = lfilter([1], np.poly([0.95, 0.7]), rng.normal(size=(m, 3)), axis=0)
    own = lfilter([1], [1, -0.9], rng.normal(size=(m, n)), axis=0)
    values = shared @ rng.normal(size=(3, n)) + 0.5 * own + 0.1 * rng.normal(size=(m, n))
    return values * 10.0 ** (np.arange(n) % 3)


def error(filled, truth, hidden):
    return np.sqrt(np.mean(((np.asarray(filled) - truth) / truth.std(axis=0))[hidden] ** 2))


def test_a_process_has_the_precision_of_its_filters():
    slow, fast, innovation = 0.9, -0.4, 2.0
    impulse = lfilter([1], np.poly([slow, fast]), np.eye(1, 500)[0])
    covariances = innovation * np.correlate(impulse, impulse, "full")[499:]
    process = Processes.of(covariances[:3, None])
    np.testing.assert_allclose(np.ravel(process), [slow, fast, innovation])
    precision = matrix_of(process.bands(np.ones(12))[..., 0])
    np.testing.assert_allclose(
        precision[2:], np.linalg.inv(toeplitz(covariances[:12]))[2:], atol=1e-9
    )


def test_uneven_steps_and_restarts():
    times = np.array([0, 1, 4, 4.5, 9, 1000, 1002])
    steps = np.diff(times, prepend=0)
    steps[5] = np.inf
    process = Processes(np.array([0.8]), np.zeros(1), np.array([1 - 0.8**2]))
    covariance = np.linalg.inv(matrix_of(process.bands(steps)[..., 0]))
    np.testing.assert_allclose(covariance, 0.8 ** abs(times[:, None] - times), atol=1e-12)
    series = np.array([[1.0], [1], [1], [-1], [-1], [-1]])
    assert autocovariances(series, np.array([np.inf, 1, 1] * 2)).tolist() == [[1]] * 3


def test_a_chain_conditions_each_series_as_the_textbook_does():
    rng = np.random.default_rng(0)
    bands = Processes(np.array([0.9]), np.array([0.5]), np.ones(1)).bands(np.ones(30))[..., 0]
    cells, gaps, precision = rng.normal(size=(30, 4)), rng.random((30, 4)) < 0.6, matrix_of(bands)
    chain = Chain(gaps, bands)
    filled, variances = chain.interpolated(cells), chain.variances()
    for j, at in enumerate(gaps.T):
        covariance = np.linalg.inv(precision[np.ix_(at, at)])
        expected = -covariance @ precision[np.ix_(at, ~at)] @ cells[~at, j]
        np.testing.assert_allclose(filled[at, j], expected, atol=1e-10)
        np.testing.assert_allclose(variances[at, j], np.diag(covariance))


def test_fills_are_the_mean_of_the_whole_gaussian():
    table, steps = sensors(40, 6), np.ones(40)
    table /= table.std(axis=0)
    gaps = np.random.default_rng(1).random(table.shape) < 0.3
    gaps[10:13] = True
    model = Moments.of(table, gaps, steps, Request()).model(Choice(3, 0.01))
    axes, rest = model.basis @ model.mixing, np.eye(6) - model.basis @ model.basis.T
    precision = np.kron(matrix_of(model.residual.bands(steps)[..., 0]), rest)
    for k, axis in enumerate(axes.T):
        precision += np.kron(matrix_of(model.factors.bands(steps)[..., k]), np.outer(axis, axis))
    at, centred = gaps.ravel(), (table - model.centre).ravel()
    covariance = np.linalg.inv(precision[np.ix_(at, at)])
    expected = -covariance @ precision[np.ix_(at, ~at)] @ centred[~at]
    filled = model.predict(Window(np.where(gaps, np.nan, table), None, steps)).mean - model.centre
    assert np.max(abs(filled[gaps] - expected) / np.sqrt(np.diag(covariance))) < 0.1


@pytest.mark.parametrize("kind", ["cells", "rows", "long"])
def test_it_beats_interpolation_and_a_fit_without_order(kind, benchmarks):
    table, hidden = sensors(), np.zeros((400, 12), bool)
    if kind == "long":
        hidden[50:150, 0] = hidden[200:330, 5] = True
    else:
        rng = np.random.default_rng(0)
        hidden = (
            benchmarks.outages(table.shape, 0.1, 0)
            if kind == "rows"
            else rng.random(table.shape) < 0.3
        )
    gapped = np.where(hidden, np.nan, table)
    ours = error(bigrank.complete(gapped, ordered="rows"), table, hidden)
    with warnings.catch_warnings(action="ignore", category=BigrankWarning):
        assert ours < error(bigrank.complete(gapped), table, hidden) * (
            1.1 if kind == "long" else 0.7
        )
    assert ours < 0.9 * error(benchmarks.interpolated(gapped), table, hidden)


def test_windows_and_samples_cost_little(monkeypatch):
    table = sensors(1200, 8)
    hidden = np.random.default_rng(0).random(table.shape) < 0.3
    hidden[62:67] = True
    gapped = np.where(hidden, np.nan, table)
    whole = bigrank.complete(gapped, ordered="rows")
    monkeypatch.setattr(ordered, "CELLS", 1)
    np.testing.assert_allclose(
        bigrank.complete(gapped, ordered="rows") / table.std(0), whole / table.std(0), atol=0.02
    )
    monkeypatch.setattr(samples, "_MOST_RECORDS", 500)
    assert error(bigrank.complete(gapped, ordered="rows"), table, hidden) < 1.15 * error(
        whole, table, hidden
    )


def test_series_outside_the_sample(monkeypatch):
    monkeypatch.setattr(samples, "_ORDERED_CELLS", 1)
    table = sensors(150, 600) / 10.0 ** (np.arange(600) % 3)
    hidden = np.random.default_rng(0).random(table.shape) < 0.4
    hidden[70:73] = True
    gapped = np.where(hidden, np.nan, table)
    filled, std = (
        each.T for each in bigrank.complete(gapped.T, ordered="columns", return_std=True)
    )
    monkeypatch.undo()
    direct = bigrank.complete(gapped, ordered="rows")
    assert error(filled, table, hidden) < 1.1 * error(direct, table, hidden)
    assert 0.85 < np.mean((abs(filled - table) < 1.645 * std)[hidden]) < 0.95


def test_draws_run_on_smoothly_through_a_gap():
    table = sensors(300, 5)
    gapped = table.copy()
    gapped[100:120] = gapped[np.arange(10, 300, 31)] = np.nan
    draws, std = bigrank.complete(gapped, ordered="rows", draws=60, return_std=True)
    draws = np.array(draws)
    assert np.median(draws.std(axis=0)[100:120] / std[100:120]) == pytest.approx(1, abs=0.15)
    assert np.corrcoef(draws[:, 109, 0], draws[:, 110, 0])[0, 1] > 0.8
    assert (std[110] > 2 * std[100]).all()


def test_asking_for_deviations_changes_no_fill(benchmarks):
    table = sensors(1000, 30)
    gapped = np.where(benchmarks.clouds((1000, 30, 1), 0.2, 0, 10, 0)[..., 0], np.nan, table)
    filled = bigrank.complete(gapped, ordered="rows")
    np.testing.assert_array_equal(
        bigrank.complete(gapped, ordered="rows", return_std=True)[0], filled
    )


def timed(values):
    return pd.DataFrame(
        values, pd.date_range("2020-01-01", periods=len(values), freq="h", name="hour")
    )


def test_a_time_is_used_unasked_and_empty_rows_are_told(caplog, tmp_path):
    frame = timed(sensors())
    frame.iloc[100:103] = np.nan
    with (
        pytest.warns(BigrankWarning, match="but its neighbours .*'hour' was assumed; --ordered"),
        caplog.at_level(logging.INFO, "bigrank"),
    ):
        filled = bigrank.complete(frame)
    assert "Neighbours along 'hour' are alike" in caplog.text
    with warnings.catch_warnings(action="error", category=BigrankWarning):
        pd.testing.assert_frame_equal(bigrank.complete(frame, ordered="hour"), filled)
    with pytest.warns(BigrankWarning, match="columns' averages"):
        done = bigrank.complete(frame, ordered="none", output=tmp_path / "plain.csv")
    assert not done["ordered"]


@pytest.mark.parametrize("why", ["independent", "shuffled", "unreadable"])
def test_a_time_that_says_nothing_is_not_used(tmp_path, why, low_rank):
    frame = timed(low_rank(400, 12)[1] if why == "independent" else sensors())
    frame.iloc[5, 3] = np.nan
    frame = frame.sample(frac=1, random_state=0) if why == "shuffled" else frame
    text = frame.to_csv().replace(
        "2020-01-09 05:00:00", "" if why == "unreadable" else "2020-01-09 05:00:00"
    )
    (tmp_path / "in.csv").write_text(text)
    assert not bigrank.complete(tmp_path / "in.csv", output=tmp_path / "out.csv")["ordered"]


@pytest.mark.parametrize("hours", [False, True])
def test_the_real_cube(real_data, benchmarks, hours):
    truth = xr.load_dataarray(real_data / "era5" / "t2m.nc")[:360, ::2, ::2]
    hidden = (
        benchmarks.outages(truth.shape, 0.1, 0)
        if hours
        else benchmarks.clouds(truth.shape, 0.4, 0, pixels=2)
    )
    gapped = truth.where(~hidden)
    filled, std = bigrank.complete(gapped, ordered="time" if hours else None, return_std=True)
    errors, linear = (
        abs(each - truth.values)[hidden]
        for each in (filled.values, benchmarks.interpolated(gapped.values))
    )
    assert errors @ errors < 0.9**2 * linear @ linear
    assert hours or 0.85 < np.mean(errors < 1.645 * std.values[hidden]) < 0.95
