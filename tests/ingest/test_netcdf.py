"""NetCDF files as the netCDF library writes and reads them, whole and damaged."""

import gzip
import http.server
import json
import sys
import threading
import zipfile
from functools import partial

import fsspec
import netCDF4
import numpy as np
import pytest
import xarray as xr
from s3_server import s3_url  # noqa: F401

from bigrank import InputError

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
VALUES = np.arange(1, 37).reshape(4, 3, 3)


def written(path, format="NETCDF4", dtype="f4", steps=None, attrs=(), timed=True, **settings):
    """A cube of which the second step is never written, and whose last bytes are its values."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.title = "odd"
        for dim, length in {"time": steps, "y": 3, "x": 3}.items():
            file.createDimension(dim, length)
        if timed:
            file.createVariable("time", "f8", ("time",)).units = "hours since 2020-01-01"
            file["time"][:] = range(4)
        variable = file.createVariable("v", dtype, ("time", "y", "x"), **settings)
        variable.set_auto_maskandscale(False)
        variable.setncatts(dict(attrs))
        for step in (0, 2, 3):
            variable[step] = VALUES[step]
    return path


def by_library(path):
    with netCDF4.Dataset(path) as file:
        cells = file["v"][:].reshape(4, 9)
    times = ["2020-01-01", *(f"2020-01-01 0{hour}:00:00" for hour in (1, 2, 3))]
    return [(times[i], j, pytest.approx(cells[i, j])) for i, j in np.argwhere(~cells.mask)]


@pytest.mark.parametrize("format", [*CLASSIC, "NETCDF4"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"dtype": "f8", "steps": 4},
        {"dtype": "i4"},
        {"dtype": "i2", "attrs": {"scale_factor": 0.1, "add_offset": 3.0}},
        {"dtype": "i2", "fill_value": 5, "attrs": {"missing_value": np.int16([7, 8])}},
        {"attrs": {"missing_value": np.float32(9)}},
    ],
)
def test_gaps_and_packing_are_read_as_the_library_reads_them(format, settings, tmp_path, entries):
    path = written(tmp_path / "named.csv", format, **settings)
    assert entries(path) == by_library(path)
    assert len(entries(path)) <= 27


def test_unwritten_floats_are_gaps_in_what_xarray_has_opened(tmp_path, entries):
    with xr.open_dataset(path := written(tmp_path / "a.nc")) as dataset:
        assert dataset.v.max() > 1e36
        assert entries(dataset) == by_library(path)


def test_a_marker_in_double_precision_marks_single_values(tmp_path, entries):
    with netCDF4.Dataset(path := written(tmp_path / "a.nc"), "a") as file:
        file["v"][0, 0, 0] = -999.9
        file["v"].setncattr("missing_value", -999.9)
    assert [entry[2] for entry in entries(path)[:2]] == [2, 3]


def test_names_in_characters_and_a_calendar(tmp_path, entries):
    times = xr.date_range("2001-02-29", periods=2, calendar="360_day", use_cftime=True)
    array = xr.DataArray(np.eye(2), {"site": ["Ålesund", "b"], "time": times}, name="v")
    array.to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    assert entries(tmp_path / "a.nc")[1] == ("Ålesund", "2001-02-30 00:00:00", 0)


@pytest.mark.parametrize("format", CLASSIC)
@pytest.mark.parametrize("settings", [{}, {"steps": 4}, {"dtype": "i2", "timed": False}])
def test_a_classic_file_that_lacks_any_data_is_refused(format, settings, tmp_path, entries):
    path = written(tmp_path / "a.nc", format, **settings)
    assert len(entries(path)) == 27
    whole = path.read_bytes()
    for length in [*range(4, len(whole), 7), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"a\.nc is truncated"):
            entries(path)


def test_damaged_files_of_version_4(tmp_path, entries):
    path = written(tmp_path / "a.nc", fletcher32=True)
    whole = path.read_bytes()
    for damaged in (whole[:8], whole[:-20]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"a\.nc .*truncated or damaged"):
            entries(path)
    path.write_bytes(whole.replace(VALUES[2].astype("f4").tobytes(), bytes(36)))
    with pytest.raises(InputError, match=r"cannot read .*a\.nc"):
        entries(path)


def test_plain_hdf5_is_refused(tmp_path, entries):
    with netCDF4.Dataset(path := tmp_path / "a.h5", "w") as file:
        # As the library shows a file that h5py wrote.
        dims = [file.createDimension(f"phony_dim_{n}", 2) for n in range(2)]
        file.createVariable("v", "f4", dims)[:] = 1
    with pytest.raises(InputError, match="HDF5 file with no named dimensions"):
        entries(path)


def test_groups_inherit_coordinates(tmp_path, entries):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        for dim, labels in {"y": [10], "x": [20, 30]}.items():
            file.createDimension(dim, len(labels))
            file.createVariable(dim, "i4", (dim,))[:] = labels
        file.createVariable("/product/day/v", "f4", ("y", "x"))[:] = [[1, 2]]
    assert entries(path, variable="/product/day/v") == [(10, 20, 1), (10, 30, 2)]
    for variable in (None, "v", "product/v"):
        with pytest.raises(InputError, match="as one of 'product/day/v'"):
            entries(path, variable=variable)
    with pytest.raises(InputError, match="has no group 'other'"):
        entries(path, variable="other/v")


def test_triples(tmp_path, entries):
    columns = {"rating": [4.5, 3], "user": [1, 2], "item": [7, 8]}
    xr.Dataset({key: ("n", each) for key, each in columns.items()}).to_netcdf(tmp_path / "a.nc")
    assert entries(tmp_path / "a.nc") == [(1, 7, 4.5), (2, 8, 3)]


def test_packed_and_remote_files(tmp_path, entries, s3_url):  # noqa: F811
    path = written(tmp_path / "a.nc")
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(path.read_bytes()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path, "data.nc")
    fsspec.filesystem("s3").put(str(path), f"{s3_url}/a.nc")
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server, open(path, "rb") as opened:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        urls = [f"{s3_url}/a.nc", f"http://127.0.0.1:{server.server_port}/a.nc"]
        try:
            for source in (tmp_path / "a.nc.gz", tmp_path / "a.zip", opened, *urls):
                assert entries(source) == by_library(path)
        finally:
            server.shutdown()


def test_the_file_is_closed_afterwards(tmp_path, store):
    path = written(tmp_path / "a.nc")
    with pytest.raises(InputError) as kept:
        store(path, row_dims="z")
    assert kept.traceback and store(path).entries == 27
    written(path)  # HDF5 refuses to replace a file that is open.


@pytest.mark.parametrize("module", ["xarray", "netCDF4"])
def test_without_the_extra(module, tmp_path, entries, monkeypatch):
    path = written(tmp_path / "a.nc")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match="needs the 'xarray' extra"):
        entries(path)


def test_the_command_line(tmp_path, cli):
    written(tmp_path / "a.nc")
    done = cli("ingest", "a.nc", "--variable", "v", "--row-dims", "x,y", "-o", "s.zarr", "--json")
    taken = ["the positions along 'x' x 'y'", "'time'", "'v'"]
    assert json.loads(done.stdout)["source"]["columns"] == taken
    assert "warning" not in done.stderr.lower()
