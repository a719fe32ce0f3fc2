"""Lists on request: candidates, exclusions, new rows, threads, and entries that change."""

import gc
import io
import logging
import pickle
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from handmade import (
    assert_lists,
    brute_force,
    dense,
    on_store,
    random_model,
    random_posterior,
    ratings,
    run,
)
from scipy import sparse

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.ingest import ingest
from bigrank.serve import candidates, load, prepared

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

M, N = 40, 300


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A model's path and its seen entries. The first 30 columns are thin."""
    _, observed = ratings(M, N, share=0.4)
    observed[2:, :30], observed[:2, :30] = np.nan, 3
    folder = tmp_path_factory.mktemp("serving")
    on_store(folder / "s", observed, shard_size=1024).save(folder / "m")
    return folder / "m", ~np.isnan(observed)


@pytest.fixture
def model(saved):
    return load(saved[0])


def expected(model, skipped, top=10):
    return brute_force(dense(model), skipped, top, thin=model.col_counts < 5)


def mask(share, shape, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def notes(caplog, text):
    return [record for record in caplog.records if text in record.getMessage()]


@pytest.mark.parametrize("share", [0, 0.03, 0.6])
@pytest.mark.parametrize("in_bands", [False, True])
def test_candidates_and_exclusions_for_all_rows(saved, model, monkeypatch, share, in_bands):
    if in_bands:
        monkeypatch.setattr(candidates, "_LEAST_BAND", 256)
        monkeypatch.setattr(prepared, "allowance", lambda _: 1000)
    only, barred = mask(share, N), mask(0.3, N, seed=1)
    lists = {"candidates": np.flatnonzero(only)[::-1], "exclude": {*np.flatnonzero(barred), N + 5}}
    lines = expected(model, saved[1] | ~only | barred)
    assert_lists(model.recommend(**lists), lines)
    assert_lists(model.recommend(1, **lists), [line for line in lines if line[0] == 1])
    assert_lists(model.recommend(), expected(model, saved[1]))


@pytest.mark.parametrize(
    "form",
    [
        lambda pairs: {row: np.flatnonzero(line).tolist() for row, line in enumerate(pairs)},
        lambda pairs: pd.DataFrame(np.argwhere(pairs)[:, ::-1], columns=["item", "user"]),
        lambda pairs: [(str(row), col) for row, col in np.argwhere(pairs)[::-1]] * 2,
        sparse.csr_array,
    ],
)
def test_candidates_and_exclusions_for_each_row(saved, model, form):
    only, barred = mask(0.08, (M, N)), mask(0.3, (M, N), seed=1)
    only[3] = barred[4] = False
    table = model.recommend(candidates=form(only), exclude=form(barred))
    assert_lists(table, expected(model, saved[1] | ~only | barred))
    assert_lists(model.recommend(exclude=form(barred)), expected(model, saved[1] | barred))
    table = model.recommend(candidates=form(only), exclude=range(0, N, 2))
    assert_lists(table, expected(model, saved[1] | ~only | (np.arange(N) % 2 == 0)))
    table = model.recommend(candidates=range(100), exclude=form(barred))
    assert_lists(table, expected(model, saved[1] | barred | (np.arange(N) >= 100)))


def test_an_unknown_row_has_its_own_lists_too(model):
    best = model.recommend("ann", 3)["col"].to_pylist()
    table = model.recommend(["ann", 0, 1], 2, exclude={"ann": best[:1]}).to_pydict()
    assert table["col"][:2] == best[1:]
    table = model.recommend(candidates={"ann": best[::-1]}).to_pydict()
    assert (table["row"], table["col"]) == (["ann"] * 3, best)


def test_similar_takes_candidates_and_exclusions():
    model = random_model(30, 60, 4)
    columns = model.V * model.s / np.linalg.norm(model.V * model.s, axis=1, keepdims=True)
    only, barred = mask(0.5, 60), mask(0.3, (60, 60))
    table = model.similar(None, 5, np.flatnonzero(only), np.argwhere(barred))
    assert_lists(table, brute_force(columns @ columns.T, np.eye(60) + ~only + barred > 0, 5))


def test_files_of_candidates_and_exclusions(saved, model, tmp_path):
    only, barred = mask(0.2, N), mask(0.3, (M, N))
    titled = "".join(f'{col},"Film, {col}"\r\n' for col in np.flatnonzero(only))
    (tmp_path / "stock.csv").write_text("movieId,title\r\n" + titled)
    np.savetxt(tmp_path / "shown.tsv", np.argwhere(barred), "%d", "\t")
    (tmp_path / "none.txt").touch()

    def lists(*args):
        return pd.read_csv(io.StringIO(run(*args).stdout)).iloc[:, :2].to_numpy().tolist()

    files = "--candidates", tmp_path / "stock.csv", "--exclude", tmp_path / "shown.tsv"
    lines = expected(model, saved[1] | ~only | barred)
    assert lists("recommend", saved[0], *files) == [[*line[:2]] for line in lines]
    assert_lists(model.recommend(candidates=files[1], exclude=str(files[3])), lines)
    assert model.recommend(exclude=tmp_path / "none.txt") == model.recommend()
    nearest = lists("similar", saved[0], 50, "nothing", *files[:2])
    assert len(nearest) == 10
    assert all(col == 50 and only[neighbor] for col, neighbor in nearest)
    run("similar", saved[0], "nothing", code=2)
    run("recommend", saved[0], "--exclude", tmp_path / "absent", code=2)
    run("recommend", saved[0], *files, "-o", files[1], "--force", code=2)
    assert titled.encode() in files[1].read_bytes()


def test_a_file_of_candidates_that_lost_its_columns_or_has_them_last(model, tmp_path):
    file = tmp_path / "stock.csv"
    file.write_text("title,movieId\nAlien,3\nBabe,4\n")
    assert sorted(model.recommend("new", candidates=file)["col"].to_pylist()) == [3, 4]
    for text, message in [("movieId\n", "has no ids"), ("userId\n3\n4\n", "named like rows")]:
        file.write_text(text)
        with pytest.warns(BigrankWarning, match=message):
            model.recommend("new", candidates=file)


def test_bad_lists(model):
    for given, message in [
        (mask(0.5, N), "not a mask"),
        (np.zeros((4, 3), int), "shape"),
        ("absent.csv", "neither a column"),
    ]:
        with pytest.raises(InputError, match=message):
            model.recommend(0, candidates=given)
    with pytest.raises(InputError, match="no id"):
        model.recommend_from([1], exclude={0: [2]})


@pytest.mark.parametrize("kind", ["ridge", "bayes", "exact"])
def test_recommend_from_is_fold_in_and_recommend(model, kind):
    if kind == "bayes":
        model = replace(model, posterior=random_posterior(M, N, 3))
    model = replace(model, settings={"exact": kind == "exact"}, clip=(1, 5))
    cols, values = [200, 3, 77, 41, 150, 99], [5, 1, 2.5, 4, 0, 3]
    options = {"top": 7, "candidates": range(250), "exclude": range(0, N, 3)}
    grown = model.fold_in([(M, *entry) for entry in zip(cols, values, strict=True)])
    wanted, table = grown.recommend(M, **options), model.recommend_from(cols, values, **options)
    assert table.column_names == ["col", "score"]
    assert table["col"] == wanted["col"]
    np.testing.assert_allclose(table["score"], wanted["score"], rtol=1e-6)
    by_id = dict(zip(cols, values, strict=True))
    assert model.recommend_from(by_id, **options) == table
    assert model.recommend_from(pd.Series(by_id), **options) == table
    # An unknown column and a missing value are skipped, and the last of a repeat counts.
    untidy = [3, "x", 8, *cols], [4, 5, np.nan, *values]
    assert model.recommend_from(*untidy, **options) == table
    assert model.recommend_from(cols) == model.recommend_from(cols, [5] * 6)
    assert model.recommend_from([]) == model.recommend("stranger").drop_columns("row")


def test_bad_histories(model):
    for cols, values in [([1, 2], [3]), ([1], ["a"]), ([1], [np.inf]), (None, None), ([[1]], 1)]:
        with pytest.raises(InputError):
            model.recommend_from(cols, values)


def test_notes_and_warnings_come_once(model, caplog):
    with caplog.at_level(logging.INFO, "bigrank"):
        for stranger in "abc":
            model.recommend(stranger, exclude=[stranger])
            model.recommend_from([1, stranger])
            model.similar([40, stranger])
    assert len(notes(caplog, "unknown")) == 4
    (ranking,) = notes(caplog, "ranks by predicted rating")
    assert "--implicit" in ranking.getMessage()
    with pytest.warns(BigrankWarning) as caught:
        assert model.recommend(["a", "b"]) == model.recommend(["a", "b"])
    assert len(caught) == 1


def test_threads_share_a_model_from_its_first_call(saved):
    def ask(model, at):
        return (
            model.recommend(at % M, exclude=[at], min_count=at % 3),
            model.recommend_from([at, 2 * at], [1, 5], candidates=range(at, N, 1 + at)),
            model.similar(at, exclude={at: [at + 1]}),
            # So many rows go through the engine.
            model.recommend(list(range(M)) * 4, 1) if at % 16 == 0 else None,
        )

    alone, shared, interval = load(saved[0]), load(saved[0]), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            answers = list(pool.map(ask, [shared] * 64, range(64)))
    finally:
        sys.setswitchinterval(interval)
    assert answers == [ask(alone, at) for at in range(64)]


def test_what_is_prepared_neither_outlives_a_model_nor_follows_its_copies(saved):
    model = load(saved[0])
    table, _ = model.recommend(0), model.recommend_from([1])
    assert pickle.loads(pickle.dumps(model)).recommend(0) == table
    assert replace(model, col_bias=-9 * model.col_bias).recommend(0) != table
    references = weakref.ref(model), weakref.ref(prepared.prepared_for(model))
    del model
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.parametrize("in_store", [True, False])
def test_seen_entries_follow_entries_that_grow(tmp_path, in_store):
    path = tmp_path / ("s" if in_store else "r.csv")

    def write(frame):
        ingest(frame, path, force=True) if in_store else frame.to_csv(path, index=False)

    rows, cols = mask(0.4, (12, 20)).nonzero()
    first = pd.DataFrame({"user": [f"u{row}" for row in rows], "item": 2 * cols, "rating": cols})
    write(first)
    running = bigrank.fit(path, rank=0, output=tmp_path / "m")
    before, overall = (running.recommend(row, 20)["col"].to_pylist() for row in ("u3", "new"))
    more = [("u3", before[0], 1), ("u3", 7, 1), ("new", overall[0], 1), ("a", -1, 2)]
    write(pd.concat([first, pd.DataFrame(more, columns=first.columns)])[::-1])
    for model in (running, load(tmp_path / "m")):
        assert model.recommend("u3", 20)["col"].to_pylist() == before[1:]
        assert model.recommend("new", 20)["col"].to_pylist() == overall[1:]


def test_a_larger_store_of_other_entries_is_not_used(tmp_path):
    model = on_store(tmp_path / "s", ratings()[1])
    model.recommend(0)
    ingest(ratings(m=150, seed=1)[1], tmp_path / "s", force=True)
    with pytest.raises(InputError, match="has changed"):
        model.recommend(0)


@pytest.mark.parametrize("implicit", [False, True])
def test_a_row_alone_is_solved_as_it_is_among_others(implicit):
    model = bigrank.fit(ratings()[1], rank=3, implicit=implicit)
    ann, bob = [("ann", 1, 5.0), ("ann", 4, 1.0), ("ann", 9, 3.0)], [("bob", 2, 4.0)]
    alone, together = (
        model.fold_in(entries).predict("ann", np.arange(20), return_std=not implicit)
        for entries in (ann, ann + bob)
    )
    np.testing.assert_allclose(alone, together, atol=1e-5)
