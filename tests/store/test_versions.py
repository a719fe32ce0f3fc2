"""Every format version opens, in bigrank and in plain `zarr`."""

import re
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from problems import low_rank, store_of
from revised import check, frame

import bigrank
from bigrank.ingest.stored import store_entries
from bigrank.store import COLS, ROWS, Store
from bigrank.store.fingerprint import matches

FORMATS = Path(__file__).parents[1] / "formats"
PAGE = Path(__file__).parents[2] / "docs" / "store-format.md"


def documented_matrix(folder):
    with chdir(folder):
        exec(re.search(r"(?s)```python\n(.*?)```", PAGE.read_text("utf-8"))[1], names := {})
    return names["matrix"].toarray()


@pytest.mark.parametrize("version", [1, 2])
def test_a_small_store_of_each_version(version):
    store = Store(FORMATS / f"store-v{version}.zarr")
    found = [entry for shard in store_entries(store) for entry in zip(*shard, strict=True)]
    assert found == [(0, 0, 4), (0, 2, 0), (2, 0, 2.5), (2, 1, -1), (2, 2, 5)]
    assert store.row_ids.to_numpy().tolist() == ["ann", "bo", "zoë"]
    assert store.col_ids.to_numpy().tolist() == [10, 20, 30]
    assert (store.version, store.counts(COLS).tolist()) == (version, [2, 1, 2])


def test_a_small_revised_store(tmp_path):
    path = shutil.copytree(FORMATS / "store-v2-revised.zarr", tmp_path / "ratings.zarr")
    entries = {("ann", 10): 4, ("ann", 30): 0, ("cy", 10): 3, ("zoë", 10): 2.5}
    check(store := Store(path), entries)
    assert list(store.row_ids) == ["ann", None, "cy", "zoë"]
    assert documented_matrix(tmp_path).tolist() == [[4, 0], [0, 0], [3, 0], [2.5, 0]]
    tree = xarray.open_datatree(path, engine="zarr", consolidated=False)
    assert tree[store.shard_group(ROWS, 0)]["values"].values.tolist() == [4, 0]
    check(bigrank.ingest(path, tmp_path / "copy"), entries)
    check(bigrank.append(path, frame([("bo", 30, 1.0)])), entries | {("bo", 30): 1})


def test_plain_zarr_reads_version_1():
    group = zarr.open_group(FORMATS / "store-v1.zarr", mode="r")
    assert group["by_col/values"][:].tolist() == [4, 2.5, -1, 0, 5]


@pytest.mark.parametrize("shape", [(300, 5), (5, 300), (20, 20)])
def test_the_documented_recipe_reads_any_shape(tmp_path, shape):
    observed = low_rank(*shape, 2, 300)[1]
    store = store_of(observed, tmp_path / "ratings.zarr", shard_size=40)
    np.testing.assert_array_equal(documented_matrix(tmp_path), np.nan_to_num(observed))
    assert store.long_axis == (COLS if shape[1] > shape[0] else ROWS)
    assert set(store.shards) == ({ROWS} if shape == (300, 5) else {ROWS, COLS})


def test_only_the_same_entries_match_a_version_1_fingerprint(tmp_path):
    observed = np.array([[1.0, np.nan], [2.0, 3.5]])
    # As the first release gave it for this array.
    earlier = "125cf6fe20bed20e9d191c6b95fc45e4"
    assert matches(bigrank.ingest(observed, tmp_path / "a"), earlier)
    assert not matches(bigrank.ingest(observed + 1, tmp_path / "b"), earlier)
