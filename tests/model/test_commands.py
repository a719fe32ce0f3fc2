import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from handmade import dense, on_store, random_model, random_posterior, ratings, run

from bigrank.cli.tables import table_output
from bigrank.serve import load
from bigrank.store import Ids

AWKWARD = ["=1+1", "@x", "-7a", "'=q", 'say "hi", ok', "two\nlines", "007", "NA", "é"]


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = on_store("s.zarr", ratings(30, 20)[1], posterior=random_posterior(30, 20, 3))
    model.save("m.zarr")
    (tmp_path / "pairs.csv").write_text("user,item,rating\n3,4,1\n0,1,2\n3,4,3\n99,1,4\n")
    return model


def frame(result):
    return pd.read_csv(io.StringIO(result.stdout))


def test_info(model):
    for path in ("s.zarr", "m.zarr"):
        info = json.loads(run("info", path, "--json").stdout)
        for key in ("rows", "cols", "entries", "min", "max", "mean"):
            assert info[key] == model.data[key]
        assert "30 rows x 20 columns" in run("info", path).stdout
    assert "does not exist" in run("info", "nothing", code=2).stderr


def test_evaluate(model):
    result = json.loads(run("evaluate", "m.zarr", "pairs.csv", "--json").stdout)
    assert result == model.evaluate(([3, 0, 3, 99], [4, 1, 4, 1], [1, 2, 3, 4]))
    assert f"RMSE  {result['rmse']:.5g}" in run("evaluate", "m.zarr", "pairs.csv").stdout


@pytest.mark.parametrize("name", [None, "p.csv", "p.TSV", "p.csv.gz", "p.parquet"])
def test_predict_keeps_every_line_in_order(model, name):
    result = run("predict", "m.zarr", "pairs.csv", "--std", *(["-o", name] if name else []))
    if name is None:
        found = frame(result)
    elif name.endswith("parquet"):
        found = pd.read_parquet(name)
    else:
        found = pd.read_csv(name, sep="\t" if name.endswith("TSV") else ",")
    rows, cols = [3, 0, 3, 99], [4, 1, 4, 1]
    assert list(found) == ["row", "col", "prediction", "std"]
    np.testing.assert_allclose(found.T, [rows, cols, *model.predict(rows, cols, return_std=True)])


def test_predict_complex_values():
    model = random_model(dtype=complex)
    model.save("c.zarr")
    found = frame(run("predict", "c.zarr", "pairs.csv"))
    assert found.prediction_real[0] + 1j * found.prediction_imag[0] == model.predict(3, 4)


def test_a_failure_writes_nothing_and_keeps_the_old_output(tmp_path):
    random_model().save("als.zarr")
    (tmp_path / "p.csv").write_text("old")
    before = sorted(os.listdir())
    assert "exists" in run("predict", "no-model", "no-pairs", "-o", "p.csv", code=2).stderr
    failed = run("predict", "als.zarr", "pairs.csv", "--std", "-o", "p.csv", "--force", code=2)
    assert "no uncertainty" in failed.stderr
    assert "cannot write" in run("recommend", "m.zarr", "-o", "r.xlsx", code=2).stderr
    assert run("predict", "m.zarr", "no-pairs", code=2).stdout == ""
    run("recommend", "m.zarr", "--rows", "no-rows", "-o", "r.parquet", code=2)
    assert (sorted(os.listdir()), (tmp_path / "p.csv").read_text()) == (before, "old")


def test_ids_that_turn_to_text_late_make_a_text_column():
    parts = ({"row": [1], "col": [5]}, {"row": ["a"], "col": [6]}, {"row": [2], "col": [7]})
    with table_output("t.parquet", False) as write:
        write(pa.table(part) for part in parts)
    assert pq.read_table("t.parquet").to_pydict() == {"row": ["1", "a", "2"], "col": [5, 6, 7]}


@pytest.mark.parametrize("name", ["r.csv", "r.tsv"])
def test_awkward_ids_are_no_formulas_and_are_read_back(name):
    model = random_model(9, 9, row_ids=Ids(AWKWARD), col_ids=Ids(AWKWARD))
    model.save("a.zarr")
    run("recommend", "a.zarr", "-o", name)
    written = pd.read_csv(name, sep="," if "csv" in name else "\t", dtype=str, na_filter=False)
    assert len(written) == 81
    assert not any(cell[0] in "=+-@" for cell in [*written.row, *written.col])
    result = model.evaluate(name)
    assert (result["count"], result["unknown_rows"], result["unknown_cols"]) == (81, 0, 0)
    assert result["rmse"] < 1e-12
    run("recommend", "a.zarr", "-o", "r.parquet")
    assert set(pd.read_parquet("r.parquet").row) == set(AWKWARD)


def test_recommend_and_similar(model, tmp_path):
    (tmp_path / "rows.txt").write_text("7\n2\n500\n")
    found = frame(run("recommend", "m.zarr", "--top", 3, "--row", 1, "--rows", "rows.txt"))
    pd.testing.assert_frame_equal(found, model.recommend([1, 7, 2, 500], 3).to_pandas())
    found = frame(run("similar", "m.zarr", 4, 9, "--top", 2))
    pd.testing.assert_frame_equal(found, model.similar([4, 9], 2).to_pandas())


def test_a_file_of_ids_takes_the_options_for_reading(tmp_path):
    ids = Ids(["\u042f", "\u0416", "x"])
    random_model(3, 3, 2, row_ids=ids, col_ids=ids).save("r.zarr")
    (tmp_path / "ids.txt").write_text("\u0416\n\u042f\n", "cp1251")
    for command, flag in (("recommend", "--rows"), ("similar", "--cols")):
        found = frame(run(command, "r.zarr", flag, "ids.txt", "--encoding", "cp1251", "--top", 1))
        assert list(found.iloc[:, 0]) == ["\u0416", "\u042f"]


def test_notes_name_the_columns_read_and_an_unknown_id(caplog, tmp_path):
    (tmp_path / "new.csv").write_text("user,item,rating\nann,4,1\nann,1,2\nann,99,2\n")
    caplog.set_level("INFO", "bigrank")
    for command in (
        ["evaluate", "m.zarr", "pairs.csv"],
        ["predict", "m.zarr", "pairs.csv"],
        ["fold-in", "m.zarr", "new.csv", "-o", "n.zarr"],
    ):
        caplog.clear()
        run(*command)
        assert "rows from 'user', columns from 'item'" in caplog.text
        assert "(such as '99')" in caplog.text


def test_fold_in_may_replace_its_own_input(model, tmp_path):
    (tmp_path / "new.csv").write_text("user,item,rating\nann,4,1\nann,1,2\n")
    result = run("fold-in", "m.zarr", "new.csv", "-o", "m.zarr", "--force", "--json")
    assert json.loads(result.stdout)["new_rows"] == 1
    np.testing.assert_allclose(dense(load("m.zarr")), dense(model.fold_in("new.csv")))
    assert len(frame(run("recommend", "m.zarr", "--row", "ann", "--top", 99))) == 18


def test_a_model_fitted_on_a_file_finds_that_file_again(tmp_path):
    observed = ratings()[1]
    np.savetxt("table.csv", np.nan_to_num(observed, nan=99), delimiter=",")
    run("fit", "table.csv", "--rank", 2, "--missing", 99, "--layout", "table", "-o", "t.zarr")
    found = frame(run("recommend", "t.zarr", "--top", 40))
    assert len(found) == np.isnan(observed).sum()
    assert np.isnan(observed[found.row, found.col]).all()
    np.savetxt("table.csv", np.ones((120, 40)), delimiter=",")
    assert "table.csv is gone or has changed" in run("recommend", "t.zarr", code=2).stderr


def test_a_closed_pipe_ends_quietly_and_pandas_is_not_needed():
    random_model(20_000, 20).save("big.zarr")
    script = "import sys; sys.modules['pandas'] = None; from bigrank.cli import main; main()"
    command = [sys.executable, "-c", script, "recommend", "big.zarr"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"row,col,score\n"
        assert process.stdout.readline().startswith(b"0,")
        process.stdout.close()
        notes = [line for line in process.stderr if not line.startswith(b"Compiling")]
    assert (process.returncode, notes) == (0, [])
