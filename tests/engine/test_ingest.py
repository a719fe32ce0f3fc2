"""Stores that worker processes write."""

import os
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bigrank
from bigrank import synth as synthetic
from bigrank.errors import BigrankWarning, InputError
from bigrank.ingest import files, ingest, planning
from bigrank.ingest.stored import store_entries
from bigrank.store import runs, spill

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "user": [f"u{n}" for n in RANDOM.integers(300, size=4000)],
        "item": RANDOM.integers(40, size=4000),
        "rating": RANDOM.integers(1, 11, 4000) / 2,
    }
)


def entries(store):
    return np.hstack([np.stack(part) for part in store_entries(store)])


@pytest.fixture
def expected(tmp_path, monkeypatch):
    """The fingerprint from one reader. After it, files are cut small, and no entry may be here."""
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("a.csv", index=False)
    FRAME.to_parquet("a.parquet", row_group_size=500)
    fingerprint = ingest(FRAME, "whole", shard_size=900).fingerprint
    for setting in (files, "BLOCK", 3000), (files, "_HEAD", 3000), (planning, "LEAST_PIECE", 6000):
        monkeypatch.setattr(*setting)
    return fingerprint


@pytest.fixture
def no_entries_here(expected, monkeypatch):
    def refuse(*_):
        raise AssertionError("entries crossed the driver")

    monkeypatch.setattr(runs.RunWriter, "add", refuse)
    monkeypatch.setattr(spill.Spill, "write", refuse)


@pytest.mark.parametrize("source", ["a.csv", "a.parquet", "whole"])
def test_workers_write_the_same_store(client, expected, no_entries_here, source):
    store = ingest(source, "s", shard_size=900, client=client)
    # Shards are cut before repeats are merged, so a copy of a store has other shards.
    assert store.fingerprint == expected or source == "whole"
    assert np.array_equal(*map(entries, (store, bigrank.open("whole"))))
    assert sorted(os.listdir()) == ["a.csv", "a.parquet", "s", "whole"]


def test_a_frame_is_read_where_its_partitions_are(client, expected, no_entries_here):
    driver = os.getpid()

    def elsewhere(part):
        assert os.getpid() != driver
        return part

    frame = dd.from_pandas(FRAME, npartitions=5)
    frame = frame.map_partitions(elsewhere, meta=frame._meta)
    for n, source in enumerate((frame, client.persist(frame))):
        assert ingest(source, f"s{n}", shard_size=900, client=client).fingerprint == expected


def test_a_fault_on_a_worker_names_its_line_and_leaves_nothing(client, expected):
    with open("a.csv", "a") as file:
        file.write("u1,1,x\n" + FRAME.to_csv(index=False, header=False))
    with pytest.raises(InputError, match=r"a\.csv, line 4002: the value 'x'"):
        bigrank.ingest("a.csv", "s", client=client)
    assert sorted(os.listdir()) == ["a.csv", "a.parquet", "whole"]


def test_a_lost_worker_costs_only_its_tasks(client, expected, tmp_path):
    mark = str(tmp_path / "killed")

    def arm():
        from bigrank.store import layout

        write = layout.Layout.write

        def dying(*given):
            layout.Layout.write = write
            try:
                open(mark, "x").close()
            except FileExistsError:
                return write(*given)
            os.kill(os.getpid(), 9)

        layout.Layout.write = dying

    client.run(arm)
    assert ingest("a.csv", "s", shard_size=900, client=client).fingerprint == expected
    assert os.path.exists(mark)


def test_files_that_the_workers_cannot_see_are_read_here(client, expected, monkeypatch):
    # The workers have another working directory.
    monkeypatch.setattr(planning.Plan, "trial", lambda _: partial(os.stat, "a.csv"))
    with pytest.warns(BigrankWarning, match="writes the store alone"):
        assert ingest("a.csv", "s", shard_size=900, client=client).fingerprint == expected


def test_synth_draws_on_the_workers(client, tmp_path, monkeypatch):
    expected = synthetic.synth(tmp_path / "a", 70_000, 9, 900, 2).fingerprint
    monkeypatch.setattr(synthetic, "SMALL", 100)
    monkeypatch.setattr(runs.RunWriter, "add", None)
    assert synthetic.synth(tmp_path / "b", 70_000, 9, 900, 2, client=client).fingerprint == expected
