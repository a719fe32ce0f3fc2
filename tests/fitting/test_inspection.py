"""Equal values, outliers and separate blocks are named, and clean data draws no warning."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import ratings
from patterns import chain
from problems import low_rank, store_of
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import bigrank
from bigrank.engine import Engine
from bigrank.fitting.inspection import inspect_entries
from bigrank.sampling import outliers
from bigrank.sampling.components import add_to_forest
from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import View

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")


def warnings_of(data, transposed=False, **options):
    store = store_of(data) if isinstance(data, np.ndarray) else data
    with Engine() as engine:
        view = View(store, np.dtype(float), 0.0, 1.0, transposed)
        return inspect_entries(Sampling(engine, view), **options).warnings


def stars(shape=(200, 100)):
    rng = np.random.default_rng(0)
    return np.where(rng.random(shape) < 0.5, rng.integers(1, 6, shape), np.nan)


@pytest.mark.parametrize("exact", [False, True])
def test_equal_values(exact):
    with pytest.warns(bigrank.BigrankWarning, match="values are equal: every entry is 1,.*nothing"):
        bigrank.fit(stars((20, 20)) * 0 + 1, exact=exact)


@pytest.mark.parametrize("entries", [60, 150, 400])
def test_components_are_scipys(entries):
    _, observed = low_rank(150, 90, 1, entries)
    store, seen = store_of(observed, shard_size=20), ~np.isnan(observed)
    forests = [add_to_forest(None, store.shard(0, n), 90) for n in range(len(store.shards[0]))]
    found = sum(forests[1:], forests[0]).components()
    graph = sparse.block_array([[None, sparse.csr_array(seen)], [sparse.csr_array(seen.T), None]])
    rows, cols = np.split(connected_components(graph)[1], [150])
    labels = cols[found.first_col]
    assert sorted(labels) == sorted(set(cols[seen.any(axis=0)]))
    assert found.entries.tolist() == [seen[rows == label].sum() for label in labels]
    assert found.rows.tolist() == [np.sum(rows == label) for label in labels]
    assert found.cols.tolist() == [np.sum(cols == label) for label in labels]


@pytest.mark.parametrize("method", ["bayes", "als"])
def test_a_noisy_fit_of_separate_blocks(method):
    observed = chain(3, 20, 0, 2)[1] + np.random.default_rng(0).normal(0, 0.1, (60, 60))
    with pytest.warns(bigrank.BigrankWarning, match="3 disconnected blocks.*40 rows, 40 columns"):
        bigrank.fit(observed, 2, method=method)


def test_islands_matter_only_in_bulk_or_to_an_exact_fit():
    observed = np.full((230, 130), np.nan)
    observed[:200, :100] = stars()
    observed[range(200, 210), range(100, 110)] = 3
    assert warnings_of(observed) == []
    assert "11 disconnected blocks" in warnings_of(observed, exact=True)[0]
    assert "10 disconnected blocks" in warnings_of(observed[200:, 100:] + np.arange(30))[0]
    observed[210:215, 110:114] = 4
    for transposed in (False, True):
        (found,) = warnings_of(store_of(observed, shard_size=3000), transposed)
        assert "15 rows, 14 columns and 30 of the entries" in found


@pytest.mark.parametrize("value", [999, 50, -99, 1e30, 9.969209968386869e36, -1e300])
@pytest.mark.parametrize("sample", [2**17, 500])
def test_one_outlier_is_named_with_its_place(monkeypatch, value, sample):
    monkeypatch.setattr(outliers, "SAMPLE", sample)
    observed = stars()
    observed[150, 7] = value
    for transposed in (False, True):
        (found,) = warnings_of(store_of(observed, shard_size=3000), transposed)
        assert "1 value lies far" in found and "at row 150, column 7)" in found
        assert float(re.search(r"--missing (\S+),", found)[1]) == value


@pytest.mark.parametrize("share", [0.01, 0.3, 0.9])
@pytest.mark.parametrize("markers", [[-9999], [99], [-32768, 1e20, 777]])
def test_repeated_markers(share, markers):
    rng = np.random.default_rng(0)
    observed = low_rank(100, 80, 2, 8000)[1]
    marked = rng.random(observed.shape) < share
    observed[marked] = rng.choice(markers, marked.sum())
    (found,) = warnings_of(observed)
    assert f"{marked.sum():,} values lie far" in found
    assert sorted(map(float, re.findall(r"--missing ([^ ,]+)", found))) == sorted(markers)


def test_a_negative_marker_among_larger_counts_and_a_complex_outlier():
    counts = np.ceil(np.random.default_rng(0).lognormal(3, 2, (100, 80)))
    assert counts.max() > 9999 and warnings_of(counts) == []
    counts[::7, ::3] = -9999
    assert "--missing -9999," in warnings_of(counts)[0]
    observed = low_rank(30, 30, 2, 700, dtype=complex)[1]
    observed[3, 4] = -1e30
    assert "at row 3, column 4" in warnings_of(observed)[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_advice_restores_the_fit(dtype):
    observed = low_rank(40, 30, 2, 900, noise=0.1)[1].astype(dtype)
    observed[4, 5] = np.nan
    clean = bigrank.fit(observed)
    observed[4, 5] = 9.97e36
    with pytest.warns(bigrank.BigrankWarning, match="outliers") as seen:
        bigrank.fit(observed)
    missing = json.loads(re.search(r"missing=(\[.*\])", str(seen[0].message))[1])
    np.testing.assert_array_equal(bigrank.fit(observed, missing=missing).s, clean.s)


def test_a_table_is_judged_by_column():
    rng = np.random.default_rng(0)
    table = np.column_stack(
        [rng.integers(18, 80, 60), rng.lognormal(10, 1, 60), rng.random(60), rng.random(60) < 0.1]
    )
    assert warnings_of(table, table=True) == [] == warnings_of(table)
    table[8, 0], table[9, 2] = 999, 30_000
    names = range(60), ["age", "income", "share", "flag"]
    (found,) = warnings_of(table, table=True, names=lambda axis, at: names[axis][at])
    assert "(30000 at row 9, column 'share'; 999 at row 8, column 'age')" in found


@pytest.mark.parametrize("count", [30, 1000, 50_000])
def test_heavy_tails_and_few_levels_are_no_outliers(count):
    rng = np.random.default_rng(count)
    for values in (
        rng.lognormal(0, 3, count),
        rng.standard_cauchy(count),
        rng.zipf(2, count),
        rng.poisson(rng.lognormal(-1, 1.5, count)),
        rng.choice([1, 2, 10], count, p=[0.8, 0.15, 0.05]),
        rng.integers(0, 100, count),
    ):
        assert warnings_of(values.reshape(-1, 10).astype(float)) == []


def test_real_data(real_data, tmp_path):
    retail = pd.read_parquet(real_data / "online-retail" / "invoices.parquet").dropna()
    sources = [
        ratings.split(real_data, "movietweetings")[0],
        real_data / "lastfm" / "user_artists.dat",
        real_data / "yeast" / "elu.tsv",
        retail.groupby(["CustomerID", "StockCode"], as_index=False, observed=True).Quantity.sum(),
    ]
    for number, source in enumerate(sources):
        store = bigrank.ingest(source, tmp_path / str(number))
        assert warnings_of(store) == [] == warnings_of(store, table=True)
    jokes = pd.read_csv(real_data / "jester" / "jester-data-1.zip", header=None, nrows=2000)
    # The first column counts a row's ratings, up to 100, so there 99 lies beyond no gap.
    for table in (jokes.to_numpy()[:, 1:], jokes.to_numpy()):
        assert "give --missing 99," in warnings_of(table)[0]


def test_the_command_and_the_saved_model_say_it(cli, tmp_path):
    observed = stars((30, 20))
    observed[3, 4] = 999
    rows, cols = np.nonzero(~np.isnan(observed))
    frame = {"user": [f"u{row}" for row in rows], "item": cols, "rating": observed[rows, cols]}
    pd.DataFrame(frame).to_csv(tmp_path / "r.csv", index=False)
    done = cli("fit", "r.csv", "--json")
    (found,) = json.loads(done.stdout)["warnings"]
    assert "999 at row 'u3', column 4" in found and f"warning: {found}" in done.stderr
    shown = cli("info", "r.model.zarr").stdout
    assert "outliers may have spoiled the fit. It took" in shown and found in shown
