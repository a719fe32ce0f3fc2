"""Reading with `implicit`: pairs, event logs, counts and tables of ones."""

import io
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse

from bigrank import InputError, complete
from bigrank.errors import BigrankWarning
from bigrank.ingest import ReadOptions, describe, read
from bigrank.ingest.sources import as_store

LOG = [(n % 5 + 1, n * n % 7 + 2, n % 4 + 1) for n in range(120)]
ROWS, COLS, COUNTS = map(np.array, zip(*LOG, strict=True))
ONES = [(row, col, 1) for row, col, _ in LOG]
FRAME = pd.DataFrame({"user": ROWS, "item": COLS})


def lines(form, header=""):
    return header + "".join(
        form.format(u=u, i=i, v=v, n=n + 500, t=1_600_000_000 + 977 * n) + "\n"
        for n, (u, i, v) in enumerate(LOG)
    )


def content(store):
    batches = list(read(store))
    rows, cols = ([id for batch in batches for id in batch[axis].to_pylist()] for axis in (0, 1))
    values = np.concatenate([batch.values for batch in batches])
    return dict(zip(zip(rows, cols, strict=True), values, strict=True))


@pytest.mark.parametrize(
    "text",
    [
        lines("{u},{i}"),
        lines("{u} {i} {t}"),
        lines("{u},{i},{n}"),
        lines("{u},{i},2019"),
        lines("{u},{i},4380{v}.5"),
        lines("{u},{i},20200{v}"),
        lines("{u},{i},{v} Oct 1996"),
        lines("{u};{i};1.600.{n}.00{v}"),
        lines("{u},0;{i}", "user;item\n"),
        lines("{u},{i},{v}.99"),
        lines("{u},{i},view,2020-01-02"),
        lines("{u},2014-04-07T10:51:09Z,{i}"),
        lines("{u},{i},{v},pv,{t}"),
        lines("{u},{i}", "a,b\n"),
        lines("{i},{u}", "item_id,user_id\n"),
        lines("{u},{i},{v}", "user,item,price\n"),
        lines("{u},{i},{v}", "user,item,amount\n"),
        lines("{u},{i},{v}", "user,item,transactionid\n"),
        lines("{t},{u},view,{i},", "timestamp,visitorid,event,itemid,transactionid\n"),
        lines("{t},{u},{i},{v}", "time,session_id,item_id,position\n"),
        lines("{n},{u},{i}", ",user,item\n"),
        lines('{{"user": {u}, "item": {i}, "ts": {t}}}'),
    ],
    ids=lambda text: text.partition("\n")[0],
)
def test_a_line_with_no_count_is_one(text, write, entries):
    assert entries(write(text), implicit=True) == ONES


@pytest.mark.parametrize(
    "text",
    [
        lines("{u},{i},{v}"),
        lines("{u}::{i}::{v}::{t}"),
        lines("{u},{i},{v}", "userID,artistID,weight\n"),
        lines("{u},{i},{t},{v}", "user,song,time,play_count\n"),
        lines("{n},{i},{v},2.5,{u}", "InvoiceNo,StockCode,Quantity,UnitPrice,CustomerID\n"),
        lines("{u},{i},7,{v}", "user,item,count,rating\n"),
    ],
    ids=lambda text: text.partition("\n")[0],
)
def test_counts_and_ratings_are_read_unless_refused(text, write, entries):
    assert entries(write(text), implicit=True) == LOG
    assert entries(write(text), implicit=True, value_column="none") == ONES


def test_other_numbers_are_named_in_the_summary(write, store, entries):
    path = write(lines("{u},{i},{v}", "user,item,minutes\n"))
    summary = " ".join(describe(store(path, implicit=True)))
    assert "the value 1 for each line" in summary
    assert "'minutes' are not read" in summary
    assert entries(path, implicit=True, value_column="minutes") == LOG


def test_doubts(write, entries):
    with pytest.raises(InputError, match="'clicks' or 'views'"):
        entries(write(lines("{u},{i},{v},9", "user,item,clicks,views\n")), implicit=True)
    with pytest.warns(BigrankWarning, match="'bought' may say which"):
        entries(write("user,item,bought\n1,5,0\n1,6,1\n2,5,1\n"), implicit=True)
    parts = [write("user,item,plays\n1,2,3\n", "a.csv"), write("user,item\n1,2\n", "b.csv")]
    with pytest.raises(InputError, match="not laid out like"):
        entries(parts, implicit=True)


@pytest.mark.parametrize("header", ["", "user,item\n", "session,product\n", "who,what\n"])
def test_a_header_above_text(header, write, entries):
    expected = [(f"u{u}", f"i{i}", 1) for u, i, _ in LOG]
    assert entries(write(lines("u{u},i{i}", header)), implicit=True) == expected


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        pa.table(FRAME),
        FRAME.to_dict("records"),
        FRAME.groupby(["user", "item"]).size(),
        FRAME.groupby(["user", "item"], as_index=False).size(),
        FRAME.to_numpy(),
        FRAME.to_numpy().tolist(),
        [pair[:2] for pair in LOG],
        (ROWS, COLS),
        scipy.sparse.coo_array((np.ones(len(LOG), bool), (ROWS, COLS))),
    ],
    ids=lambda source: type(source).__name__,
)
def test_repeats_are_added(source, store):
    made = store(source, implicit=True)
    assert content(made) == Counter(pair[:2] for pair in LOG)
    assert made.source["implicit"]


def test_another_rule_for_repeats(store):
    assert store(FRAME, "last", implicit=True).max == 1


@pytest.mark.parametrize("source", [FRAME, (ROWS, COLS), lines("{u},{i},{t}"), lines("{u},{i}")])
def test_pairs_point_to_the_option(source, write, entries):
    with pytest.raises(InputError, match=r"--implicit \(implicit=True"):
        entries(write(source) if isinstance(source, str) else source)


@pytest.mark.parametrize("width", [3, 5, 9])
@pytest.mark.parametrize("dtype", [int, bool])
def test_zeros_of_a_dense_source_are_no_entries(width, dtype, write, entries):
    cells = (np.random.default_rng(0).random((30, width)) < 0.4).astype(dtype)
    expected = [(row, col, 1) for row, col in np.argwhere(cells).tolist()]
    frame = pd.DataFrame(cells, [f"u{n}" for n in range(30)], list("abcdefghk"[:width]))
    market = io.BytesIO()
    scipy.io.mmwrite(market, cells.astype(int))
    for source in (
        cells,
        write(frame.to_csv(header=False, index=False)),
        write(market.getvalue(), "m"),
    ):
        assert sorted(entries(source, implicit=True)) == expected
    named = [(frame.index[row], frame.columns[col], 1) for row, col, _ in expected]
    for source in (frame, write(frame.to_csv())):
        assert entries(source, implicit=True) == named


def test_a_log_with_gaps_and_returns(write, store):
    log = "user,event,item,quantity\n1,view,7,\n1,buy,7,3\n,view,7,\n2,search,,\n2,return,8,-1\n"
    made = store(write(log), implicit=True)
    assert content(made) == {(1, 7): 4, (2, 8): -1}
    summary = " ".join(describe(made))
    assert "Skipped 2 lines with no row or column id" in summary
    assert "has no weight" in summary
    with pytest.warns(BigrankWarning, match="2 of the 3 lines"):
        store(write("user,item\n,1\n,2\n5,3\n"), implicit=True)


@pytest.mark.parametrize("form", ["{u},{i}", "{u}.0,{i}"])
def test_a_word_for_a_gap_among_numbers_is_no_id(form, write, store):
    gaps = "NA,2\nNULL,3\n\\N,3\n" + form.format(u=1, i="nan")
    made = store(write(lines(form, "user,item\n") + gaps), implicit=True)
    assert content(made) == Counter(pair[:2] for pair in LOG)
    assert made.source["anonymous"] == 4


def test_among_text_it_is_an_id_unless_named(write, entries):
    path = write("user,item\nann,-1\nNULL,2\nbob,2\n")
    with pytest.warns(BigrankWarning, match="'NULL' in 'user' .* --missing"):
        assert len(entries(path, implicit=True)) == 3
    assert entries(path, implicit=True, missing=["NULL", -1]) == [("ann", -1, 1), ("bob", 2, 1)]


@pytest.mark.parametrize("header", ["", "user,item\n"])
def test_spaces_in_titles_separate_nothing(header, write, entries):
    expected = [(f"u{u}", f"Toy Story {i}", 1) for u, i, _ in LOG]
    assert entries(write(lines("u{u},Toy Story {i}", header)), implicit=True) == expected


def test_lists_in_cells_and_a_single_column(write, entries):
    with pytest.warns(BigrankWarning, match="seems to hold lists"):
        entries(write(lines("{u},{i} {v} {n}", "user,items\n")), implicit=True, delimiter=",")
    with pytest.raises(InputError, match="its columns are 'user'"):
        entries(write(lines("{u}", "user\n")), implicit=True)


def test_a_store_takes_the_option_and_no_other(store):
    made = store((ROWS, COLS, COUNTS), "sum")
    assert not made.source["implicit"]
    assert as_store(made, {"implicit": True}, None) is made
    with pytest.raises(InputError, match="layout cannot apply"):
        as_store(made, {"implicit": True, "layout": "table"}, None)


def test_gaps_are_not_filled_from_interactions():
    with pytest.raises(InputError, match="implicit does not apply"):
        complete(np.eye(3), implicit=True)


def test_pairs_to_predict_have_no_values(write):
    (batch,) = read(write(lines("{u},{i}")), ReadOptions(implicit=True), values=False)
    assert (batch.rows.to_pylist(), batch.values) == (ROWS.tolist(), None)


def test_invoices(real_data, store):
    path = real_data / "online-retail" / "invoices.parquet"
    frame = pd.read_parquet(path, columns=["CustomerID", "StockCode", "Quantity"])
    sums = frame.groupby(["CustomerID", "StockCode"])["Quantity"].sum()
    made = store(path, implicit=True)
    assert (made.entries, made.min, made.max) == (len(sums), sums.min(), sums.max())
    assert made.source["anonymous"] == frame["CustomerID"].isna().sum()
