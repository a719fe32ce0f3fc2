import base64
import shutil
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from handmade import on_store, random_model, ratings, run

import bigrank
from bigrank import BigrankWarning
from bigrank.report import measuring, write_report
from bigrank.serve.evaluating import MatchedEntries


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_whole_and_users_text_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth, observed = ratings()
    name, test = "<script>x", np.where(np.isnan(observed), truth, np.nan)
    store, _ = bigrank.ingest(observed, f"{name}.zarr"), bigrank.ingest(test, "test.zarr")
    model = bigrank.fit(store, rank=3, output=name)
    run("report", name, "--test", "test.zarr")
    page = Page("report.html")
    assert "script" not in page.tags
    assert f"{name}.zarr" in page.text
    assert len(page.links) == 5
    for link in page.links:
        kind, _, content = link.partition(",")
        assert kind == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(content)).tag.endswith("svg")
    for fitted in (model, bigrank.fit(store, rank=0)):
        for entries in (test, store):
            assert f"{fitted.evaluate(entries)['rmse']:.4g}" in page.text
    assert "These are training errors" not in page.text
    assert "exists" in run("report", name, code=2).stderr
    run("report", name, "--force")
    assert "These are training errors" in Page("report.html").text


def test_the_page_of_an_implicit_model_has_lists_and_no_errors(tmp_path):
    truth, observed = ratings()
    test = np.where(np.isnan(observed) & (truth > 3.5), 1, np.nan)
    model = bigrank.fit(observed, rank=3, implicit=True)
    write_report(model, tmp_path / "a.html", test=test, top=4)
    write_report(model, tmp_path / "b.html")
    tested, untested = Page(tmp_path / "a.html"), Page(tmp_path / "b.html")
    result = model.evaluate(test, top=4)
    for key in ("ndcg", "recall", "coverage"):
        assert f"@4{result[key]:.4f}{result[f'popular_{key}']:.4f}" in tested.text
    assert (len(tested.links), len(untested.links)) == (3, 2)
    assert "--test" in untested.text
    assert "RMSE" not in tested.text + untested.text


def test_a_model_without_its_entries_gets_what_can_be_shown(tmp_path):
    truth, observed = ratings()
    model = on_store(tmp_path / "s", observed)
    shutil.rmtree(tmp_path / "s")
    with pytest.warns(BigrankWarning, match="--store"):
        write_report(model, tmp_path / "a.html", test=truth)
    page = Page(tmp_path / "a.html")
    assert "--store" in page.text
    assert f"{model.evaluate(truth)['rmse']:.4g}" in page.text
    write_report(random_model(rank=0), tmp_path / "b.html")
    assert "rank 0" in Page(tmp_path / "b.html").text


@pytest.mark.parametrize("values", [np.full((6, 5), 2.0), ratings(30, 20)[1] * (1 + 1j)])
def test_constant_and_complex_fits(tmp_path, values):
    model = bigrank.fit(values, rank=2)
    write_report(model, tmp_path / "r.html")
    assert f"{model.evaluate(values)['rmse']:.4g}" in Page(tmp_path / "r.html").text


def test_errors_by_a_rows_entries(monkeypatch):
    monkeypatch.setattr(measuring, "_SAMPLE", 50)
    model = random_model(6, 20, row_counts=np.array([0, 1, 2, 3, 4, 7]))
    errors = measuring.measure(
        model, None, MatchedEntries(model, model.to_dense() + np.arange(6)[:, None], {})
    )
    names, counts, rmse = errors.by_group()
    assert (names, counts.tolist()) == (["0", "1", "2\u20133", "4\u20137"], [20, 20, 40, 40])
    np.testing.assert_allclose(rmse[0], np.sqrt([0, 1, 6.5, 20.5]), atol=1e-12)
    assert errors.residuals.shape == (1, 50)
