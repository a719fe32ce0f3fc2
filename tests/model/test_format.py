import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from handmade import on_store, random_model, random_posterior, ratings

from bigrank import BigrankError, InputError
from bigrank.io import kind_of, read_group, write_group
from bigrank.model import Status
from bigrank.serve import load
from bigrank.store import Ids

VERSION_1 = Path(__file__).parents[1] / "formats" / "model-v1.zarr"


@pytest.mark.parametrize(
    "parts",
    [
        {"rank": 0},
        {"dtype": np.complex64},
        {"dtype": np.float32, "clip": (1, 5), "status": "stalled", "history": [{"rank": 2}]},
        {"row_ids": Ids([f"=é{i}\n" for i in range(30)]), "col_ids": Ids(np.arange(20) * 2**50)},
    ],
)
def test_a_saved_model_comes_back_the_same(tmp_path, parts):
    model = random_model(**parts, settings={"seed": np.int64(3)})
    model.save(tmp_path / "m")
    loaded = load(tmp_path / "m")
    np.testing.assert_array_equal(loaded.to_dense(), model.to_dense())
    for name in ("row_ids", "col_ids"):
        assert list(getattr(loaded, name).to_numpy()) == list(getattr(model, name).to_numpy())
    assert (loaded.U.dtype, loaded.history) == (model.U.dtype, model.history)
    assert (loaded.status, loaded.settings) == (model.status, {"seed": 3})
    assert isinstance(loaded.status, Status)


def test_std_is_kept_and_plain_zarr_reads_the_factors(tmp_path):
    model = random_model(posterior=random_posterior(30, 20, 3))
    model.save(tmp_path / "m")
    pairs = [0, 1, 99], [5, 77, 5]
    expected = model.predict(*pairs, return_std=True)
    np.testing.assert_array_equal(load(tmp_path / "m").predict(*pairs, return_std=True), expected)
    np.testing.assert_array_equal(zarr.open_group(tmp_path / "m", mode="r")["U"][:], model.U)


def test_saving_replaces_only_a_model_and_only_with_force(tmp_path):
    model = on_store(tmp_path / "s", ratings()[1])
    model.save(tmp_path / "m")
    with pytest.raises(InputError, match="already exists"):
        model.save(tmp_path / "m")
    random_model(rank=1).save(tmp_path / "m", force=True)
    assert load(tmp_path / "m").rank == 1
    with pytest.raises(InputError, match="is a store"):
        model.save(tmp_path / "s", force=True)
    with pytest.raises(InputError, match="is a store, not a model"):
        load(tmp_path / "s")


def test_a_model_spoiled_after_its_making_is_not_saved(tmp_path):
    model = random_model()
    model.U[0, 0] = np.nan
    with pytest.raises(BigrankError, match="NaN"):
        model.save(tmp_path / "m")
    assert kind_of(tmp_path / "m") is None


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_loads(version):
    path = VERSION_1.with_name(f"model-v{version}.zarr")
    assert (
        json.loads((path / "zarr.json").read_text())["attributes"]["bigrank"]["version"] == version
    )
    model = load(path)
    prediction, std = model.predict(["ann", "bob", "new"], [10, 30, 20], return_std=True)
    np.testing.assert_allclose(prediction, [2.5908499, 2.2089767, 3.3344429], rtol=1e-6)
    np.testing.assert_allclose(std, [2.0912762, 2.1479789, 2.6193104], rtol=1e-6)
    assert sorted(model.recommend("new")["col"].to_pylist()) == [20, 40]


def test_a_newer_version_is_refused(tmp_path):
    write_group(tmp_path / "m", "model", 3, *read_group(VERSION_1, "model", 1))
    with pytest.raises(InputError, match="version 3"):
        load(tmp_path / "m")


def test_any_lost_or_cut_chunk_is_noticed(tmp_path):
    path = shutil.copytree(VERSION_1, tmp_path / "m")
    chunks = [p for p in path.rglob("*") if p.is_file() and p.name != "zarr.json"]
    assert len(chunks) > 15
    for chunk in [*chunks, path / "zarr.json"]:
        content = chunk.read_bytes()
        chunk.write_bytes(content[:-2])
        with pytest.raises(InputError):
            load(path)
        chunk.unlink()
        with pytest.raises(InputError):
            load(path)
        chunk.write_bytes(content)


@pytest.mark.parametrize(
    ("attrs", "arrays"),
    [
        ({"status": "fine"}, {}),
        ({"mean": "3"}, {}),
        ({"clip": [5, 1]}, {}),
        ({"history": 3}, {}),
        ({"history": [3]}, {}),
        ({"shape": None}, {}),
        ({"posterior": {}}, {}),
        ({}, {"s": np.array([np.nan, 1.0])}),
        ({}, {"V": np.zeros((2, 2))}),
        ({}, {"folded_indices": np.array([0, 99])}),
        ({}, {"row_variance": np.zeros(1)}),
    ],
    ids=lambda part: json.dumps(list(part)),
)
def test_parts_that_do_not_fit_are_refused(tmp_path, attrs, arrays):
    old_attrs, old_arrays = read_group(VERSION_1, "model", 1)
    write_group(tmp_path / "m", "model", 1, old_attrs | attrs, old_arrays | arrays)
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path / "m")
