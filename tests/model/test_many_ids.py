"""Models whose ids stay on disk."""

import io
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from handmade import random_model, ratings, run

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.ingest import Batch
from bigrank.ingest.arrow import from_numpy, from_text
from bigrank.io import arrays, chunk_cache, handles
from bigrank.serve import batching, folding, predicting
from bigrank.store import Ids, id_reader

USERS = [f"user {number * 7 % 120}" for number in range(120)]
ITEMS = np.arange(40) * 10**12


@pytest.fixture(autouse=True)
def all_ids_are_many(monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 400)
    monkeypatch.setattr(id_reader, "_EAGER_BYTES", 0)
    monkeypatch.setattr(chunk_cache, "_DEFAULT_BYTES", 1)
    monkeypatch.setattr(chunk_cache, "_LEAST_CHUNKS", 1)


@pytest.fixture
def eager(tmp_path):
    """A model in memory, which is also saved as `m`."""
    model = random_model(120, 40, row_ids=Ids(USERS), col_ids=Ids(ITEMS))
    model.save(tmp_path / "m")
    return model


def test_a_saved_model_has_the_index_and_gives_the_same(eager, tmp_path, monkeypatch):
    monkeypatch.setattr(predicting, "_LEAST_PAIRS", 50)
    bigrank.load(tmp_path / "m").save(tmp_path / "copy")
    model = bigrank.load(tmp_path / "copy")
    assert (model.row_ids.nbytes, model.on_disk, eager.on_disk) == (0, True, False)
    assert {"row_ids_index", "col_ids_index"} <= {p.name for p in (tmp_path / "copy").iterdir()}
    rows = np.array([*USERS, "nobody"])[:, None]
    expected = eager.predict(rows, ITEMS)
    np.testing.assert_array_equal(model.predict(rows, ITEMS, memory="1MB"), expected)
    assert model.recommend(include_seen=True) == eager.recommend(include_seen=True)
    pairs = pd.DataFrame({"user": rows.repeat(40), "item": np.tile(ITEMS, 121)})
    pairs.to_csv(tmp_path / "pairs.csv", index=False)
    printed = run("predict", tmp_path / "m", tmp_path / "pairs.csv", "--memory", "1GB").stdout
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed))["prediction"], expected.ravel())


@pytest.mark.parametrize("room, lengths", [(0, [2, 2, 2, 1]), (10**6, [6, 1])])
def test_batches_are_joined_within_the_budget(eager, tmp_path, monkeypatch, room, lengths):
    monkeypatch.setattr(batching, "allowance", lambda _: room)
    numbers = np.arange(6).reshape(3, 2)
    batches = [Batch(from_numpy(some), from_numpy(some), some) for some in numbers]
    batches.append(Batch(from_text(["a"]), from_numpy(np.array([6])), np.array([6])))
    joined = list(batching.joined_batches(batches, bigrank.load(tmp_path / "m"), None))
    assert [len(batch.rows) for batch in joined] == lengths
    for part in (1, 2):
        assert np.concatenate([batch[part] for batch in joined]).tolist() == list(range(7))


@pytest.mark.parametrize("open_files", [0, 1])
def test_a_folded_model_outlives_the_one_it_replaces(eager, tmp_path, monkeypatch, open_files):
    monkeypatch.setattr(handles, "_SHARE", open_files)
    old, new = bigrank.load(tmp_path / "m"), [("ann", ITEMS[3], 2.0), ("ann", ITEMS[5], 1.0)]
    pickled, grown = pickle.dumps(old), old.fold_in(new)
    grown.save(tmp_path / "m", force=True)
    for model in (grown, bigrank.load(tmp_path / "m")):
        assert model.row_ids.lookup([*USERS, "ann"]).tolist() == list(range(121))
    assert list(pickle.loads(pickled).row_ids) == USERS
    shutil.rmtree(tmp_path / "m")
    assert grown.predict("ann", ITEMS[9]) == eager.fold_in(new).predict("ann", ITEMS[9])
    if open_files:
        assert list(old.row_ids) == USERS
    else:
        with pytest.raises(InputError, match="replaced, moved or deleted"):
            list(old.row_ids)


@pytest.mark.parametrize("open_files", [0, 1])
def test_a_model_outlives_its_store(tmp_path, monkeypatch, open_files):
    monkeypatch.setattr(handles, "_SHARE", open_files)
    table = pd.DataFrame(ratings()[1], USERS, ITEMS)
    store = bigrank.ingest(table, tmp_path / "s", layout="table")
    model = bigrank.fit(store, 0)
    ids = list(store.row_ids)
    shutil.rmtree(tmp_path / "s")
    assert model.row_ids.on_disk and model.row_ids.lookup(ids).tolist() == list(range(120))


def test_a_fold_in_that_cannot_keep_the_budget_says_so(eager, monkeypatch):
    monkeypatch.setattr(folding, "_SMALL", 0)
    with pytest.warns(BigrankWarning, match="and the memory budget is 100 MB"):
        eager.fold_in([("ann", ITEMS[3], 2.0)], memory="100MB")
