"""Cubes in and cubes out: what stays as it was, what stays missing, and what is said."""

import errno
import gc
import json
import logging
import warnings

import fsspec
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from s3_server import s3_url  # noqa: F401

import bigrank
from bigrank import BigrankError, BigrankWarning, InputError
from bigrank.engine import connect
from bigrank.impute.cubes import axes as cube_axes
from bigrank.impute.cubes import job as cube
from bigrank.impute.cubes import layers as cube_layers
from bigrank.impute.filling.layers import Layer
from bigrank.io.group import kind_in
from bigrank.io.places import place
from bigrank.store import COLS, ROWS

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

SHAPE = 30, 6, 7
_t, _y, _x = np.indices(SHAPE)
WHOLE = 280 + 3 * np.sin(_t / 4) * (1 + _y / 5) + np.cos(_t / 7) * _x / 2 + _y - _x / 3
WHOLE += 0.01 * np.random.default_rng(0).normal(size=SHAPE)
LAND = (_y < 2) & (_x < 2)
GAPS = (np.random.default_rng(1).random(SHAPE) < 0.15) & ~LAND
SEEN = ~GAPS & ~LAND
PACKED = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": -32767}


def field():
    times = pd.date_range("2020-01-01", periods=30, freq="h")
    attrs = {"units": "K", "standard_name": "air_temperature", "grid_mapping": "crs"}
    return xr.Dataset(
        {
            "t2m": (("time", "lat", "lon"), np.where(SEEN, WHOLE, np.nan), attrs),
            "lat_bounds": (("lat", "side"), np.add.outer(np.arange(50.0, 56), [-0.5, 0.5])),
            "crs": ((), np.int32(0), {"grid_mapping_name": "latitude_longitude"}),
            "ship": ("time", np.array([f"ship {n}" for n in range(30)], object)),
        },
        {
            "time": times,
            "lat": ("lat", np.arange(50.0, 56), {"bounds": "lat_bounds"}),
            "lon": np.arange(7, dtype=np.float32) / 4,
            "area": (("lat", "lon"), 1.0 + _y[0]),
            "height": 2.0,
        },
        {"title": "A field"},
    )


def save(dataset, path, encoding=None, **options):
    encoding = {"t2m": encoding or {}, "time": {"units": "minutes since 2019-12-31", "dtype": "i4"}}
    if path.suffix == ".zarr":
        dataset.to_zarr(path, encoding=encoding, consolidated=False, **options)
    else:
        dataset.to_netcdf(path, encoding=encoding, **options)
    return path


def load(path, ours=True, **options):
    """What bigrank wrote must open without a warning."""
    is_zarr = str(path).endswith(".zarr")
    options |= {"consolidated": False} if is_zarr and not ours else {}
    opener = xr.open_zarr if is_zarr else xr.open_dataset
    with warnings.catch_warnings(action="error"), opener(path, **options) as opened:
        opened.attrs.pop("bigrank", None)
        return opened.load()


def check(filled, before, name="t2m"):
    """Only the gaps differ. Neighbouring cells differ by more than the tolerance."""
    values, old = (each[name].transpose("time", "lat", "lon").values for each in (filled, before))
    np.testing.assert_array_equal(values[SEEN], old[SEEN])
    np.testing.assert_array_equal(np.isnan(values), LAND)
    assert np.sqrt(np.mean((values - WHOLE)[GAPS] ** 2)) < 0.2
    xr.testing.assert_identical(filled.assign({name: filled[name].copy(data=before[name])}), before)


@pytest.fixture
def fills(monkeypatch):
    """Puts a given number in every gap, whatever was fitted."""

    def use(number):
        real = Layer.rows

        def rows(layer, start, stop):
            values = real(layer, start, stop)
            gaps = np.isnan(cube_layers.dense_between(layer.store, start, stop))
            return np.where(gaps & ~np.isnan(values), number, values)

        monkeypatch.setattr(Layer, "rows", rows)

    return use


@pytest.fixture
def arrangements(monkeypatch):
    """The shape of each store that is fitted, with its arrangement and its names."""
    found, fit = [], cube.fit_filler

    def noting(store, request, names, arrangement):
        found.append((store.shape, arrangement, names))
        return fit(store, request, names, arrangement)

    monkeypatch.setattr(cube, "fit_filler", noting)
    return found


@pytest.fixture
def small_tasks(monkeypatch):
    """Many runs of rows, and many boxes, even in a small cube."""
    plan = cube_layers._plan
    monkeypatch.setattr(cube_layers, "_CELLS", 100)
    monkeypatch.setattr(cube_layers, "_plan", lambda *given: min(plan(*given), 4))


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("source", ["in.nc", "2.zarr", "3.zarr"])
def test_a_file_keeps_all_but_its_gaps(source, output, tmp_path, small_tasks):
    if source == "in.nc":
        storage = {"chunksizes": (4, 3, 7), "zlib": True, "complevel": 2}
        options = {"unlimited_dims": ["time"]}
    else:
        storage, options = {"chunks": (4, 3, 7)}, {"zarr_format": int(source[0])}
    source, output = (
        save(field(), tmp_path / source, PACKED | storage, **options),
        tmp_path / output,
    )
    done = bigrank.complete(source, output=output, variable="t2m")
    assert (done["rows"], done["cols"]) == (30, 42)
    assert (done["filled"], done["unfilled"]) == (GAPS.sum(), LAND.sum())
    filled = load(output)
    check(filled, load(source, ours=False))
    encoding = filled.t2m.encoding
    assert {key: encoding[key] for key in PACKED} == PACKED
    assert encoding.get("chunks", encoding.get("chunksizes")) == (4, 3, 7)
    assert filled.time.encoding["units"].startswith("minutes since 2019-12-31")
    if output.suffix == ".zarr":
        assert kind_in(place(output)) == "table"
        assert xr.Dataset(attrs=zarr.open_group(output, mode="r").attrs).to_netcdf(engine="scipy")
        if source.suffix == ".nc":
            assert encoding["compressors"] == (zarr.codecs.GzipCodec(level=2),)
    else:
        assert encoding["zlib"]
        if source.suffix == ".nc":
            assert (encoding["complevel"], filled.encoding["unlimited_dims"]) == (2, {"time"})
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted([source.name, output.name])


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4_CLASSIC"])
def test_a_netcdf_file_is_replaced_in_its_own_format(format, tmp_path):
    path = save(field(), tmp_path / "a.nc", {"dtype": "f4", "_FillValue": -999.9}, format=format)

    def header():
        with netCDF4.Dataset(path) as file:
            described = {
                k: (v.dtype, v.dimensions, {*v.ncattrs()}) for k, v in file.variables.items()
            }
            return file.data_model, described

    before, described = load(path), header()
    with pytest.raises(InputError, match="already exists"):
        bigrank.complete(path, output=path)
    bigrank.complete(path, output=path, force=True)
    check(load(path), before)
    assert header() == described


def test_real_temperatures_from_the_command_line(real_data, tmp_path, cli):
    with xr.open_dataset(real_data / "era5" / "t2m.nc", mask_and_scale=False) as whole:
        raw = whole.isel(time=slice(60), latitude=slice(8), longitude=slice(9)).load()
    hidden = np.zeros(raw.t2m.shape, bool)
    hidden[10:14, :4, :5] = hidden[40:43, 5:, 3:] = True
    raw.t2m.values[hidden] = raw.t2m.attrs["_FillValue"]
    raw.to_netcdf(tmp_path / "in.nc")
    options = "--ordered", "time", "--std", "std.zarr", "--draws", 2, "--json"
    done = json.loads(cli("complete", "in.nc", "-o", "out.nc", *options).stdout)
    assert (done["filled"], done["unfilled"]) == (hidden.sum(), 0)
    for name in ("out.nc", "out.draw1.nc", "out.draw2.nc"):
        codes = load(tmp_path / name, mask_and_scale=False).t2m
        assert codes.dtype == np.int16
        np.testing.assert_array_equal(codes != raw.t2m, hidden)
    np.testing.assert_array_equal(load(tmp_path / "std.zarr").t2m > 0, hidden)
    assert "name a .nc" in cli("complete", "in.nc", code=2).stderr


def test_codes_that_a_float32_cannot_tell_apart_stay(tmp_path):
    attrs = {"scale_factor": np.float32(0.001), "add_offset": np.float32(1e5), "_FillValue": -32767}
    codes = np.where(SEEN, np.rint((WHOLE - 280) * 1000), -32767).astype(np.int16)
    xr.DataArray(codes, dims=("time", "y", "x"), name="p", attrs=attrs).to_netcdf(tmp_path / "a.nc")
    for name in ("b.nc", "b.zarr"):
        bigrank.complete(tmp_path / "a.nc", output=tmp_path / name)
        filled = load(tmp_path / name, mask_and_scale=False).p
        np.testing.assert_array_equal(filled != codes, GAPS)


@pytest.mark.parametrize(
    ("attrs", "fill", "code", "is_clipped"),
    [
        ({"_FillValue": -32767}, 1e9, 32767, True),
        ({"_FillValue": -32767}, -1e9, -32766, True),
        ({"_FillValue": -9999}, -9999.2, -9998, False),
        ({"_FillValue": -1, "_Unsigned": "true"}, 1e9, -2, True),
        ({"_FillValue": -1, "scale_factor": -0.5}, 1e9, -32768, True),
        (
            {"_FillValue": -1, "scale_factor": 2.0, "valid_range": np.int16([0, 285])},
            580,
            285,
            True,
        ),
        ({"_FillValue": -1, "scale_factor": 2.0, "valid_max": 570.0}, 580, 285, True),
    ],
)
def test_a_fill_is_never_wrapped_or_a_gap(attrs, fill, code, is_clipped, tmp_path, fills):
    codes = np.where(SEEN, np.rint(WHOLE), attrs["_FillValue"]).astype(np.int16)
    assert codes.max() > 285
    array = field().t2m.copy(data=codes).drop_attrs().assign_attrs(attrs)
    array.to_netcdf(tmp_path / "a.nc")
    fills(fill)
    with warnings.catch_warnings(record=True, action="always", category=BigrankWarning) as told:
        bigrank.complete(tmp_path / "a.nc", output=tmp_path / "b.nc")
    said = [str(each.message) for each in told if "clipped" in str(each.message)]
    assert len(said) == is_clipped
    assert all(f"{GAPS.sum()} fills" in text and "time=2020-01-01, lat=" in text for text in said)
    filled = load(tmp_path / "b.nc", mask_and_scale=False).t2m
    np.testing.assert_array_equal(filled, np.where(GAPS, code, codes))


def test_a_fill_of_floats_is_not_their_mark(tmp_path, fills):
    fills(0.0)
    path = save(field(), tmp_path / "a.nc", {"dtype": "f4", "_FillValue": 0.0})
    bigrank.complete(path, output=tmp_path / "b.nc")
    assert (abs(load(tmp_path / "b.nc").t2m.values[GAPS]) < 1e-30).all()


def test_integers_with_no_fill_value_become_floats(tmp_path):
    codes = np.where(SEEN, np.rint(WHOLE), -9).astype(np.int16)
    bigrank.complete(field().t2m.copy(data=codes), output=tmp_path / "a.nc", missing=-9)
    filled = load(tmp_path / "a.nc").t2m.values
    np.testing.assert_array_equal(np.isnan(filled), LAND)
    np.testing.assert_array_equal(filled[SEEN], codes[SEEN])


def test_an_encoding_that_no_longer_fits_is_dropped(tmp_path):
    stale = field()
    stale.t2m.encoding = PACKED | {"add_offset": 0.0}
    with pytest.warns(BigrankWarning, match="would change its observed values"):
        bigrank.complete(stale, output=tmp_path / "a.nc")
    check(load(tmp_path / "a.nc"), stale)


def test_objects_come_back_as_they_came(tmp_path):
    before = load(save(field(), tmp_path / "a.nc", PACKED)).transpose("lon", "time", ...)
    filled, std = bigrank.complete(before, return_std=True)
    check(filled, before)
    assert filled.t2m.encoding == before.t2m.encoding and filled.t2m.chunks is None
    assert set(std.data_vars) == {"t2m", "lat_bounds", "crs"}
    assert "scale_factor" not in std.t2m.encoding
    array = bigrank.complete(before.t2m)
    xr.testing.assert_identical(array, filled.t2m)
    assert array.encoding == before.t2m.encoding
    from_file = bigrank.complete(tmp_path / "a.nc")
    check(from_file.to_dataset(), load(tmp_path / "a.nc").t2m.to_dataset())
    from_file.to_netcdf(tmp_path / "again.nc")
    assert load(tmp_path / "again.nc").t2m.encoding["dtype"] == np.int16


def test_standard_deviations_are_plain_floats(tmp_path):
    source = field()
    source.t2m.attrs["valid_range"] = np.int16([-30000, 30000])
    path = save(source, tmp_path / "a.nc", PACKED)
    bigrank.complete(path, output=tmp_path / "b.npy", std=tmp_path / "std.nc")
    std = load(tmp_path / "std.nc")
    assert set(std.t2m.attrs) == {"long_name", "units", "grid_mapping"}
    assert std.t2m.encoding["dtype"].kind == "f" and "ship" not in std
    xr.testing.assert_identical(std.coords.to_dataset(), source.coords.to_dataset())
    np.testing.assert_array_equal(np.sign(std.t2m), np.where(LAND, np.nan, GAPS))
    check(load(path).assign(t2m=load(path).t2m.copy(data=np.load(tmp_path / "b.npy"))), load(path))


def test_a_lazy_result_keeps_its_files_as_long_as_it_lives(tmp_path, monkeypatch, small_tasks):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    before = field()
    filled = bigrank.complete(before.chunk(time=(7, 13, 10), lon=3))
    assert filled.t2m.chunks == ((7, 13, 10), (6,), (3, 3, 1))
    check(filled.compute(), before)
    part, expected = filled.t2m[25:3:-2, 4, [5, 1]], filled.t2m.values[25:3:-2, 4, [5, 1]]
    del filled
    gc.collect()
    np.testing.assert_array_equal(part, expected)
    del part
    gc.collect()
    assert not [path for path in tmp_path.rglob("*") if path.parent.name == "files"]


@pytest.mark.parametrize("row_dims", ["lat,lon", "time,lat", "lon", "lon,time"])
def test_land_stays_missing_whatever_the_rows(row_dims, tmp_path, small_tasks, caplog):
    with caplog.at_level(logging.INFO, "bigrank"):
        done = bigrank.complete(field(), output=tmp_path / "a.nc", row_dims=row_dims)
    assert "4 of 42 places were never observed" in caplog.text
    values = load(tmp_path / "a.nc").t2m.values
    np.testing.assert_array_equal(np.isnan(values), LAND)
    np.testing.assert_array_equal(values[SEEN], WHOLE[SEEN])
    assert done["unfilled"] == LAND.sum()


@pytest.mark.parametrize("chunks", [(1, 6, 7), (30, 2, 2), (7, 4, 3)])
def test_many_places_are_the_stores_rows(chunks, tmp_path, monkeypatch, small_tasks, arrangements):
    monkeypatch.setattr(cube_axes, "_WIDE", 10)
    path = save(field(), tmp_path / "a.zarr", {"chunks": chunks})
    done = bigrank.complete(path, output=tmp_path / "b.zarr")
    ((shape, arrangement, names),) = arrangements
    assert (shape, arrangement.records, arrangement.one_unit) == ((42, 30), COLS, True)
    assert (names(ROWS, 8), names(COLS, 1)) == ("lat=51, lon=0.25", "time=2020-01-01 01:00:00")
    assert (done["rows"], done["cols"]) == (30, 42)
    check(load(tmp_path / "b.zarr"), load(path, ours=False))


def test_steps_come_from_the_ordered_coordinate(arrangements):
    array = field().t2m.isel(time=[0, 1, 2, 5, 6, *range(7, 30)])
    steps = [np.inf, 1, 1, 3, *[1] * 24]
    bigrank.complete(array, ordered="time")
    bigrank.complete(array[::-1].convert_calendar("noleap", use_cftime=True), ordered="time")
    bigrank.complete(array, ordered="time", row_dims="time,lat")
    bigrank.complete(array.drop_vars("lon"), ordered="lon")
    bigrank.complete(array[:, 3].T, ordered="columns")
    expected = steps, [np.inf, *steps[:0:-1]], steps * 6, [np.inf, *[1] * 6], steps
    for (shape, arrangement, _), own in zip(arrangements, expected, strict=True):
        assert (shape[ROWS], arrangement.steps.tolist()) == (len(own), own)
    assert [each[1].one_unit for each in arrangements] == [True] * 4 + [False]
    with pytest.raises(InputError, match=r"lat=51 follows lat=52; sort it first"):
        bigrank.complete(array.isel(lat=[0, 2, 1]), ordered="lat")
    with pytest.raises(InputError, match="names 'depth', but the dimensions"):
        bigrank.complete(array, ordered="depth")


def test_empty_steps_are_told_unless_they_are_ordered():
    array = field().t2m.rename(time="valid_time")
    array[3:5] = np.nan
    told = "2 steps of valid_time .* valid_time=2020-01-01 03:00:00.* --ordered valid_time"
    with pytest.warns(BigrankWarning, match=told):
        bigrank.complete(array, ordered="none")
    with pytest.warns(BigrankWarning, match="2 steps .* neighbours .* 'valid_time' was assumed"):
        assumed = bigrank.complete(array)
    np.testing.assert_array_equal(np.isnan(assumed), LAND)
    xr.testing.assert_identical(bigrank.complete(array, ordered="valid_time"), assumed)


def test_large_companions_and_odd_attributes_are_copied(tmp_path, monkeypatch, small_tasks):
    monkeypatch.setattr("bigrank.impute.cubes.formats._SMALL", 50)
    source = field().assign(quality=(("time", "lat", "lon"), _t.astype(np.uint8)))
    source.attrs |= {"history": {"by": None}, "final": True}
    bigrank.complete(source.chunk(time=9), output=tmp_path / "a.zarr", variable="t2m")
    check(load(tmp_path / "a.zarr"), source)
    bigrank.complete(
        tmp_path / "a.zarr", output=tmp_path / "b.nc", variable="t2m", missing=WHOLE[9, 3, 3]
    )
    copy = load(tmp_path / "b.nc")
    xr.testing.assert_identical(copy.quality, source.quality)
    assert copy.attrs == {"title": "A field", "history": '{"by": null}', "final": 1}


def test_a_failure_leaves_the_outputs_as_they_were(tmp_path, monkeypatch):
    outputs = {"output": tmp_path / "a.zarr", "std": tmp_path / "std.nc"}
    bigrank.complete(field(), **outputs)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    real = cube.write

    def write(target, *others):
        if target.format == "netcdf":
            raise OSError(errno.ENOSPC, "No space left on device")
        real(target, *others)

    monkeypatch.setattr(cube, "write", write)
    with pytest.raises(BigrankError, match="not enough disk space"):
        bigrank.complete(field().assign_attrs(title="Another"), force=True, **outputs)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="csv cannot hold"):
        bigrank.complete(field(), output=tmp_path / "a.csv")
    with pytest.raises(InputError, match="not something that bigrank wrote"):
        bigrank.complete(field(), output=save(field(), tmp_path / "own.zarr"), force=True)


@pytest.mark.parametrize(("source", "output"), [("a.nc", "b.zarr"), ("a.zarr", "b.nc")])
def test_a_variable_in_a_group_stays_there(source, output, tmp_path):
    inner = field().drop_vars("time")
    groups = {"/": field()[["time"]], "/run/fields": inner, "/sensor": xr.Dataset({"gain": 2.0})}
    tree, source, output = xr.DataTree.from_dict(groups), tmp_path / source, tmp_path / output
    tree.to_netcdf(source) if source.suffix == ".nc" else tree.to_zarr(source, consolidated=False)
    std = output.with_stem("std")
    bigrank.complete(source, output=output, std=std, variable="run/fields/t2m")
    check(load(output, group="run/fields"), inner)
    assert load(output, group="sensor").gain == 2
    for found in (load(output), load(std, group="run/fields")):
        np.testing.assert_array_equal(found.time, field().time)
    xr.testing.assert_identical(
        bigrank.complete(source, variable="run/fields/t2m").time, field().time
    )


def test_cells_that_were_never_written_are_gaps(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, size in zip(("time", "y", "x"), SHAPE, strict=True):
            file.createDimension(dim, None if dim == "time" else size)
        variable = file.createVariable("t2m", "i2", ("time", "y", "x"))
        variable.scale_factor = 0.01
        variable[:] = np.ma.masked_array(WHOLE, ~SEEN)
    bigrank.complete(tmp_path / "a.nc", output=tmp_path / "b.nc")
    filled = load(tmp_path / "b.nc")
    np.testing.assert_array_equal(np.isnan(filled.t2m), LAND)
    assert (filled.t2m.encoding["dtype"], filled.encoding["unlimited_dims"]) == ("i2", {"time"})


def test_what_a_format_refuses_is_known_before_the_fit(tmp_path, arrangements):
    with pytest.raises(InputError, match="cannot write"):
        bigrank.complete(field().rename(area="a/b"), output=tmp_path / "a.nc")
    assert not arrangements


def test_several_files_are_joined_by_xarray(tmp_path):
    before = field()[["t2m"]]
    before.isel(time=slice(10)).to_netcdf(tmp_path / "a.nc")
    before.isel(time=slice(10, None)).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match="open_mfdataset"):
        bigrank.complete(tmp_path / "*.nc", output=tmp_path / "c.zarr")
    options = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    with xr.open_mfdataset(str(tmp_path / "*.nc"), **options) as joined:
        bigrank.complete(joined, output=tmp_path / "c.zarr")
    check(load(tmp_path / "c.zarr"), before)


def test_outputs_in_a_bucket(s3_url):  # noqa: F811
    bigrank.complete(field(), output=f"{s3_url}/a.zarr", std=f"{s3_url}/std.nc")
    check(load(f"{s3_url}/a.zarr"), field())
    assert fsspec.filesystem("s3").cat_file(f"{s3_url}/std.nc").startswith(b"\x89HDF")


def test_a_single_time_step_orders_nothing(arrangements):
    bigrank.complete(field().t2m[:1, 2:])
    assert arrangements[0][0] == (4, 7)


def test_workers_write_what_threads_do(tmp_path, small_tasks):
    path = save(field(), tmp_path / "a.nc", {"chunksizes": (2, 6, 7)})
    bigrank.complete(path, output=tmp_path / "threads.nc", row_dims="time,lat")
    with connect(workers=2) as client:
        outputs = {"output": tmp_path / "b.zarr", "std": tmp_path / "std.nc"}
        bigrank.complete(path, client=client, row_dims="time,lat", **outputs)
        lazy = bigrank.complete(field().chunk(time=10).persist(), client=client)
        check(lazy.compute(), field())
    xr.testing.assert_allclose(load(tmp_path / "b.zarr"), load(tmp_path / "threads.nc"), rtol=1e-5)
    np.testing.assert_array_equal(load(tmp_path / "std.nc").t2m > 0, GAPS)
    assert not [each for each in tmp_path.iterdir() if each.name.startswith(".")]
