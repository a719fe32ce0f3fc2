"""Standard deviations, draws and whole numbers, as each kind of table shows them."""

import gzip
import json
import logging
import re

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from click.testing import CliRunner
from PIL import Image

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.cli import cli as commands
from bigrank.impute import writers

NUMBERS = ["age", "income", "height", "rate", "balance", "mass"]
READ = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": pd.read_excel}
WRITE = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}


def check_deviations(std, frame):
    assert list(std) == list(frame) and std["name"].tolist() == frame["name"].tolist()
    np.testing.assert_array_equal(std[NUMBERS] > 0, frame[NUMBERS].isna())
    assert (std[NUMBERS] >= 0).all(axis=None)


def check_draws(draws, frame):
    values, gaps = np.array([draw[NUMBERS] for draw in draws]), frame[NUMBERS].isna().to_numpy()
    np.testing.assert_allclose(values[-1][~gaps], frame[NUMBERS].to_numpy()[~gaps], rtol=1e-12)
    assert np.isfinite(values).all() and (np.ptp(values, axis=0)[gaps] > 0).mean() > 0.99


@pytest.fixture
def counts():
    """Two columns of whole numbers with gaps, and one of fractions."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    frame = pd.DataFrame({"a": 50 + 9 * x, "b": 90 - 7 * x + rng.normal(size=40)}).round()
    frame = frame.astype({"a": "Int16", "b": "Int64"}).assign(c=x.round(3))
    frame.loc[[3, 9], "a"] = frame.loc[[5], "b"] = frame.loc[[7], "c"] = None
    return frame


def test_what_python_returns(people):
    frame = people.frame
    filled, std = bigrank.complete(frame, return_std=True)
    people.check(filled)
    check_deviations(std, frame)
    draws, again = bigrank.complete(frame, draws=3, return_std=True)
    assert len(draws) == 3
    check_draws(draws, frame)
    pd.testing.assert_frame_equal(again, std)
    (only,) = bigrank.complete(pl.from_pandas(frame), draws=1)
    np.testing.assert_allclose(only[NUMBERS].to_numpy(), draws[0][NUMBERS].to_numpy())


@pytest.mark.parametrize(
    ("source", "target"), [*zip(READ, READ, strict=True), ("csv", "parquet"), ("parquet", "csv")]
)
def test_files_of_deviations_and_draws(tmp_path, people, source, target):
    frame = people.frame.replace("=1+1", "Bern")
    getattr(frame, WRITE[source])(path := tmp_path / f"in.{source}", index=False)
    output, std = tmp_path / f"out.{target}", tmp_path / f"std.{target}"
    done = bigrank.complete(path, output=output, std=std, draws=2)
    assert (done["filled"], done["std"]) == (people.gaps, str(std))
    assert done["draws"] == [str(tmp_path / f"out.draw{n}.{target}") for n in (1, 2)]
    people.check(READ[target](output))
    check_deviations(READ[target](std), frame)
    check_draws(list(map(READ[target], done["draws"])), frame)


@pytest.mark.parametrize(
    ("name", "last"),
    [("a.b.csv.gz", "a.b.draw10.csv.gz"), ("a.zarr/", "a.draw10.zarr"), ("a", "a.draw10")],
)
def test_the_names_of_draws(tmp_path, counts, name, last):
    done = bigrank.complete(counts, output=f"{tmp_path}/{name}", draws=10)
    assert done["draws"][::9] == [str(tmp_path / n) for n in (last.replace("10", "01"), last)]
    assert len(list(tmp_path.iterdir())) == 11
    if "zarr" in name:
        assert zarr.open(tmp_path / last)["values"].shape == counts.shape
    else:
        text = (tmp_path / last).read_bytes()
        assert (gzip.decompress(text) if "gz" in name else text).count(b"\n") == 41


@pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")
@pytest.mark.parametrize(("delimiter", "gap", "empty"), [(";", "-99", ""), (" ", "NA", "NaN")])
def test_no_value_stays_among_the_deviations_of_a_text(tmp_path, delimiter, gap, empty):
    rows = [[f"r{n}", f"{n}", f'"{2 * n + n % 2}"', gap] for n in range(1, 9)]
    rows[2][1] = gap
    lines = [["site", "a", "b", "none"], *rows, ["Total", "33", "76", gap]]
    text = "# remark\r\n" + "".join(delimiter.join(line) + "\r\n" for line in lines)
    (tmp_path / "in.txt").write_bytes(text.encode())
    outputs = {"output": tmp_path / "out.txt", "std": tmp_path / "std.txt", "draws": 1}
    bigrank.complete(tmp_path / "in.txt", missing=-99, **outputs)
    found = [line.split(delimiter) for line in (tmp_path / "std.txt").read_text().splitlines()[1:]]
    assert found[:2] == [lines[0], ["r1", "0.0", '"0.0"', empty]]
    assert float(found[3][1]) > 0 and found[-1] == ["Total", empty, empty, empty]
    before, after = map(re.escape, text.split(f"r3{delimiter}{gap}"))
    draw = (tmp_path / "out.draw1.txt").read_bytes().decode()
    assert re.fullmatch(rf"{before}r3{delimiter}[-.\d]+{after}", draw)


def test_a_formula_is_no_deviation(tmp_path, counts):
    counts.to_excel(tmp_path / "in.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "in.xlsx")
    book.active["B3"] = '=""'
    book.save(tmp_path / "in.xlsx")
    with pytest.warns(BigrankWarning):
        bigrank.complete(tmp_path / "in.xlsx", output=tmp_path / "o.xlsx", std=tmp_path / "s.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "s.xlsx").active
    assert (sheet["A3"].value, sheet["B3"].value) == (0, None) and sheet["A5"].value > 0


def test_deviations_are_floats(counts):
    table = pa.Table.from_pandas(counts.assign(d=range(0, 120, 3), c=counts["c"].astype("f4")))
    table = table.append_column("e", table["d"].cast(pa.decimal128(21, 2)))
    std = bigrank.complete(table, return_std=True, whole_numbers=True)[1]
    assert list(map(str, std.schema.types)) == ["double", "double", "float", "double", "double"]
    frame = table.to_pandas()
    std = bigrank.complete(frame, return_std=True)[1]
    assert list(map(str, std.dtypes)) == ["Float64", "Float64", "float32", "float64", "float64"]
    array = counts.to_numpy("f4", na_value=np.nan)
    std = bigrank.complete(array, return_std=True)[1]
    assert std.dtype == np.float32 and ((std > 0) == np.isnan(array)).all()


def test_whole_numbers(tmp_path, counts, caplog):
    with caplog.at_level(logging.INFO, "bigrank"):
        assert bigrank.complete(counts, whole_numbers=True).dtypes.equals(counts.dtypes)
        assert "--whole-numbers" not in caplog.text
        assert bigrank.complete(counts)["a"].dtype == "Float64"
    assert caplog.text.count("--whole-numbers") == 1
    counts.to_csv(source := tmp_path / "in.csv", index=False)
    done = bigrank.complete(source, output=tmp_path / "out.csv", whole_numbers=True, draws=1)
    for path in (tmp_path / "out.csv", tmp_path / "out.draw1.csv"):
        assert re.fullmatch(r"a,b,c\n(\d+,\d+,-?\d\.\d+\n){40}", path.read_text())
    assert "whole" not in done
    counts.to_parquet(tmp_path / "in.parquet")
    for path, first in ((source, "int64"), (tmp_path / "in.parquet", "int16")):
        bigrank.complete(path, output=tmp_path / "out.parquet", whole_numbers=True, force=True)
        table = pq.read_table(tmp_path / "out.parquet")
        assert list(map(str, table.schema.types)) == [first, "int64", "double"]
        assert table.drop_null().num_rows == 40


def test_a_whole_fill_stays_within_its_type():
    x = np.arange(30.0)
    table = pa.table(
        {"x": [*x + 0.5, 90.5], "y": pa.array([*(4 * x).astype(int), None], pa.int8())}
    )
    assert bigrank.complete(table, whole_numbers=True)["y"][-1].as_py() == 127


def test_a_mean_below_whole_numbers_is_kept(tmp_path):
    rows = "".join(f"r{n},{n if n != 4 else ''},{2 * n + n % 2},{3 * n}\n" for n in range(1, 9))
    (tmp_path / "in.csv").write_text(f"site,a,b,c\n{rows}Mean,4.57,9.5,13.5\n")
    with pytest.warns(BigrankWarning, match="'Mean' is left out"):
        filled = bigrank.complete(tmp_path / "in.csv", whole_numbers=True)["a"].to_pylist()
    assert (filled[3], filled[-1]) == (4, 4.57)


def test_a_small_fill_in_a_wide_column_keeps_its_digits(tmp_path):
    sizes = np.geomspace(30.5, 5e8, 25)[:, None] * [1, 1.1, 1.2]
    frame = pd.DataFrame(sizes * np.random.default_rng(0).normal(1, 0.01, (25, 3)), None, [*"abc"])
    frame["d"] = 2.5e-9
    frame.loc[1, ["b", "d"]] = np.nan
    frame.to_csv(source := tmp_path / "in.csv", index=False)
    bigrank.complete(source, output=tmp_path / "out.csv")
    exact = bigrank.complete(source)["b"][1].as_py()
    written = pd.read_csv(tmp_path / "out.csv").loc[1, ["b", "d"]]
    np.testing.assert_allclose(written, [exact, 2.5e-9], rtol=5e-6)


def test_transformed_columns_are_named(tmp_path, monkeypatch, counts, caplog):
    monkeypatch.chdir(tmp_path)
    counts[["a", "b"]].assign(site="x")[["site", "a", "b"]].to_csv("in.csv", index=False)
    command = "complete in.csv -o out.csv --transform log --std sd.csv --draws 2 --force"
    with caplog.at_level(logging.INFO, "bigrank"):
        summary = CliRunner().invoke(commands, command).stdout
        assert "logarithms" not in caplog.text
        bigrank.complete("in.csv", transform="sqrt")
    assert "Fitted as square roots: a, b" in caplog.text
    assert "Fitted as logarithms: a, b\n" in summary and "out.draw1.csv to out.draw2.csv" in summary
    done = json.loads(CliRunner().invoke(commands, f"{command} --json").stdout)
    assert (done["transforms"], done["std"]) == ({"log": ["a", "b"]}, "sd.csv")
    assert done["draws"] == ["out.draw1.csv", "out.draw2.csv"]


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"std": "s.csv"}, "return_std=True"),
        ({"std": True}, "std is a path"),
        ({"output": "o.csv", "return_std": True}, "name a file for it with std"),
        ({"output": "-", "draws": 2}, "beside the output"),
        ({"output": "-", "std": "-"}, "only one output"),
        ({"output": "o.nc"}, "NetCDF is for a source with named dimensions"),
        ({"draws": 0}, "at least 1"),
        ({"output": "o.csv", "std": "./o.csv"}, "overlap"),
        ({"output": "o.csv", "std": "o.draw2.csv", "draws": 2}, "overlap"),
        ({"output": "o.zarr", "std": "o.zarr/s.csv"}, "overlap"),
        ({"output": "o.csv", "std": "in.draw1.csv", "force": True}, "overwrite"),
        ({"output": "in.csv", "draws": 1, "force": True}, "overwrite"),
        ({"output": "o.csv", "std": "s.json"}, "cannot write s.json"),
        ({"output": "o.zarr", "std": "old.csv"}, "already exists"),
    ],
)
def test_outputs_that_make_no_sense(tmp_path, monkeypatch, options, problem):
    monkeypatch.chdir(tmp_path)
    for name in ("in.draw1.csv", "old.csv"):
        (tmp_path / name).write_text("never read")
    with pytest.raises(InputError, match=problem):
        bigrank.complete("in.draw1.csv", **options)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.draw1.csv", "old.csv"]


def test_deviations_do_not_replace_a_folder_that_is_read(tmp_path, counts):
    bigrank.complete(counts, output=(source := tmp_path / "in.zarr"))
    with pytest.raises(InputError, match="overwrite the source"):
        bigrank.complete(source, output=tmp_path / "out.zarr", std=source, force=True)


def test_more_draws_than_the_soft_limit_of_open_files(tmp_path, counts):
    resource = pytest.importorskip("resource")
    limits, used = resource.getrlimit(resource.RLIMIT_NOFILE), psutil.Process().num_fds()
    if used > 200:
        pytest.skip("earlier tests hold many files open")
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        bigrank.complete(counts, output=tmp_path / "out.npy", draws=60)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert len(list(tmp_path.iterdir())) == 61


def test_a_failed_run_leaves_no_output(tmp_path, monkeypatch, counts):
    monkeypatch.setattr(writers, "_WORKSHEET", (5, 5))
    with pytest.raises(InputError, match="too large for a worksheet"):
        bigrank.complete(counts, output=tmp_path / "out.xlsx", std=tmp_path / "std.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "option",
    [{"ordered": "rows"}, {"transform": "log"}, {"whole_numbers": True}, {"return_std": True}],
)
def test_an_image_refuses_options_by_name(option):
    with pytest.raises(InputError, match=f"^{next(iter(option))} does not apply to an image"):
        bigrank.complete(Image.new("L", (9, 9)), mask=np.eye(9), **option)
