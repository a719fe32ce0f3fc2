import importlib
import pickle
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from bigrank import BigrankWarning
from bigrank.cli import cli as commands
from bigrank.sklearn import LowRankImputer

ROOT = Path(__file__).parents[2]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("method", [None, "bayes"])
def test_estimator_checks(method):
    check_estimator(LowRankImputer(method=method))


def test_a_pipeline_keeps_columns(people):
    frame = people.frame.drop(columns="town").set_index("name")
    pipeline = make_pipeline(LowRankImputer(), StandardScaler(with_mean=False, with_std=False))
    pipeline = clone(pipeline.set_output(transform="pandas")).fit(frame[:100])
    filled = pipeline.transform(frame)
    people.check(filled)
    assert filled.index.equals(frame.index)
    assert pipeline.get_feature_names_out().tolist() == list(frame)


@pytest.mark.parametrize(("n", "method"), [(20, "ppca"), (100, "bayes")])
def test_unseen_rows_after_pickling(low_rank, n, method):
    whole, gapped = low_rank(150, n)
    imputer = pickle.loads(pickle.dumps(LowRankImputer().fit(gapped[:100])))
    filled = imputer.transform(gapped[100:])
    assert imputer.method_ == method and np.sqrt(np.mean((filled - whole[100:]) ** 2)) < 0.02
    np.testing.assert_allclose(imputer.transform(gapped[-1:]), filled[-1:], atol=1e-9)
    assert np.abs(imputer.transform(np.full((1, n), np.nan)) - whole[:100].mean(axis=0)).max() < 0.3


def test_deviations_and_draws_follow_set_output(people):
    frame = people.frame.drop(columns="town").set_index("name")
    imputer = LowRankImputer().set_output(transform="pandas").fit(frame[:100])
    filled, std = imputer.transform(frame, return_std=True)
    pd.testing.assert_frame_equal(std > 0, frame.isna())
    first, second = imputer.draw(frame, 2)
    pd.testing.assert_frame_equal(first != second, frame.isna())
    pd.testing.assert_frame_equal(imputer.draw(frame, 1)[0], first)
    pd.testing.assert_frame_equal(imputer.transform(frame), filled)
    whole = frame.dropna()
    assert imputer.draw(whole, 1)[0].equals(whole)
    with pytest.raises(ValueError, match="n_draws"):
        imputer.draw(frame, 0)


def test_transforms_and_whole_numbers(people):
    frame = people.frame[["age", "income", "mass"]].round({"age": 0})
    imputer = LowRankImputer(column_transform="log", whole_numbers=True, loss="robust")
    filled = imputer.fit_transform(frame)
    assert imputer.transforms_ == {"log": list(frame)}
    assert (filled % 1 == 0).all(axis=0).tolist() == [True, False, False]
    assert imputer.fit(frame.to_numpy()).transforms_ == {"log": [0, 1, 2]}


def test_an_empty_column_is_kept():
    with pytest.warns(BigrankWarning, match=r"\[1\]"):
        filled = LowRankImputer(5).fit_transform([[1, np.nan], [3, np.nan], [np.nan, np.nan]])
    np.testing.assert_allclose(filled, [[1, 0], [3, 0], [2, 0]])


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "bigrank.sklearn")
    with pytest.raises(ImportError, match=r"\[sklearn\]"):
        importlib.import_module("bigrank.sklearn")


@pytest.mark.parametrize("name", ["elu", "cdc15"])
def test_it_beats_scikit_learn_on_yeast(real_data, name):
    bench = runpy.run_path(str(ROOT / "scripts" / "bench_impute.py"))
    results = bench["compare"](bench["load"](real_data, name)[::4], 0)
    assert min(results, key=results.get) == "LowRankImputer"


def test_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "docs" / "tables.md").read_text(), {}
    blocks = re.findall(r"(?ms)^```(csv|sh|python)\n(.*?)^```", text)
    tables = [body for kind, body in blocks if kind == "csv"]
    Path("people.csv").write_text(tables[0])
    for kind, body in blocks:
        if kind == "python":
            exec(body, names)
        for line in re.findall(r"(?m)^bigrank (.*)", body):
            result = CliRunner().invoke(commands, shlex.split(line, comments=True))
            assert result.exit_code == 0, result.output
    assert Path("filled.csv").read_text() == tables[1]
