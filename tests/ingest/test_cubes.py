"""Variables of any number of dimensions as matrices, against xarray's own `stack`."""

import itertools
import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.ingest import ReadOptions, coordinates, dense, dense_pieces, describe, ingest
from bigrank.ingest.labelled import labelled_matrix, variables_of
from bigrank.ingest.sources import positional_store
from bigrank.ingest.stored import store_entries
from bigrank.ingest.tiles import tiles

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

RANDOM = np.random.default_rng(0)
SHAPE = (5, 12, 7)
CUBE = xr.DataArray(
    np.where(RANDOM.random(SHAPE) < 0.3, np.nan, RANDOM.normal(size=SHAPE)),
    {
        "lat": np.float32([50.5, 50.1, 50, 49, 48]),
        "time": pd.date_range("2020-01-01", periods=12),
        "lon": np.arange(7) - 2,
    },
    ("lat", "time", "lon"),
    "sst",
)
CUBE[0, :, 0] = CUBE[:, 3] = np.nan


def matrix_of(store):
    matrix = np.full(store.shape, np.nan)
    for rows, cols, values in store_entries(store):
        matrix[rows, cols] = values
    return matrix


def check(store, rows=("time",), cube=CUBE):
    """The store has the cells of the stacked cube, and its labels find their positions."""
    sides = {"r": list(rows), "c": [dim for dim in cube.dims if dim not in rows]}
    stacked = cube.stack({name: dims for name, dims in sides.items() if len(dims) > 1})
    dims = [name if len(dims) > 1 else dims[0] for name, dims in sides.items()]
    np.testing.assert_array_equal(matrix_of(store), stacked.transpose(*dims))
    assert store.entries == cube.count()
    for ids, dim in zip((store.row_ids, store.col_ids), dims, strict=True):
        assert ids.lookup(stacked[dim].values).tolist() == list(range(len(ids)))


def saved(kind, folder, cube=CUBE):
    """The cube as a source of some kind, with chunks that divide no dimension."""
    path, chunks = folder / kind, (2, 5, 3)
    if kind == "dask":
        return cube.chunk(dict(zip(cube.dims, chunks, strict=True)))
    if kind.startswith("zarr"):
        layout = {"sst": {"chunks": chunks}}
        cube.to_dataset().to_zarr(
            path, zarr_format=int(kind[-1]), encoding=layout, consolidated=False
        )
    elif kind == "chunked":
        cube.to_netcdf(path, encoding={"sst": {"chunksizes": chunks, "zlib": True}})
    else:
        cube.to_netcdf(path, format=kind, engine="netcdf4")
    return path


KINDS = ["dask", "zarr2", "zarr3", "chunked", "NETCDF4", "NETCDF3_64BIT"]


@pytest.fixture
def small_tiles(monkeypatch):
    """The cube then takes many tasks, each of several reads and batches."""
    monkeypatch.setattr(dense_pieces, "LEAST_CELLS", 70)
    monkeypatch.setattr(dense, "_READ", 30)
    monkeypatch.setattr(dense, "BATCH", 11)
    monkeypatch.setattr(coordinates, "BATCH", 8)


@given(st.data())
def test_tiles_cover_an_array_once_and_cut_no_chunk(data):
    shape = data.draw(st.lists(st.integers(0, 9), min_size=1, max_size=4))
    chunks = tuple(data.draw(st.integers(1, 11)) for _ in shape)
    cells = data.draw(st.integers(1, 400))
    uneven = tuple((n // 4, 0, n - n // 4 - n // 2, n // 2) for n in shape)
    for layout in (None, chunks, uneven):
        lengths = da.core.normalize_chunks(layout or 1, shape)
        seen = np.zeros(shape, int)
        for tile in tiles(shape, layout, cells):
            seen[tile] += 1
            assert 0 < seen[tile].size <= max(cells, np.prod([max(n) for n in lengths]))
            assert all(s.stop in np.cumsum(n) for s, n in zip(tile, lengths, strict=True))
            assert layout or seen[tile].flags.c_contiguous
        assert (seen == 1).all()


def test_tiles_are_as_large_as_they_may_be():
    assert next(tiles((99, 10, 10), None, 450)) == (slice(0, 4), slice(0, 10), slice(0, 10))
    assert next(tiles((99, 10, 10), (20, 2, 3), 450)) == (slice(0, 20), slice(0, 2), slice(0, 10))


@pytest.mark.parametrize(
    "rows", [dims for n in (1, 2) for dims in itertools.permutations(CUBE.dims, n)]
)
def test_any_dimensions_make_the_rows(rows, store, small_tiles):
    check(store(CUBE, row_dims=rows), rows)
    check(
        store(CUBE.to_dataset().assign(other=-CUBE), row_dims=", ".join(rows), variable="sst"), rows
    )


@pytest.mark.parametrize("kind", KINDS)
def test_tasks_write_the_store_of_one_stream(kind, tmp_path, store, small_tiles):
    source = saved(kind, tmp_path)
    for rows in (["time"], ["lon", "lat"]):
        check(made := store(source, row_dims=rows), rows)
        assert made.fingerprint == store(CUBE, row_dims=rows).fingerprint
        assert made.source["entries"] == made.entries


def test_a_stream_of_entries_has_the_same_ids(entries, small_tiles):
    series = CUBE.stack(cell=["lat", "lon"]).to_pandas().T.stack().dropna()
    expected = [(f"{at[2]:%F}", str(at[:2]), value) for at, value in series.items()]
    assert sorted(entries(CUBE)) == sorted(expected)
    assert sorted(entries(CUBE.stack(cell=["lat", "lon"]))) == sorted(expected)


def test_workers_read_the_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr(dense_pieces, "LEAST_CELLS", 70)
    sources = [saved(kind, tmp_path) for kind in KINDS]
    packed = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}
    CUBE.to_netcdf(tmp_path / "packed", group="a/b", encoding={"sst": packed})
    expected = ingest(CUBE, tmp_path / "expected").fingerprint
    layout = {"n_workers": 1, "threads_per_worker": 3, "dashboard_address": None}
    with LocalCluster(**layout) as cluster, Client(cluster, set_as_default=False) as client:
        monkeypatch.chdir(tmp_path)
        with monkeypatch.context() as patch:
            patch.setattr(dense.Flattening, "entries", lambda *_: pytest.fail("the driver read"))
            for source in [*sources, "zarr3", "NETCDF4"]:
                made = ingest(source, tmp_path / "store", client=client, force=True)
                assert made.fingerprint == expected
            options = ReadOptions(variable="a/b/sst")
            made = ingest("packed", tmp_path / "unpacked", options, client=client)
        check(made, cube=xr.load_dataarray("packed", group="a/b"))
        # There this relative path names nothing, and so would read as gaps.
        with pytest.warns(BigrankWarning, match="writes the store alone"):
            check(ingest(zarr.open_group("zarr3", mode="r"), tmp_path / "alone", client=client))


@pytest.mark.parametrize("kind", ["dask", "chunked"])
def test_what_tasks_meet_is_told(kind, tmp_path, store, small_tiles):
    cube = CUBE.copy()
    cube[1, 2, 3] = cube[4, 11, 6] = np.inf
    source = saved(kind, tmp_path, cube)
    with pytest.raises(InputError, match="row 2, column 10 is infinite"):
        store(source)
    assert store(source, skip_bad_lines=True).source["bad_lines"] == 2


def test_a_chunk_beyond_the_budget_is_told(tmp_path):
    lazy = da.from_delayed(dask.delayed(pytest.fail)(), (200, 500, 500), float)
    with pytest.raises(BigrankWarning, match="chunks of 400 MB, and each is read whole"):
        ingest(xr.DataArray(lazy, dims=CUBE.dims), tmp_path / "store", memory="1GB")


@pytest.mark.parametrize(
    ("name", "labels", "attrs", "rows"),
    [
        ("k", CUBE.time.values, {}, "k"),
        ("k", xr.date_range("2000", periods=12, calendar="360_day", use_cftime=True), {}, "k"),
        ("k", pd.to_timedelta(range(12), "h"), {}, "k"),
        ("k", np.arange(12), {"units": "days since 1900-01-01"}, "k"),
        ("k", np.arange(12), {"units": "days since 1200-01-01"}, "k"),
        ("k", np.arange(12), {"units": "months since 1960-01-01"}, "k"),
        ("k", np.arange(12), {"axis": "T"}, "k"),
        ("valid_time", np.arange(12), {}, "valid_time"),
        ("Date", np.arange(12), {}, "Date"),
        ("sentiment", np.arange(12), {}, "lat"),
    ],
)
@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
def test_time_makes_the_rows(name, labels, attrs, rows, store):
    cube = CUBE.rename(time=name).assign_coords({name: (name, labels, attrs)})
    made = store(cube)
    assert made.source["columns"][0] == repr(rows)
    assert made.shape[0] == cube.sizes[rows]


def test_dimensions_of_length_one_do_no_harm(store):
    deep = CUBE.expand_dims(depth=[0.5]).expand_dims(run=pd.to_datetime(["2020"]))
    assert store(deep).fingerprint == store(CUBE).fingerprint
    assert store(deep.isel(time=[0])).fingerprint == store(CUBE.isel(time=0)).fingerprint
    check(store(deep, row_dims="lat,lon"), ["lat", "lon"])
    assert store(deep, row_dims="depth,lon").row_ids[0] == "(0.5, -2)"


def test_sides_without_coordinates_keep_positions(store):
    made = store(CUBE.drop_vars(["lat", "lon"]))
    assert (made.row_ids.kind, made.col_ids.kind) == ("text", "positions")
    assert "columns from the positions along 'lat' x 'lon'" in describe(made)[0]
    np.testing.assert_array_equal(matrix_of(made), matrix_of(store(CUBE)))
    assert store(CUBE.drop_vars("lat")).col_ids[8] == "(1, -1)"


def test_a_positional_store_merges_nothing():
    twice = CUBE.assign_coords(lon=[1, 1, 2, 2, 3, 3, 3])
    matrix = labelled_matrix(variables_of(twice, "it"), "it", ReadOptions(row_dims="lon,lat"))
    made = positional_store(matrix, {"row_dims": "time"}, None)
    assert made.row_ids.kind == made.col_ids.kind == "positions"
    np.testing.assert_array_equal(matrix_of(made), CUBE.values.transpose(2, 0, 1).reshape(35, 12))


def test_a_model_predicts_by_coordinates():
    model, stacked = bigrank.fit(CUBE, rank=1), CUBE.stack(cell=["lat", "lon"])
    np.testing.assert_allclose(model.predict(CUBE.time[5], stacked.cell), model.to_dense()[5])
    assert model.predict("2020-01-06", "(50.5, -1)") == pytest.approx(model.to_dense()[5, 1])
    assert model.evaluate(CUBE)["unknown_cols"] == 0


def test_a_file_for_each_step(tmp_path, store):
    (folder := tmp_path / "days").mkdir()
    for day in range(12):
        CUBE.isel(time=[day]).to_netcdf(folder / f"day-{day}.nc")
    check(store(folder))
    check(store(folder, row_dims="lat,lon"), ["lat", "lon"])
    CUBE.transpose().to_netcdf(folder / "day-12.nc")
    with pytest.raises(InputError, match=r"day-12.nc has 'time' by 'lon' x 'lat', but .*day-0"):
        store(folder)


def test_appending_a_step(store):
    earlier, last = store(CUBE.isel(time=slice(11))), CUBE.isel(time=[11])
    with pytest.raises(InputError, match="as 'lat' by 'lon'; give --row-dims"):
        bigrank.append(earlier, last)
    check(bigrank.append(earlier, last, row_dims="time"))


def test_a_group_of_a_zarr(tmp_path, store):
    tree = {"/": CUBE.coords.to_dataset(), "/a/b": CUBE.to_dataset().assign(other=-CUBE)}
    xr.DataTree.from_dict(tree).to_zarr(tmp_path / "z", consolidated=False)
    check(store(tmp_path / "z", variable="a/b/sst"))
    with pytest.raises(InputError, match="has no group 'a/c'"):
        store(tmp_path / "z", variable="a/c/sst")


def test_one_of_a_plain_zarrs_arrays(tmp_path, entries):
    group = zarr.open_group(tmp_path, mode="w")
    for number, name in enumerate("ab", 1):
        group.create_array(name, data=np.full((1, 1), number))
    assert entries(tmp_path, variable="b") == [(0, 0, 2)]
    with pytest.raises(InputError, match="has no named dimensions"):
        entries(tmp_path, variable="b", row_dims="time")


def test_skipped_columns_are_not_parsed(entries):
    assert entries(np.array([["a", 1.5]], object), skip_columns=1) == [(0, 0, 1.5)]
    turned = entries(CUBE[1].T, row_dims="time", skip_columns=2)
    assert sorted(turned) == sorted(entries(CUBE[1, :, 2:]))


with warnings.catch_warnings(action="ignore"):
    SQUARE = xr.DataArray(np.ones((2, 2, 3)), dims=("x", "x", "y"))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (CUBE, {"row_dims": "depth"}, "names 'depth', but .* are 'lat', 'time', 'lon'"),
        (CUBE, {"row_dims": "lat,lat"}, "names 'lat' twice"),
        (CUBE, {"row_dims": CUBE.dims}, "names every dimension"),
        (CUBE, {"row_dims": ","}, "must name one dimension"),
        (CUBE, {"row_dims": {"lat", "lon"}}, "in order"),
        (CUBE, {"variable": "t2m"}, "no variable 't2m'; it has 'sst'"),
        (CUBE, {"variable": ["sst"]}, "the name of one variable"),
        (CUBE, {"layout": "triples"}, "no columns to choose"),
        (CUBE, {"skip_columns": 1}, "to be one dimension"),
        (CUBE.to_dataset(), {"variable": "lat"}, r"has shape \(5,\)"),
        (xr.Dataset({"a": CUBE, "b": CUBE}), {}, "'a', 'b'; choose one with --variable"),
        (CUBE.assign_coords(lat=[1, 2, np.nan, 4, 5]), {}, "'lat' has no value at position 2"),
        (CUBE[:0], {}, "no entries"),
        (SQUARE, {}, "a name of its own"),
        (CUBE.values, {}, r"name its dimensions, as in xarray.DataArray"),
        (CUBE.values[0], {"row_dims": "time"}, "has no named dimensions"),
        (([1], [2], [3.0]), {"variable": "sst"}, "has no variables"),
    ],
)
def test_refusals(source, options, message, store):
    with pytest.raises(InputError, match=message):
        store(source, **options)
