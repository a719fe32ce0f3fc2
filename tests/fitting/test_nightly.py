"""The nightly job, with its commands run in this process."""

import json
import runpy
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from handmade import run
from problems import low_rank

import bigrank

JOB = Path(__file__).parents[2] / "cluster/nightly.py"


class Killed(Exception):
    pass


@pytest.fixture
def nightly(tmp_path, monkeypatch):
    """Runs the job to its end. It is killed after each command, before it can note the result."""
    job, seen = runpy.run_path(str(JOB)), set()

    def command(_, *words):
        result = json.loads(run(*words, "--json").stdout)
        if words not in seen:
            seen.add(words)
            raise Killed
        return result

    def night():
        try:
            return job["main"]()
        except Killed:
            return night()

    monkeypatch.setattr(job["Night"], "bigrank", command)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr("sys.argv", [str(JOB), str(tmp_path), "--duplicates=sum", "--fit=--rank 3"])
    return night


@pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")
def test_three_nights_with_kills_a_removal_and_bad_entries(tmp_path, nightly):
    observed = low_rank(300, 100, 2, 20_000, noise=0.2)[1]
    rows, cols = np.nonzero(~np.isnan(observed))
    entries = pd.DataFrame({"user": [f"u{n:03}" for n in rows], "item": cols})
    entries = entries.assign(rating=observed[rows, cols]).sample(frac=1, random_state=0)
    current, store = tmp_path / "current", tmp_path / "store.zarr"
    assert nightly() == 0 and not current.exists()

    entries[:14_000].to_csv(tmp_path / "incoming/a.csv", index=False)
    assert nightly() == 0 and bigrank.open(store).entries == 14_000

    entries[14_000:17_000].to_csv(tmp_path / "incoming/b.csv", index=False)
    (tmp_path / "remove-rows/request.txt").write_text("u007\nu008\nu009\n")
    assert nightly() == 0 and current.resolve().name == "00002"
    report = json.loads((current / "report.json").read_text())
    assert "change_since_search" in report["fit"] and report["test"]["rmse"] < 0.25
    assert len(pd.read_parquet(current / "vectors/rows.parquet")) == 297
    assert [path.name for path in (tmp_path / "nights/00001").iterdir()] == ["report.json"]
    assert sorted(path.name for path in tmp_path.glob("taken/*/*")) == ["a.csv", "b.csv"]
    kept = entries[~entries["user"].isin(["u007", "u008", "u009"])]
    known = kept[kept.index.isin(entries.index[:17_000])]
    assert bigrank.open(store).entries + report["test"]["count"] == len(known)

    late = kept.drop(known.index)
    late.assign(rating=late["rating"] * 3 + 2).to_csv(tmp_path / "incoming/c.csv", index=False)
    assert nightly() == 3 and current.resolve().name == "00002"
    stores = [bigrank.open(path) for path in (store, tmp_path / "nights/00003/test.zarr")]
    total = known["rating"].sum() + (late["rating"] * 3 + 2).sum()
    assert sum(part.mean * part.entries for part in stores) == pytest.approx(total, rel=1e-5)
    assert stores[0].row_ids.lookup(["u007"]) == [-1]
    assert nightly() == 0 and not (tmp_path / "nights/00004").exists()
