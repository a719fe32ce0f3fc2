import json
import math
import shutil
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import pytest
from handmade import on_store, random_model, ratings, run
from ratings import INTERACTIONS, interactions

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.ingest import ingest
from bigrank.serve import ranking_metrics


def by_row(frame):
    found = defaultdict(list)
    for row, col in frame.iloc[:, :2].itertuples(index=False):
        found[str(row)].append(str(col))
    return found


def scored(lists, test, top, width):
    """The metrics from their definitions, a row at a time."""
    recall, ndcg = [], []
    for row, cols in by_row(test).items():
        places = [place for place, col in enumerate(lists[row]) if col in cols]
        ideal = sum(1 / math.log2(place + 2) for place in range(min(top, len(set(cols)))))
        recall.append(len(places) / len(set(cols)))
        ndcg.append(sum(1 / math.log2(place + 2) for place in places) / ideal)
    listed = {col for cols in lists.values() for col in cols}
    return {"recall": np.mean(recall), "ndcg": np.mean(ndcg), "coverage": len(listed) / width}


def assert_metrics(result, model, train, test, top, **options):
    rows, seen, width = list(by_row(test)), by_row(train), model.shape[1]
    ours = by_row(model.recommend(rows, top, **options).to_pandas())
    cols = list(map(str, model.col_ids.to_numpy()))
    counts = Counter(dict(zip(cols, model.col_counts.tolist(), strict=True)))
    popular = {
        row: [c for c, _ in counts.most_common() if c not in seen[row]][:top] for row in rows
    }
    expected = scored(ours, test, top, width) | {"top": top, "rows": len(rows)}
    expected |= {f"popular_{k}": v for k, v in scored(popular, test, top, width).items()}
    assert {key: result[key] for key in expected} == pytest.approx(expected, rel=1e-12)
    assert expected["ndcg"] > 0


def entries(table):
    rows, cols = np.nonzero(~np.isnan(table))
    return pd.DataFrame({"user": rows, "item": cols, "rating": table[rows, cols]})


@pytest.fixture(scope="module")
def split():
    """Training entries, and shuffled test entries with repeats, unknown ids and a training pair."""
    truth, observed = ratings(60, 25, 0.4)
    observed[0, 2:], observed[0, :2] = truth[0, 2:], np.nan
    train = entries(observed)
    test = entries(np.where(np.isnan(observed), truth, np.nan)).sample(frac=0.3, random_state=0)
    odd = [(0, 1, 3.0), (77, 3, 3.0), (77, 99, 3.0), (5, 99, 3.0), (78, 98, 3.0)]
    return train, pd.concat([test, pd.DataFrame(odd, columns=test.columns), test[:9], train[40:41]])


@pytest.mark.parametrize("top", [1, 5, 10**12])
@pytest.mark.parametrize("stored", [False, True])
def test_the_metrics_follow_their_definitions(split, tmp_path, monkeypatch, top, stored):
    monkeypatch.setattr(ranking_metrics, "_PART", 16)
    train, test = split
    model = on_store(tmp_path / "train", train, shard_size=200)
    source = ingest(test, tmp_path / "test", shard_size=50) if stored else test
    result = model.evaluate(source, top=top)
    assert_metrics(result, model, train, test, top)
    assert result["seen_pairs"] == 1
    assert result.items() >= model.evaluate(source).items()


@pytest.mark.parametrize("text", ["train", "test", "both"])
def test_ids_match_whether_they_are_numbers_or_text(split, tmp_path, text):
    train, test = split
    words = pd.DataFrame([("ann", "tea", 3.0), ("007", "3", 3.0)], columns=train.columns)
    if text != "test":
        train = pd.concat([train.astype({"user": str, "item": str}), words])
    if text != "train":
        test = pd.concat([test.astype({"user": str, "item": str}), words.replace("3", "4")])
    model = on_store(tmp_path / "train", train)
    assert_metrics(model.evaluate(test, top=4), model, train, test, 4)


def test_ids_match_in_another_spelling(split, tmp_path):
    def dated(frame):
        return frame.assign(user=pd.to_datetime(frame.user, unit="D"))

    train, test = (dated(frame[frame.user < 60]) for frame in split)
    model = on_store(tmp_path / "train", train)
    spelled = test.assign(user=test.user.dt.strftime("%Y-%m-%dT%H:%M:%S.000"))
    result = model.evaluate(spelled, top=4)
    assert result == pytest.approx(model.evaluate(test, top=4))
    assert result["unknown_rows"] == 0 < result["ndcg"]


def test_rows_that_were_folded_in_keep_their_seen_columns_out(split, tmp_path):
    train, test = split
    model = on_store(tmp_path / "train", train[train.user < 40]).fold_in(train[train.user >= 40])
    assert_metrics(model.evaluate(test, top=5), model, train, test, 5)


def test_the_command_needs_the_training_entries(split, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train, test = split
    model = on_store("store", train)
    model.save("model")
    test.to_csv("test.csv", index=False)
    result = json.loads(run("evaluate", "model", "test.csv", "--top", 3, "--json").stdout)
    assert_metrics(result, model, train, test, 3)
    lines = [
        line.split() for line in run("evaluate", "model", "test.csv", "--top", 3).stdout.split("\n")
    ]
    assert ["NDCG@3", f"{result['ndcg']:.4f}", f"{result['popular_ndcg']:.4f}"] in lines
    assert ["RMSE", f"{result['rmse']:.5g}"] in lines

    shutil.rmtree("store")
    assert "--store" in run("evaluate", "model", "test.csv", "--top", 3, code=2).stderr
    train.to_csv("train.csv", index=False)
    again = run("evaluate", "model", "test.csv", "--top", 3, "--store", "train.csv", "--json")
    assert json.loads(again.stdout) == result


def test_newer_entries_are_left_out_of_both_kinds_of_list(split, tmp_path):
    train, test = split
    model, newer = on_store(tmp_path / "train", train), pd.concat([train, test[:10]])
    assert_metrics(model.evaluate(test, top=5, store=newer), model, newer, test, 5, store=newer)


def test_entries_added_to_the_file_of_the_fit_are_left_out_too(split, tmp_path):
    (train, test), file = split, tmp_path / "train.csv"
    train.to_csv(file, index=False)
    bigrank.fit(file, rank=2, output=tmp_path / "model")
    test[:10].to_csv(file, index=False, header=False, mode="a")
    model = bigrank.load(tmp_path / "model")
    assert_metrics(model.evaluate(test, top=5), model, pd.read_csv(file), test, 5)


def test_an_implicit_model_gets_lists_and_no_errors(split, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train, test = (frame[["user", "item"]] for frame in split)
    model = bigrank.fit(train, rank=4, implicit=True, output="model")
    result = model.evaluate(test)
    assert_metrics(result, model, train, test, 10)
    assert not {"rmse", "mae", "nmae"} & result.keys()

    train.to_csv("train.csv", index=False)
    test.to_csv("test.csv", index=False)
    command = "evaluate", "model", "test.csv", "--store", "train.csv"
    assert json.loads(run(*command, "--json").stdout) == result
    assert "RMSE" not in run(*command).stdout
    with pytest.warns(BigrankWarning, match="0 or less"):
        assert model.evaluate(test.assign(count=-1)) == result


def test_a_test_on_the_training_entries_warns(split, tmp_path):
    with pytest.warns(BigrankWarning, match="training pairs too"):
        result = on_store(tmp_path / "train", split[0]).evaluate(split[0], top=5)
    assert (result["recall"], result["popular_recall"]) == (0, 0)


def test_a_model_without_counts_has_no_baseline():
    model = random_model(6, 20)
    best = np.arange(6), model.to_dense().argmax(axis=1), np.ones(6)
    result = model.evaluate(best, top=2)
    assert (result["ndcg"], result["recall"], result["popular_ndcg"]) == (1, 1, None)


@pytest.mark.parametrize(
    ("dtype", "options", "message"),
    [
        (float, {"top": 0}, "top"),
        (float, {"top": 2.5}, "top"),
        (float, {"store": np.ones((30, 20))}, "give --top"),
        (complex, {"top": 3}, "no order"),
    ],
)
def test_bad_requests(dtype, options, message):
    with pytest.raises(InputError, match=message):
        random_model(dtype=dtype).evaluate(np.ones((30, 20)), **options)


@pytest.mark.parametrize(
    ("name", "ndcg"), list(zip(INTERACTIONS, (0.127, 0.097, 0.065, 0.037), strict=True))
)
def test_the_baseline_on_real_data(real_data, tmp_path, name, ndcg):
    train, test = interactions(real_data, name)
    result = on_store(tmp_path / "train", train).evaluate(test, top=10)
    # The order of columns with equal counts moves the fourth digit.
    assert result["popular_ndcg"] == pytest.approx(ndcg, abs=7e-4)
