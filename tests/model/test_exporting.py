import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from handmade import assert_lists, brute_force, dense, random_model, run

from bigrank import InputError
from bigrank.model.feedback import Feedback, Weights
from bigrank.serve import exporting
from bigrank.store import Ids


def read(folder):
    return [pd.read_parquet(folder / name) for name in ("rows.parquet", "cols.parquet")]


def products(folder):
    rows, cols = (np.stack(frame["vector"]) for frame in read(folder))
    return rows @ cols.T


@pytest.mark.parametrize("kind", ["ratings", "biases", "implicit"])
def test_the_inner_products_give_the_scores_and_the_top_ten(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(exporting, "_GROUP", 32)
    model = random_model(rank=0 if kind == "biases" else 3)
    if kind == "implicit":
        zeros = {"mean": 0, "row_bias": np.zeros(30), "col_bias": np.zeros(20)}
        model = replace(model, feedback=Feedback(Weights(0.01, 0.1), np.eye(3)), **zeros)
    model.export(tmp_path / "out")
    scores = products(tmp_path / "out")
    assert_lists(model.recommend(), brute_force(scores, np.zeros((30, 20), bool), 10))
    np.testing.assert_allclose(scores, dense(model), atol=1e-12)


def test_the_command_keeps_ids_and_single_precision(tmp_path):
    ids = ["007", "=1+1", "é"]
    model = random_model(3, 20, dtype=np.float32, row_ids=Ids(ids), row_counts=np.array([4, 0, 4]))
    model.save(tmp_path / "m")
    printed = json.loads(run("export", tmp_path / "m", "-o", tmp_path / "out", "--json").stdout)
    assert (printed["dimensions"], printed["dtype"]) == (5, "float32")
    rows, cols = read(tmp_path / "out")
    assert list(rows) == list(cols) == ["id", "bias", "vector"]
    assert (rows["id"].tolist(), cols["id"].tolist()) == (ids, list(range(20)))
    predicted = model.predict(np.array(ids)[:, None], np.arange(20))
    np.testing.assert_allclose(products(tmp_path / "out"), predicted, atol=1e-5)
    assert pq.read_schema(tmp_path / "out" / "cols.parquet").field("vector").type.list_size == 5


def test_only_an_earlier_export_is_replaced(tmp_path):
    model, other, out = random_model(), random_model(seed=1), tmp_path / "out"
    model.export(out)
    with pytest.raises(InputError, match="--force"):
        other.export(out)
    other.export(out, force=True)
    np.testing.assert_allclose(products(out), dense(other))
    pd.DataFrame({"mine": [1]}).to_parquet(out / "rows.parquet")
    model.save(tmp_path / "m")
    for target in (out, out / "rows.parquet", tmp_path / "m"):
        run("export", tmp_path / "m", "-o", target, "--force", code=2)
    assert list(read(out)[0]) == ["mine"]


def test_a_failed_export_leaves_nothing(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="complex"):
        random_model(dtype=complex).export(tmp_path / "out")
    write = exporting._write

    def rows_alone(model, axis, *rest):
        if axis:
            raise KeyboardInterrupt
        write(model, axis, *rest)

    monkeypatch.setattr(exporting, "_write", rows_alone)
    with pytest.raises(KeyboardInterrupt):
        random_model().export(tmp_path / "out")
    assert not list(tmp_path.iterdir())
