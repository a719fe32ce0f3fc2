"""Files that release 0.1.0 wrote, against what it made of them. See make_files.py."""

import io
import json
import logging
import tarfile
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release.running import examples, run, run_json

import bigrank

ARCHIVE = Path(__file__).parents[1] / "formats" / "release-0.1.0.zip"
RESULTS = json.loads(zipfile.Path(ARCHIVE, "results.json").read_text())
# The noise in the values has a standard deviation of 0.2, and the values have about 1.4.
NEAR, NEAR_EXACT = 0.05, 0.005
stores = pytest.mark.parametrize("name", RESULTS["info"])


@cache
def files():
    with tarfile.open(fileobj=io.BytesIO(zipfile.Path(ARCHIVE, "files.tar").read_bytes())) as tar:
        return {Path(member.name): tar.extractfile(member).read() for member in tar}


def unpack(*names):
    for path, content in files().items():
        if path.parts[0] in names:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)


def distance(model, result):
    return np.sqrt(np.mean((model.to_dense().ravel()[::13] - result["sample"]) ** 2))


def unseen(model):
    """Whether `recommend` offers each cell."""
    offered = np.zeros(model.shape, bool)
    lists = model.recommend(top=model.shape[1]).to_pydict()
    offered[lists["row"], lists["col"]] = True
    return offered


@stores
def test_a_store_has_the_same_info_and_entries(name):
    unpack(f"{name}.zarr", f"{name}.npy")
    store, table = bigrank.open(f"{name}.zarr"), np.load(f"{name}.npy")
    assert RESULTS["info"][name].items() <= store.info().items()
    assert RESULTS["info"][name].items() <= run_json(f"info {name}.zarr").items()
    seen = np.isfinite(table)
    assert store.entries == seen.sum()
    for copy in (store, bigrank.ingest(store, "copy.zarr")):
        np.testing.assert_array_equal(bigrank.complete(copy, rank=2)[seen], table[seen])


@stores
def test_plain_zarr_reads_a_version_1_store(name):
    unpack(f"{name}.zarr", f"{name}.npy")
    Path(f"{name}.zarr").rename("ratings.zarr")
    exec(*examples("store-format", "python"), names := {})
    np.testing.assert_array_equal(names["matrix"].toarray(), np.nan_to_num(np.load(f"{name}.npy")))


@stores
def test_a_store_is_fitted_and_serves_recommend(name):
    unpack(f"{name}.zarr", f"{name}.npy")
    run(f"fit {name}.zarr --rank 2")
    model = bigrank.load(f"{name}.model.zarr")
    assert model.status == "converged"
    assert distance(model, RESULTS["models"][name]) < NEAR
    np.testing.assert_array_equal(unseen(model), np.isnan(np.load(f"{name}.npy")))


@pytest.mark.parametrize("name", RESULTS["models"])
def test_a_model_finds_its_entries_beside_it(name):
    source, result = "ratings.csv" if name == "ratings" else f"{name}.zarr", RESULTS["models"][name]
    unpack(source, f"{name}.model.zarr")
    model = bigrank.load(f"{name}.model.zarr")
    assert distance(model, result) < 1e-4
    scores = model.evaluate(source)
    assert {key: scores[key] for key in result["evaluate"]} == pytest.approx(
        result["evaluate"], 1e-5
    )
    assert model.recommend(top=2).select(["row", "col"]).to_pydict() == result["recommend"]


@pytest.mark.parametrize("name", RESULTS["models"])
def test_a_finished_fit_is_found_done(name, caplog):
    source = "ratings.csv" if name == "ratings" else f"{name}.zarr"
    unpack(source, f"{name}.model.zarr")
    before = Path(f"{name}.model.zarr/zarr.json").read_bytes()
    with caplog.at_level(logging.INFO, "bigrank"):
        run(f"fit {source} --rank 2 --resume")
    assert "already finished" in caplog.text
    assert Path(f"{name}.model.zarr/zarr.json").read_bytes() == before


@pytest.mark.parametrize("output", RESULTS["checkpoints"])
def test_a_checkpoint_resumes(output):
    result, steps = RESULTS["checkpoints"][output], []
    source, options = result["source"], result["options"]
    unpack(source, f"{output}.checkpoint")
    model = bigrank.fit(source, **options, output=output, resume=True, progress=steps.append)
    *saved, following = result["train_rmse"]
    assert steps[0]["iteration"] == len(saved) + 1
    assert [entry["train_rmse"] for entry in model.history[: len(saved)]] == pytest.approx(saved)
    # A fit that dropped the state and kept the history would be back at its first step's error.
    assert steps[0]["train_rmse"] < 1.25 * following
    assert model.status == result["status"]
    assert distance(model, result) < (NEAR_EXACT if options.get("exact") else NEAR)
    assert not Path(f"{output}.checkpoint").exists()


def test_recommend_leaves_out_what_the_csv_has():
    unpack("ratings.csv", "ratings.model.zarr")
    run("recommend ratings.model.zarr --top 45 -o top.csv")
    top, seen = pd.read_csv("top.csv"), pd.read_csv("ratings.csv")
    assert len(top) + len(seen) == 40 * 45
    assert top.merge(seen, left_on=["row", "col"], right_on=["user", "item"]).empty


def test_the_command_goes_on_with_a_fit_of_the_csv(caplog):
    unpack("ratings.csv", "ratings.fit.checkpoint")
    with caplog.at_level(logging.INFO, "bigrank"):
        run("fit ratings.csv --rank 3 -o ratings.fit --resume")
    assert "Resuming after step 3" in caplog.text
    assert distance(bigrank.load("ratings.fit"), RESULTS["checkpoints"]["ratings.fit"]) < NEAR


def test_a_changed_csv_is_not_taken_for_the_one_that_was_fitted():
    unpack("ratings.csv", "ratings.model.zarr", "ratings.fit.checkpoint")
    frame = pd.read_csv("ratings.csv")
    frame.loc[0, "rating"] += 1
    frame.to_csv("ratings.csv", index=False)
    for options in ("--rank 2", "--rank 3 -o ratings.fit"):
        assert "entries differ" in run(f"fit ratings.csv {options} --resume", code=2).stderr
    assert "has changed" in run("recommend ratings.model.zarr", code=2).stderr
