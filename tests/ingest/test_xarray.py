"""DataArrays, Datasets and their Zarr stores: decoded, and with their coordinates for ids."""

import sys

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from s3_server import s3_url  # noqa: F401

import bigrank
from bigrank import BigrankWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

WHOLE = 280 + np.outer(np.linspace(-2, 2, 21), [1, 3, -2, 4, 2])
GAPS = np.arange(WHOLE.size).reshape(WHOLE.shape) % 11 == 3
TIMES, SITES = pd.date_range("2020-01-01", periods=21), ["e", "007", "c", "b", "a"]
ARRAY = xr.DataArray(
    np.where(GAPS, np.nan, WHOLE),
    {"time": TIMES, "site": SITES, "height": ("site", np.arange(5.0), {"units": "m"}), "run": 3},
    ("time", "site"),
    "t2m",
    {"units": "K", "range": np.array([200, 300])},
)
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 275.0, "_FillValue": -9999}


def saved(path, version=3, encoding=PACKED, array=ARRAY):
    dataset = array.assign_coords(site=array.site.astype(object)).to_dataset().assign_attrs(by="me")
    encoding = {"t2m": {**encoding, "chunks": (8, 2)}}
    dataset.to_zarr(path, zarr_format=version, encoding=encoding, consolidated=False)
    return path


def check(found):
    rows, cols = np.nonzero(~GAPS)
    expected = sorted(
        zip(TIMES.strftime("%F")[rows], np.take(SITES, cols), WHOLE[~GAPS], strict=True)
    )
    assert [entry[:2] for entry in sorted(found)] == [entry[:2] for entry in expected]
    np.testing.assert_allclose([e[2] for e in sorted(found)], [e[2] for e in expected])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding", [PACKED, {"_FillValue": -9999.0}, {"missing_value": 1e20, "_FillValue": None}]
)
def test_a_zarr_is_decoded(version, encoding, tmp_path, entries):
    path = saved(tmp_path / "a.zarr", version, encoding)
    group, opened = zarr.open_group(path, mode="r"), {"consolidated": False}
    raw = xr.open_zarr(path, decode_cf=False, **opened)
    lazy = xr.open_zarr(path, chunks=None, **opened).t2m
    for source in (path, path / "t2m", group, group["t2m"], raw, raw.t2m, lazy):
        check(entries(source))


def test_an_array_in_a_bucket_has_its_coordinates(tmp_path, entries, s3_url):  # noqa: F811
    fsspec.filesystem("s3").put(str(saved(tmp_path / "a.zarr")), f"{s3_url}/a.zarr", recursive=True)
    check(entries(f"{s3_url}/a.zarr/t2m"))


@pytest.mark.parametrize("version", [2, 3])
def test_attributes_without_dimensions(version, tmp_path, entries):
    attributes = {"missing_value": [-999.9, 0], "_FillValue": -1, "scale_factor": 2}
    cells = np.array([[-999.9, 1.5], [0, -1]], np.float32)
    array = zarr.create_array(tmp_path, data=cells, attributes=attributes, zarr_format=version)
    assert entries(tmp_path) == entries(array) == [(0, 1, 3)]


def test_a_fill_value_of_zero_is_told(tmp_path, entries):
    names = {"_ARRAY_DIMENSIONS": ["y", "x"]}
    zarr.create_array(tmp_path, data=np.eye(2), attributes=names, zarr_format=2)
    with pytest.warns(BigrankWarning, match="zeros .* are read as gaps"):
        assert len(entries(tmp_path)) == 2


def test_packed_triples(tmp_path, entries):
    frame = pd.DataFrame({"user": [1, 2, 3], "item": [4, 5, 6], "rating": [275.5, np.nan, 276]})
    dataset = frame.to_xarray().assign(context=(("index", "k"), np.ones((3, 2))))
    dataset.to_zarr(tmp_path / "a", encoding={"rating": PACKED}, consolidated=False)
    assert entries(dataset) == entries(tmp_path / "a") == [(1, 4, 275.5), (3, 6, 276)]


def test_a_model_knows_the_coordinates():
    model = bigrank.fit(ARRAY.where(ARRAY.site != "b"), rank=0)
    assert (list(model.col_ids), model.row_ids[0]) == (SITES, "2020-01-01")
    assert model.predict(ARRAY.time[5], ARRAY.site[1]) == pytest.approx(model.to_dense()[5, 1])
    half = bigrank.fit(ARRAY.drop_vars("time"), rank=0)
    assert (half.row_ids.kind, half.shape, list(half.col_ids)) == ("positions", (21, 5), SITES)


def check_filled(filled, like=ARRAY):
    np.testing.assert_allclose(filled, WHOLE, atol=0.2)
    xr.testing.assert_identical(filled.copy(data=like.values), like)


def test_complete_gives_the_same_kind(tmp_path):
    path = saved(tmp_path / "a.zarr")
    raw = xr.open_zarr(path, mask_and_scale=False, consolidated=False).t2m
    twice = ARRAY.assign_coords(site=list("aabbc"))
    check_filled(bigrank.complete(twice), twice)
    check_filled(bigrank.complete(raw), ARRAY.assign_coords(height=raw.height))
    for source in (ARRAY, path):
        check_filled(bigrank.complete(source))
    dataset = bigrank.complete(ARRAY.to_dataset().assign(note=("site", list("vwxyz"))))
    check_filled(dataset.t2m)
    assert dataset.note[0] == "v"
    assert np.isnan(ARRAY.values[GAPS]).all()


@pytest.mark.parametrize("version", [2, 3])
def test_complete_writes_what_xarray_opens(version, tmp_path, entries):
    path, output = saved(tmp_path / "a.zarr", version), tmp_path / "filled.zarr"
    for source in (ARRAY, path):
        assert bigrank.complete(source, output=output, force=True)["filled"] == GAPS.sum()
        filled = xr.open_zarr(output, consolidated=False)
        check_filled(filled.t2m.compute())
    assert filled.by == "me"
    assert len(entries(output)) == WHOLE.size
    bigrank.complete(path, output=tmp_path / "filled.csv")
    frame = pd.read_csv(tmp_path / "filled.csv", index_col="time")
    assert (list(frame), frame.index[0]) == (SITES, "2020-01-01")
    np.testing.assert_allclose(frame, WHOLE, atol=0.2)


def test_times_with_a_zone(tmp_path):
    times = TIMES.tz_localize("Europe/Oslo")
    zoned = ARRAY.assign_coords(time=times)
    if not hasattr(zoned.time.dtype, "tz"):
        pytest.skip("this xarray drops time zones")
    assert bigrank.fit(zoned, rank=0).row_ids.lookup(times).tolist() == list(range(21))
    bigrank.complete(zoned, output=tmp_path / "a.zarr")
    assert xr.open_zarr(tmp_path / "a.zarr", consolidated=False).time[0] == str(times[0])


def test_stacked_dimensions(tmp_path, entries):
    cube = ARRAY.expand_dims(level=[1, 2], axis=2)
    for call in (entries, bigrank.complete):
        with pytest.raises(InputError, match="several variables, 'a', 'b'"):
            call(xr.Dataset({"a": ARRAY, "b": ARRAY}))
        with pytest.raises(InputError, match="two dimensions"):
            call(ARRAY[0])
    stacked = cube.stack(cell=["site", "level"])
    assert entries(stacked)[0] == ("2020-01-01", "('e', 1)", WHOLE[0, 0])
    np.testing.assert_allclose(
        bigrank.complete(stacked).unstack()[..., 1].sel(site=SITES), WHOLE, atol=0.5
    )
    bigrank.complete(stacked, output=tmp_path / "a.zarr")
    assert xr.open_zarr(tmp_path / "a.zarr", consolidated=False).t2m.level.size == 10


def test_without_the_extra(tmp_path, entries, monkeypatch):
    saved(tmp_path / "coordinates", encoding={})
    zarr.create_array(tmp_path / "packed", data=np.eye(2), attributes={"scale_factor": 2})
    xr.DataArray(np.eye(2), name="a").to_zarr(tmp_path / "plain", consolidated=False)
    monkeypatch.setitem(sys.modules, "xarray", None)
    for name in ("coordinates", "packed"):
        for call in (entries, bigrank.complete):
            with pytest.raises(InputError, match="needs the 'xarray' extra"):
                call(tmp_path / name)
    assert len(entries(tmp_path / "plain")) == 4
