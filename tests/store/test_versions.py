"""Every format version opens, in bigrank and in plain `zarr`."""

import re
from pathlib import Path

import numpy as np
import pytest
import zarr
from problems import low_rank, store_of

import bigrank
from bigrank.ingest.stored import store_entries
from bigrank.store import COLS, ROWS, Store
from bigrank.store.fingerprint import matches

FORMATS = Path(__file__).parents[1] / "formats"
PAGE = Path(__file__).parents[2] / "docs" / "store-format.md"


@pytest.mark.parametrize("version", [1, 2])
def test_a_small_store_of_each_version(version):
    store = Store(FORMATS / f"store-v{version}.zarr")
    found = [entry for shard in store_entries(store) for entry in zip(*shard, strict=True)]
    assert found == [(0, 0, 4), (0, 2, 0), (2, 0, 2.5), (2, 1, -1), (2, 2, 5)]
    assert store.row_ids.to_numpy().tolist() == ["ann", "bo", "zoë"]
    assert store.col_ids.to_numpy().tolist() == [10, 20, 30]
    assert (store.version, store.counts(COLS).tolist()) == (version, [2, 1, 2])


def test_plain_zarr_reads_version_1():
    group = zarr.open_group(FORMATS / "store-v1.zarr", mode="r")
    assert group["by_col/values"][:].tolist() == [4, 2.5, -1, 0, 5]


@pytest.mark.parametrize("shape", [(300, 5), (5, 300), (20, 20)])
def test_the_documented_recipe_reads_any_shape(tmp_path, monkeypatch, shape):
    observed = low_rank(*shape, 2, 300)[1]
    store = store_of(observed, tmp_path / "ratings.zarr", shard_size=40)
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"(?s)```python\n(.*?)```", PAGE.read_text("utf-8"))[1], names := {})
    np.testing.assert_array_equal(names["matrix"].toarray(), np.nan_to_num(observed))
    assert store.long_axis == (COLS if shape[1] > shape[0] else ROWS)
    assert set(store.shards) == ({ROWS} if shape == (300, 5) else {ROWS, COLS})


def test_only_the_same_entries_match_a_version_1_fingerprint(tmp_path):
    observed = np.array([[1.0, np.nan], [2.0, 3.5]])
    # As the first release gave it for this array.
    earlier = "125cf6fe20bed20e9d191c6b95fc45e4"
    assert matches(bigrank.ingest(observed, tmp_path / "a"), earlier)
    assert not matches(bigrank.ingest(observed + 1, tmp_path / "b"), earlier)
