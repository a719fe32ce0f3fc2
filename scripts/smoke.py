"""A short use of each dependency and each extra, in which any warning that users see is an error.

scripts/floors.sh runs it on the lowest versions that pyproject.toml allows.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import bigrank

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(60, 2)) @ RNG.normal(size=(2, 40))
GAPS = np.where(RNG.random(TRUTH.shape) < 0.6, TRUTH + RNG.normal(0, 0.05, TRUTH.shape), np.nan)


def run(line: str) -> str:
    command = [sys.executable, "-m", "bigrank", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert not done.returncode and "warning" not in done.stderr.lower(), done.stderr
    return done.stdout


def assert_near_truth(filled: object) -> None:
    error = np.sqrt(np.mean((np.asarray(filled, float) - TRUTH) ** 2))
    assert error < 0.1, error


def commands() -> None:
    lines = (f"u{i},i{j},{GAPS[i, j]}\n" for i, j in np.argwhere(~np.isnan(GAPS)))
    Path("r.csv").write_text("".join(["user,item,rating\n", *lines]))
    assert json.loads(run("fit r.csv --rank 2 -o m --json"))["train_rmse"] < 0.1
    run("predict m r.csv -o p.parquet")
    run("report m -o report.html")
    model = bigrank.load("m")
    assert model.evaluate("p.parquet")["rmse"] < 1e-5
    assert len(model.recommend(top=2)) == 120


def workers() -> None:
    from bigrank.synth import synth

    # A store of one shard would be fitted without them.
    store = synth("s.zarr", 300, 80, 9000, 2, noise=0.1, shard_size=2000)
    expected = bigrank.fit(store, 2)
    with warnings.catch_warnings(action="ignore", category=bigrank.BigrankWarning):
        bigrank.fit(store, 2, max_iter=1, output="w")
    run("fit s.zarr --rank 2 -o w --workers 2 --resume")
    np.testing.assert_allclose(bigrank.load("w").to_dense(), expected.to_dense(), atol=1e-3)


def sharded_zarr() -> None:
    import zarr

    layout = {"shape": GAPS.shape, "chunks": (10, 10), "shards": (30, 40)}
    zarr.create_array("a.zarr", dtype=float, **layout)[:] = GAPS
    bigrank.complete("a.zarr", 2, output="filled.zarr")
    assert_near_truth(zarr.open_array("filled.zarr")[:])


def labelled_arrays() -> None:
    import xarray

    array = xarray.DataArray(GAPS, {"y": 10 * np.arange(60), "x": np.arange(40)}, name="v")
    assert_near_truth(bigrank.complete(array, 2))
    packed = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -9999}
    array.to_dataset().to_zarr("x.zarr", encoding={"v": packed}, consolidated=False)
    assert_near_truth(bigrank.fit("x.zarr", 2).to_dense())

    cube = xarray.DataArray(GAPS.reshape(60, 5, 8), dims=["time", "y", "x"], name="v")
    cube.to_netcdf("c.nc", encoding={"v": packed})
    run("complete c.nc --ordered time -o filled.nc --std std.zarr")
    assert_near_truth(xarray.load_dataarray("filled.nc").values.reshape(60, 40))


def extras() -> None:
    import fsspec
    import openpyxl
    from PIL import Image

    from bigrank.sklearn import LowRankImputer

    assert_near_truth(LowRankImputer(rank=2).fit_transform(GAPS))

    book = openpyxl.Workbook()
    for line in [("user", "item", "rating"), ("a", "x", 1), ("a", "y", 2), ("b", "x", 3)]:
        book.active.append(line)
    book.save("r.xlsx")
    assert bigrank.ingest("r.xlsx", "e.zarr").entries == 3

    Image.fromarray((128 + 12 * TRUTH).astype(np.uint8)).save("i.png")
    bigrank.complete("i.png", 2, mask=np.isnan(GAPS), output="filled.png")

    small = np.outer([1.0, 2, 3, 4], [1.0, 2, 3, 4])
    small[0, 1] = np.nan
    assert abs(bigrank.fit(small, method="sdp", exact=True).to_dense()[0, 1] - 2) < 0.01
    assert fsspec.get_filesystem_class("s3").protocol


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    # NumPy hides this one from users. Importing netCDF4 gives it.
    warnings.filterwarnings("ignore", "numpy.ndarray size changed")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for check in (commands, workers, sharded_zarr, labelled_arrays, extras):
            check()
            print(f"{check.__name__}: passed", flush=True)
