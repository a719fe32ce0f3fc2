"""What `zarr` and xarray do with stores, models and checkpoints, and metadata that is malformed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from handmade import random_model, random_posterior, run

import bigrank
from bigrank.errors import InputError
from bigrank.ingest.stored import store_entries
from bigrank.io import read_group, write_group
from bigrank.io.group import digest
from bigrank.store import Ids, StoreWriter

FORMATS = Path(__file__).parents[1] / "formats"
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def outputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with StoreWriter("store", shard_size=8) as writer:
        writer.append(*np.divmod(np.arange(20), 5), np.arange(20.0))
        writer.finish(Ids(list("abcd")), Ids([5, 6, 7, 8, 9]))
    ids = Ids([f"u{i}" for i in range(30)])
    random_model(posterior=random_posterior(30, 20, 4), row_ids=ids).save("model")
    arrays = {"a": np.ones((3, 2)), "b": np.ones(4), "scalar": np.array(1.0)}
    write_group("m.checkpoint", "checkpoint", 1, {"best": np.inf, "score": np.nan}, arrays)


@pytest.mark.parametrize("name", ["store", "model", "m.checkpoint", "store-v1", "model-v1"])
def test_consolidating_and_annotating_arrays_is_no_damage(name):
    if name.endswith("v1"):
        shutil.copytree(FORMATS / f"{name}.zarr", name)
    kind = name.removesuffix("-v1").removeprefix("m.")
    before = read_group(name, kind, 2)
    zarr.open_array(f"{name}/{min(before[1])}").attrs["units"] = "stars"
    zarr.consolidate_metadata(name)
    assert zarr.open_consolidated(name).metadata.consolidated_metadata.metadata
    np.testing.assert_equal(read_group(name, kind, 2), before)


def test_a_consolidated_store_is_replaced_by_force():
    zarr.consolidate_metadata("store")
    assert bigrank.ingest("store", "store", force=True).entries == 20


@pytest.mark.parametrize("rank", [0, 3])
def test_xarray_computes_a_models_predictions(rank):
    model = random_model(rank=rank, col_ids=Ids(np.arange(20) * 7))
    model.save("m")
    m = xarray.open_zarr("m", consolidated=False)
    dense = (m.U * m.s * m.V).sum("component") + m.row_bias + m.col_bias + m.attrs["mean"]
    np.testing.assert_allclose(dense.transpose("row", "col"), model.to_dense())
    assert m.col_ids.dims == ("col",)


@pytest.mark.parametrize("name", ["store", "model", "m.checkpoint"])
def test_xarray_reads_every_array(name):
    arrays = read_group(name, name.removeprefix("m."), 2)[1]
    for consolidated in (False, True):
        tree = xarray.open_datatree(name, engine="zarr", consolidated=consolidated)
        for key, array in arrays.items():
            np.testing.assert_array_equal(tree[key], array)
        zarr.consolidate_metadata(name)


@pytest.mark.parametrize("text", ["[]", "null", "3", "{}", '{"attributes": []}', "{"])
def test_malformed_metadata_is_named(text):
    shutil.copytree("store", "sound")
    for file, commands in {
        "m.checkpoint/zarr.json": ["fit sound -o m --resume"],
        "store/by_row/0/values/zarr.json": ["ingest store -o copy"],
        "store/zarr.json": ["info store", "fit store", "ingest store -o copy", "complete store"],
        "model/U/zarr.json": ["info model"],
        "model/zarr.json": ["info model", "recommend model"],
    }.items():
        Path(file).write_text(text)
        for command in commands:
            assert file in run(*command.split(), code=2).stderr


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (["shape"], [4]),
        (["entries"], "20"),
        (["entries"], 21),
        (["dtype"], "U3"),
        (["shards"], {}),
        (["shards", "by_row", "lines"], [0, 4]),
        (["bigrank", "arrays"], []),
        (["bigrank", "arrays"], {}),
        (["bigrank", "arrays", "col_ids"], None),
        (["bigrank", "arrays", "col_ids", "chunk"], 0),
        (["bigrank", "arrays", "col_ids", "dtype"], "object"),
    ],
)
def test_a_store_that_another_program_wrote_wrongly_is_named(keys, value):
    metadata = json.loads(Path("store/zarr.json").read_text())
    part = attributes = metadata["attributes"]
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    del attributes["bigrank"]["checksum"]
    attributes["bigrank"]["checksum"] = digest(attributes)
    Path("store/zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=r"store/zarr\.json .* damaged"):
        list(store_entries(bigrank.open("store")))
