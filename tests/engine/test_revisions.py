"""Stores that worker processes append to, remove from, or are fitting as they change."""

import dask.dataframe as dd
import pytest
from revised import as_dict, check, frame, grid, stored

import bigrank
from bigrank.ingest import planning
from bigrank.store import layout, runs, spill

OLD, MORE = grid(20, 6), [(f"u{i}", f"i{5 + i % 3}", i / 8) for i in range(15, 215)]


@pytest.mark.parametrize("kind", ["file", "frame"])
def test_no_entry_crosses_the_driver(client, tmp_path, monkeypatch, kind):
    def refuse(*_):
        raise AssertionError("entries crossed the driver")

    path, table = stored(tmp_path / "s", OLD, 50, "sum").path, frame(MORE).to_pandas()
    table.to_csv(tmp_path / "more.csv", index=False)
    monkeypatch.setattr(planning, "LEAST_PIECE", 1000)
    for owner, name in ((runs.RunWriter, "add"), (spill.Spill, "write"), (layout.Layout, "write")):
        monkeypatch.setattr(owner, name, refuse)
    source = tmp_path / "more.csv" if kind == "file" else dd.from_pandas(table, npartitions=3)
    expected = as_dict(OLD)
    for row, col, value in MORE:
        expected[row, col] = expected.get((row, col), 0) + value
    check(bigrank.append(path, source, client=client), expected)
    left = {pair: value for pair, value in expected.items() if "u3" not in pair}
    check(bigrank.remove(path, rows="u3", client=client), left)


def test_a_fit_on_workers_whose_store_changes_ends_as_it_would_have_or_says_so(client, tmp_path):
    path = stored(tmp_path / "s", grid(60, 10), 100).path
    options = {"method": "als", "max_iter": 3, "client": client}

    def change(step):
        if step["iteration"] == 1 and not bigrank.open(path).revision:
            bigrank.append(path, frame([(f"u{i}", "i0", 99.0) for i in range(60)]))

    with pytest.warns(bigrank.BigrankWarning):
        expected = bigrank.fit(path, 2, **options).predict("u1", "i0")
        try:
            found = bigrank.fit(path, 2, progress=change, **options).predict("u1", "i0")
        except bigrank.InputError as error:
            assert "was changed by `bigrank append`" in str(error)
        else:
            assert found == pytest.approx(expected, abs=1e-4)
    assert bigrank.open(path).max == 99
