import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import zarr
from PIL import Image

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.ingest import ingest


def test_a_data_frame_comes_back_alike(people):
    frame = people.frame.set_index("name").astype({"town": "category"})
    frame = frame.assign(when=pd.Timestamp("2020-01-01"), mixed=[1, "a"] * 100, flag=True)
    before = frame.copy()
    filled = bigrank.complete(frame)
    people.check(filled)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame.where(frame.notna()))
    assert bigrank.complete(frame, keep="age")["age"].equals(frame["age"])


def test_repeated_names_and_an_index_of_two_levels(low_rank):
    whole, gapped = low_rank(60, 8, 0.1)
    index = pd.MultiIndex.from_product([range(20), [*"xyz"]])
    filled = bigrank.complete(pd.DataFrame(gapped, index, [*"aabbccdd"]))
    pd.testing.assert_frame_equal(filled, pd.DataFrame(whole, index, [*"aabbccdd"]), atol=0.2)


def test_arrow_and_polars(people):
    table = pa.Table.from_pandas(people.frame)
    filled = bigrank.complete(table)
    assert filled.schema == table.schema
    people.check(filled.to_pandas())
    people.check(bigrank.complete(pl.from_arrow(table)).to_dict(as_series=False))


@pytest.mark.parametrize(("m", "n", "method"), [(150, 20, "ppca"), (80, 120, "bayes")])
def test_columns_in_any_units(tmp_path, low_rank, m, n, method):
    whole, gapped = low_rank(m, n)
    units, shifts = 10.0 ** (np.arange(n) % 9 - 4), 20 * (np.arange(n) % 3 - 1)
    np.save(tmp_path / "in.npy", given := ((gapped + shifts) * units).astype(np.float32))
    assert bigrank.complete(tmp_path / "in.npy", output=tmp_path / "out.npy")["method"] == method
    filled, seen = np.load(tmp_path / "out.npy"), ~np.isnan(given)
    assert filled.dtype == np.float32 and (filled[seen] == given[seen]).all()
    assert np.sqrt(np.mean((filled / units - shifts - whole)[~seen] ** 2)) < 0.03
    np.testing.assert_array_equal(bigrank.complete(given), filled)


def test_fills_respect_a_scale_but_not_a_chance_extreme():
    x = np.random.default_rng(0).normal(size=200)
    table = np.column_stack([x, np.clip(3 + 2 * x, 1, 5), np.exp(x), -x, np.full(200, 0.3)])
    table[0] = [-9, *[np.nan] * 4]
    assert bigrank.complete(table)[0] == pytest.approx([-9, 1, np.exp(-9), 9, 0.3], rel=1e-3)
    filled = bigrank.complete(table, transform="none")
    assert filled[0] == pytest.approx([-9, 1, table[1:, 2].min() / 2, 9, 0.3], rel=1e-3)


def test_degenerate_tables():
    nan = np.nan
    np.testing.assert_allclose(bigrank.complete(np.array([[1], [nan], [3]])), [[1], [2], [3]])
    np.testing.assert_allclose(bigrank.complete(np.array([[0, nan], [nan, 0]])), np.zeros((2, 2)))
    np.testing.assert_allclose(
        bigrank.complete(np.array([[1, 9], [9, 2]]), missing=9), [[1, 2]] * 2
    )
    with pytest.warns(BigrankWarning, match="no gaps"):
        np.testing.assert_array_equal(bigrank.complete(np.eye(3)), np.eye(3))
    for table in (np.full((3, 3), nan), np.ones(3), [[1j, nan], [1, 1]], [[np.inf, nan, 1]]):
        with pytest.raises(InputError):
            bigrank.complete(np.array(table))


def test_a_store_goes_to_zarr_in_blocks(tmp_path, low_rank):
    whole, gapped = low_rank(3000, 1000, 0.97)
    store = ingest(gapped, tmp_path / "in.zarr", shard_size=20_000)
    bigrank.complete(low_rank(20, 70)[1], 3)  # Compiles the kernels outside the measurement.
    tracemalloc.start()
    bigrank.complete(store.path, 3, output=tmp_path / "out.zarr", memory="20MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    filled, seen = zarr.open(tmp_path / "out.zarr")[:], ~np.isnan(gapped)
    assert peak < 20e6 < filled.nbytes
    assert (filled[seen] == whole[seen]).all() and np.sqrt(np.mean((filled - whole) ** 2)) < 0.1


def test_zarr_replaces_only_its_own_kind_and_reads_back(tmp_path, low_rank):
    _, gapped = low_rank(30, 8)
    bigrank.ingest(gapped, tmp_path / "in.zarr")
    with pytest.raises(InputError, match="is a store"):
        bigrank.complete(tmp_path / "in.zarr", output=tmp_path / "in.zarr", force=True)
    bigrank.complete(gapped, output=tmp_path / "out.zarr")
    with pytest.raises(InputError, match="already exists"):
        bigrank.complete(gapped, output=tmp_path / "out.zarr")
    bigrank.complete(gapped[:20], output=tmp_path / "out.zarr", force=True)
    assert bigrank.ingest(tmp_path / "out.zarr", tmp_path / "again.zarr").entries == 160


def test_a_frame_has_no_variables(people):
    with pytest.raises(InputError, match=r"--variable .* is for NetCDF"):
        bigrank.complete(people.frame, variable="age")


def test_triples_keep_their_ids():
    triples = pd.DataFrame({"user": [*"aabbc"], "item": [*"xyxyx"], "rating": [1, 2, 1, 2, 1]})
    filled = bigrank.complete(triples, layout="triples")
    assert filled.to_pydict() == {"row": [*"abc"], "x": [1] * 3, "y": [2] * 3}


def test_a_photograph_with_a_mask(tmp_path, real_data):
    image = np.array(Image.open(real_data / "camera.png").resize((128, 128)))
    gaps = np.random.default_rng(0).random(image.shape) < 0.3
    gaps[40] = gaps[:, 0] = gaps[5:25, 95:115] = True
    Image.fromarray(np.where(gaps, 0, image)).save(tmp_path / "in.png")
    Image.fromarray(gaps).save(tmp_path / "mask.png")
    bigrank.complete(tmp_path / "in.png", mask=tmp_path / "mask.png", output=tmp_path / "out.png")
    errors = np.array(Image.open(tmp_path / "out.png")) - image.astype(float)
    assert not errors[~gaps].any()
    for lost in (errors[gaps], errors[40], errors[:, 0]):
        assert np.sqrt(np.mean(lost**2)) < image.std() / 4


def test_an_image_at_a_given_rank():
    ramp = np.outer(np.arange(30), np.arange(40)).astype(np.uint16)
    gaps = np.random.default_rng(0).random(ramp.shape) < 0.3
    gaps[7] = gaps[:, 9] = True
    filled = bigrank.complete(Image.fromarray(ramp * ~gaps), 3, mask=gaps)
    np.testing.assert_allclose(np.array(filled, float), ramp, atol=1)


def test_transparent_pixels_are_gaps(tmp_path):
    rng = np.random.default_rng(0)
    colours = (255 * rng.random((40, 1, 1)) * rng.random((1, 30, 3))).round().astype(np.uint8)
    seen = rng.random((40, 30, 1)) > 0.3
    image = Image.fromarray(np.dstack([colours * seen, 255 * seen]).astype(np.uint8))
    filled = np.array(bigrank.complete(image)).astype(int)
    assert (filled[..., 3] == 255).all() and np.abs(filled[..., :3] - colours).mean() < 0.5
    for options, problem in [
        ({"mask": np.ones((3, 3))}, "3 x 3 pixels"),
        ({"mask": np.ones((40, 30))}, "every pixel"),
        ({"output": tmp_path / "out.jpg"}, "png"),
    ]:
        with pytest.raises(InputError, match=problem):
            bigrank.complete(image, **options)


@pytest.mark.parametrize("method", ["ppca", "bayes"])
def test_a_marker_among_the_values_is_named(people, method):
    frame = people.frame.copy()
    frame.loc[170, "height"] = -999.0
    with pytest.warns(bigrank.BigrankWarning) as told:
        bigrank.complete(frame, method=method)
    (message,) = [str(each.message) for each in told if "outliers" in str(each.message)]
    assert "-999 at row 'p170', column 'height'" in message and "missing=[-999]" in message
    if method == "ppca":
        with warnings.catch_warnings(action="error", category=bigrank.BigrankWarning):
            assert 1.4 < bigrank.complete(frame, missing=-999).loc[170, "height"] < 2


def test_blocks_that_share_no_column(low_rank):
    table = low_rank(60, 8, hidden=0)[0]
    table[:30, 4:] = table[30:, :4] = np.nan
    with pytest.warns(bigrank.BigrankWarning, match="2 disconnected blocks"):
        bigrank.complete(table)
