import gc
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
from distributed import Client
from handmade import assert_lists, brute_force, dense, on_store, random_model, ratings
from hypothesis import given
from hypothesis import strategies as st

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.ingest import ingest
from bigrank.serve import load, ranking
from bigrank.store import Ids


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A model on a store of many blocks, with thin columns and rows that have seen (nearly) all."""
    _, observed = ratings(400, 700, share=0.2)
    observed[:, :30] = np.nan
    observed[5] = observed[6, 3:] = 1
    path = tmp_path_factory.mktemp("fitted") / "s"
    return on_store(path, observed, shard_size=512, clip=(2.5, 3)), ~np.isnan(observed)


def expected_for(model, seen, top):
    return brute_force(dense(model), seen, top, thin=model.col_counts < 5)


@given(st.integers(1, 300), st.integers(1, 600), st.integers(0, 4), st.integers(1, 40))
def test_any_shape_equals_brute_force(m, n, rank, top):
    model = random_model(m, n, min(rank, m, n), seed=top)
    assert_lists(model.recommend(top=top), brute_force(dense(model), np.zeros((m, n), bool), top))


@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_scores_that_single_precision_cannot_tell_apart(scale):
    model = random_model(40, 2100, 5)
    V = model.V[0] + 1e-8 * model.V
    zeros = {"mean": 0, "row_bias": np.zeros(40), "col_bias": np.zeros(2100)}
    model = replace(model, V=V, s=scale * model.s, **zeros)
    expected = np.argsort(-dense(model), axis=1)[:, :10]
    assert model.recommend()["col"].to_pylist() == expected.ravel().tolist()


def test_equal_scores_come_in_column_order():
    bias = np.random.default_rng(0).integers(0, 3, 600).astype(float)
    model = random_model(2, 600, 0, col_bias=bias)
    expected = brute_force(dense(model), np.zeros((2, 600), bool), 250)
    assert_lists(model.recommend(top=250), expected)


@pytest.mark.parametrize("top", [1, 10, 10**12])
def test_seen_columns_are_left_out_and_scores_are_not_clipped(fitted, top):
    model, seen = fitted
    table = model.recommend(top=top)
    assert_lists(table, expected_for(model, seen, top))
    rows = table["row"].to_pylist()
    assert (rows.count(5), rows.count(6)) == (0, min(top, 3))


def test_the_rule_and_the_filter_can_be_turned_off(fitted):
    model, seen = fitted
    table = model.recommend(include_seen=True, min_count=0)
    assert_lists(table, brute_force(dense(model), np.zeros_like(seen), 10))


def test_rows_come_in_the_order_asked(fitted):
    model, seen = fitted
    asked, lines = [399, 0, 6, 0, 200], expected_for(model, seen, 4)
    assert_lists(model.recommend(asked, 4), [x for row in asked for x in lines if x[0] == row])
    assert_lists(model.recommend("7", 4), [line for line in lines if line[0] == 7])
    assert model.recommend([]).column_names == ["row", "col", "score"]


def test_many_waves_and_tasks_on_threads_and_on_a_cluster(fitted, monkeypatch):
    model, seen = fitted
    monkeypatch.setattr(ranking, "_WAVE_BYTES", 2**20)
    monkeypatch.setattr(ranking, "_TASK_SCORES", 1)
    assert_lists(model.recommend(), expected_for(model, seen, 10))
    # Workers in this process start at once, and over TCP their jobs are still serialised.
    with Client(
        n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as client:
        assert_lists(model.recommend(client=client), expected_for(model, seen, 10))
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 1


def test_an_unknown_row_gets_the_overall_best(fitted):
    model, _ = fitted
    scores = (model.mean + model.col_bias)[None]
    lines = brute_force(scores, np.zeros((1, 700), bool), 3, model.col_counts < 5)
    assert_lists(model.recommend("stranger", 3), [("stranger", *line[1:]) for line in lines])
    with pytest.warns(BigrankWarning, match="2 of 3 rows are unknown"):
        assert model.recommend([1, 1000, 2000], 1)["row"].to_pylist() == [1, 1000, 2000]


def test_without_biases_the_overall_best_is_the_average_rows():
    model = random_model(mean=0, row_bias=np.zeros(30), col_bias=np.zeros(20))
    best = np.argsort(-dense(model).mean(axis=0))[:5]
    assert model.recommend(99, 5)["col"].to_pylist() == best.tolist()


@pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")
@pytest.mark.parametrize("method", ["bayes", "als", "fpca", "admira", "exact"])
def test_two_lucky_ratings_top_no_list(method):
    _, observed = ratings()
    lucky = np.full((120, 1), np.nan)
    lucky[:2] = 20 if method == "exact" else 8
    settings = {"exact": True} if method == "exact" else {"method": method}
    model = bigrank.fit(np.hstack([observed, lucky]), rank=3, max_iter=30, **settings)
    assert model.recommend(top=1, min_count=0)["col"].to_pylist().count(40) > 120 / 3
    assert 40 not in model.recommend(top=3)["col"].to_pylist()


def test_where_every_column_is_thin_the_scores_are_plain_predictions():
    model = random_model(col_counts=np.full(20, 2))
    assert_lists(model.recommend(), brute_force(dense(model), np.zeros((30, 20), bool), 10))


def test_a_moved_model_says_what_it_needs(tmp_path):
    _, observed = ratings()
    (tmp_path / "old").mkdir()
    on_store(tmp_path / "old" / "s", observed).save(tmp_path / "old" / "m")
    expected = load(tmp_path / "old" / "m").recommend()
    shutil.move(tmp_path / "old", tmp_path / "new")
    assert load(tmp_path / "new" / "m").recommend() == expected
    shutil.move(tmp_path / "new" / "m", tmp_path / "m")
    model = load(tmp_path / "m")
    assert np.isfinite(model.predict(0, 0))
    assert len(model.recommend("stranger")) == len(model.recommend(0, include_seen=True)) == 10
    with pytest.raises(InputError, match=r"old.s is gone.*--store"):
        model.recommend(0)
    assert model.recommend(store=tmp_path / "new" / "s") == expected
    assert model.recommend(store=observed) == expected


def test_a_pickled_model_outlives_its_scratch_store():
    model = bigrank.fit(ratings()[1], rank=2)
    expected, data = model.predict(model.row_ids, 3), pickle.dumps(model)
    del model
    gc.collect()
    model = pickle.loads(data)
    np.testing.assert_array_equal(model.predict(range(120), 3), expected)
    with pytest.raises(InputError, match="--store"):
        model.recommend(0)


def test_another_store_in_the_old_place_is_not_used(tmp_path):
    model = on_store(tmp_path / "s", ratings()[1])
    ingest(ratings(seed=1)[1], tmp_path / "s", force=True)
    with pytest.raises(InputError, match="has changed"):
        model.recommend()


def test_a_model_file_does_not_choose_a_server(fitted, monkeypatch):
    opened = []
    monkeypatch.setattr("bigrank.serve.training.kind_of", opened.append)
    data = {"path": "s3://bucket/s", "origin": {"sources": ["s3://bucket/r.csv"], "reading": {}}}
    with pytest.raises(InputError, match="--store"):
        replace(fitted[0], data=data, store=None).recommend(0)
    assert not opened


def test_other_entries_are_matched_by_id(tmp_path):
    model = on_store(tmp_path / "s", (list("bbcd"), list("wxyz"), [1.0] * 4), rank=1)
    newer = (list("aabbcde"), list("vwzvxyx"), [1.0] * 7)
    table = model.recommend(list("bcde"), store=newer).to_pandas()
    lists = table.groupby("row")["col"].agg(lambda cols: "".join(sorted(cols)))
    assert lists.to_dict() == {"b": "wxy", "c": "wyz", "d": "wxz", "e": "wyz"}
    with pytest.raises(InputError, match="not the model's entries"):
        model.recommend(store=([1], [2], [3.0]))


def test_bad_requests(fitted):
    for options in (
        {"top": 0},
        {"top": 2.5},
        {"min_count": -1},
        {"min_count": 10**6},
        {"n": 5},
        {"missing": 99},
    ):
        with pytest.raises(InputError):
            fitted[0].recommend(**options)
    with pytest.raises(InputError, match="complex"):
        random_model(dtype=complex).recommend()


@pytest.mark.parametrize("dtype", [float, complex])
def test_similar_is_the_cosine_between_columns_of_the_low_rank_part(dtype):
    counts = np.where(np.arange(300) % 7, 50, 2)
    model = random_model(30, 300, 4, dtype=dtype, col_counts=counts)
    columns = model.U @ np.diag(model.s) @ model.V.conj().T
    columns /= np.linalg.norm(columns, axis=0)
    cosines = (columns.conj().T @ columns).real
    table = model.similar(top=5)
    assert table.column_names == ["col", "neighbor", "similarity"]
    assert_lists(table, brute_force(cosines, np.eye(300, dtype=bool), 5, counts < 5))


def test_similar_needs_a_known_column_with_factors():
    model = random_model(5, 3, 2, col_ids=Ids(["a", "b", "c"]), col_counts=np.array([3, 0, 3]))
    assert model.similar("c")["neighbor"].to_pylist() == ["a"]
    with pytest.warns(BigrankWarning, match="no factors"):
        assert not len(model.similar("b"))
    with pytest.raises(InputError, match="no column 'z'"):
        model.similar("z")
    assert model.similar(["z", "a"]) == model.similar("a")
    with pytest.raises(InputError, match="no factors"):
        random_model(rank=0).similar(0)
