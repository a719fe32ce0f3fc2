"""Models of stores from which rows and columns have been removed."""

import json
import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from handmade import ratings, run

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.report import write_report

ROWS, COLS = ["u0", "u17", "u39"], [0, 7]


@pytest.fixture(scope="module")
def entries():
    observed = ratings(40, 12, share=0.7)[1]
    rows, cols = np.nonzero(~np.isnan(observed))
    users = [f"u{row}" for row in rows]
    return pd.DataFrame({"user": users, "item": cols, "rating": observed[rows, cols]})


@pytest.fixture(scope="module")
def kept(entries):
    return entries[~entries["user"].isin(ROWS) & ~entries["item"].isin(COLS)]


@pytest.fixture(scope="module")
def model(entries, tmp_path_factory):
    folder = tmp_path_factory.mktemp("vacant")
    store = bigrank.remove(bigrank.ingest(entries, folder / "s"), ROWS, COLS)
    return bigrank.load(bigrank.fit(store, 2, loss="robust", output=folder / "m").path)


def test_lists_have_no_vacant_line(model, kept):
    users, items = set(kept["user"]), set(kept["item"])
    for options in ({}, {"min_count": 0}, {"exclude": [3]}, {"candidates": range(12)}):
        lists = model.recommend(top=12, include_seen=True, **options).to_pandas()
        listed = items - set(options.get("exclude", ()))
        assert (set(lists["row"]), set(lists["col"])) == (users, listed)
        assert len(lists) == len(users) * len(listed)
    assert set(model.recommend_from([1], top=12)["col"].to_pylist()) == items - {1}
    similar = model.similar(top=12).to_pandas()
    assert set(similar["col"]) == set(similar["neighbor"]) == items
    with pytest.warns(BigrankWarning, match="most ids are unknown"):
        assert model.predict("u17", 7) == model.mean


def test_descriptions_and_exports_count_the_lines_that_are_left(model, kept, tmp_path):
    assert (model.shape, model.occupied) == ((40, 12), (37, 10)) and "37 x 10" in repr(model)
    info = json.loads(run("info", model.path, "--json").stdout)
    assert (info["rows"], info["cols"]) == (37, 10)
    assert "37 rows x 10 columns" in run("info", model.path).stdout
    model.export(tmp_path / "e")
    for name, ids in (("rows", kept["user"]), ("cols", kept["item"])):
        assert sorted(pd.read_parquet(tmp_path / "e" / f"{name}.parquet")["id"]) == sorted(set(ids))
    write_report(model, tmp_path / "page.html")
    counts = kept.groupby("user").size()
    text = f"{counts.min()} to {counts.max()}, median {int(counts.median())}"
    assert text in (tmp_path / "page.html").read_text("utf-8")


def test_coverage_is_of_the_columns_that_are_left(model):
    result = model.evaluate([("u1", 99, 3.0), ("stranger", 1, 3.0)], top=12)
    assert result["coverage"] == result["popular_coverage"] == 1


def test_outliers_skip_removed_lines(model, entries):
    found = model.outliers(entries.assign(rating=50.0)).to_pandas()
    assert len(set(found["row"])) == 37 and not set(found["col"]) & set(COLS)


def test_a_removed_row_is_folded_in_as_a_new_one(model, entries, tmp_path):
    source = bigrank.remove(bigrank.ingest(entries, tmp_path / "s"), ["u0", "u1", "u39"], COLS)
    same = entries[~entries["user"].isin(["u0", "u1", "u39"]) & ~entries["item"].isin(COLS)]
    model.fold_in(source, replace=True).save(tmp_path / "m")
    grown = bigrank.load(tmp_path / "m")
    assert grown.row_ids.lookup(ROWS).tolist() == [-1, 40, -1] and grown.occupied == (38, 10)
    np.testing.assert_allclose(grown.to_dense(), model.fold_in(same, replace=True).to_dense())


@pytest.mark.parametrize("rows, cols", [(ROWS, None), (None, COLS), (ROWS, COLS)])
def test_an_earlier_model_still_finds_its_store(entries, tmp_path, caplog, rows, cols):
    earlier = bigrank.fit(bigrank.ingest(entries, tmp_path / "s"), 0)
    before = earlier.recommend("u1", exclude=COLS)
    bigrank.remove(tmp_path / "s", rows, cols)
    with caplog.at_level(logging.INFO, "bigrank"):
        assert earlier.recommend("u1", exclude=COLS) == before
    assert "matched by id" in caplog.text
    bigrank.remove(
        bigrank.ingest(entries[entries["user"] != "u5"], tmp_path / "s", force=True), "u1"
    )
    with pytest.raises(InputError, match="has changed"):
        replace(earlier, store=None).recommend("u1")
