"""Ids and times that could be taken for values, and indexes and times for ids."""

import numpy as np
import pandas as pd
import pytest

from bigrank import BigrankWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

CELLS = np.random.default_rng(0).permutation(48)[:30].tolist()
TRIPLES = [(cell // 6 + 1, cell % 6 + 11, cell % 5 + 1) for cell in CELLS]


def log(header, form):
    """{u}, {i} and {v} are the entries. The other fields are what logs have beside them."""
    lines = [header] if header else []
    for n, (u, i, v) in enumerate(TRIPLES):
        unix = 1_600_000_000 + 86_399 * CELLS[n]
        fields = {"n": n, "order": 900 + 7 * n, "unix": unix, "ean": 9_781_000_000_013 + unix}
        fields |= {"day": f"2020-01-{u + i:02}", "rare": "" if n % 4 else v, "x": CELLS[n] / 8}
        lines.append(form.format(u=u, i=i, v=v, **fields))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("header", "form", "cause"),
    [
        ("user_id,item_id,timestamp", "{u},{i},{unix}", "'timestamp' holds times"),
        ("user,item,created", "{u},{i},{unix}000", "'created' holds times"),
        ("user,item,bought", "{u},{i},{day}", "'bought' holds times"),
        ("user,item,bought", "{u},{i},202001{i}", "'bought' holds times"),
        ("user,item,year", "{u},{i},20{i}", "'year' holds times"),
        ("user,item,order_id", "{u},{i},{order}", "'order_id' holds ids"),
        ("user,item,invoice", "{u},{i},{order}", "'invoice' holds ids"),
        ("ts,visitorid,event,itemid,sessionid", "{unix},{u},view,{i},{rare}", "'sessionid' holds"),
        ("", "{u},{i},{unix}", "column 3 would be the values, but holds times"),
    ],
)
def test_a_log_with_no_values_is_refused(header, form, cause, write, store):
    with pytest.raises(InputError, match=f"{cause}.*--value-column"):
        store(write(log(header, form)))


def test_typed_columns_are_judged_alike(write, store):
    frame = pd.read_csv(write(log("user,item,seen", "{u},{i},{unix}")))
    with pytest.raises(InputError, match="'seen' holds times"):
        store(frame)
    assert store(frame, value_column="seen").max == frame["seen"].max()


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("user,item,paid", "{u},{i},{v}"),
        ("user,item,play_time", "{u},{i},{v}"),
        ("user,item,orderid,price", "{u},{i},{order},{v}"),
        ("user,item,weight,timestamp", "{u},{i},{v},{unix}"),
        ("user,item,quantity,price", "{u},{i},{v},{x}"),
        ("row,col,value,weight", "{u},{i},{v},{x}"),
        ("", "{u},{i},{v},{unix}"),
    ],
)
def test_plain_files_draw_no_doubt(header, form, write, entries, store):
    assert entries(write(log(header, form))) == TRIPLES
    assert store(write(log(header, form))).entries == 30


def test_weights_are_not_fitted_for_what_they_weigh(write, entries):
    path = write(log("row,col,flux,weight", "{u},{i},{v},{x}"))
    with pytest.raises(InputError, match="'flux' or 'weight'; choose with --value-column"):
        entries(path)
    assert entries(path, value_column="flux") == TRIPLES


@pytest.mark.parametrize(
    ("header", "form", "doubt", "options"),
    [
        ("row,col,weight,flux", "{u},{i},{x},{v}", "could be 'flux'", {"value_column": 4}),
        ("row,col,flux,count", "{u},{i},{v},{n}", "could be 'flux'", {"value_column": 3}),
        ("", "{u},{i},{order},{v}", "looks like ids", {"value_column": 4}),
        ("", "{u},{i},{ean},{v}", "looks like ids", {"value_column": 4}),
        ("", "{u},{i},{rare},{v}", "22 of the 30 lines", {"value_column": 4}),
        ("", "{day},{u},{i},{v}", "holds times, is taken for the row ids", {"skip_columns": 1}),
        ("", "{u},{unix},{i},{v}", "column 2", {"row_column": 1, "col_column": 3}),
        ("0,1,2", "{u},{i},{v}", "--header or --no-header", {"header": True}),
    ],
)
def test_a_doubt_is_told_and_an_option_settles_it(
    header, form, doubt, options, write, entries, store
):
    path = write(log(header, form))
    with pytest.warns(BigrankWarning) as told:
        store(path)
    assert doubt in str(told[0].message)
    assert entries(path, **options) == TRIPLES
    assert store(path, **options).entries == 30


def test_the_header_of_unnamed_pandas_columns(write, entries):
    with pytest.warns(BigrankWarning, match="names that pandas gives"):
        assert entries(write(log("0,1,2", "{u},{i},{v}"))) == TRIPLES
    with pytest.warns(BigrankWarning, match="taken for data"):
        assert entries(write("0,1,2\n0,0,1\n" + log("", "{u},{i},{v}")))[0] == (0, 1, 2)


@pytest.mark.parametrize("options", [{}, {"layout": "triples"}])
@pytest.mark.parametrize("form", ["{n},{u},{i},{v}", "{order},{u},{i},{v},{unix}"])
def test_an_index_with_no_header_does_not_shift_the_columns(form, options, write, store, entries):
    with pytest.raises(InputError, match=r"index.*--skip-columns 1"):
        store(write(log("", form)), **options)
    assert entries(write(log("", form)), skip_columns=1) == TRIPLES


def test_a_time_is_an_id_only_if_it_comes_again(write, store):
    assert store(write(log("date,sensor,value", "{day},{u},{v}"))).entries == 30
    with pytest.warns(BigrankWarning, match="its own value in 'timestamp'"):
        store(write(log("user,timestamp,rating", "{u},{unix},{v}")))


def test_pairs_that_mostly_repeat_because_a_column_is_not_read(write, store):
    path = write(log("user,item,shop_id,sales", "1,2,{order},{v}"))
    with pytest.warns(BigrankWarning, match="most lines .* repeat a pair; --duplicates"):
        store(path)
    assert store(path, duplicates="sum").max == sum(v for _, _, v in TRIPLES)


def test_skipping_many_lines_is_neither_advised_lightly_nor_silent(write, store):
    path = write(log("user,item,rating", "{u},{i},{v}") + "1,2,3,5\n" * 9)
    with pytest.raises(InputError, match=r"9 lines are bad.*would lose them all"):
        store(path)
    with pytest.warns(BigrankWarning, match="skipped 9 of 39 lines"):
        store(path, skip_bad_lines=True)


@pytest.mark.parametrize(
    "twins",
    [
        ("Zo\xe9", "Zoe\u0301"),
        ("Red Kite", "Red\xa0Kite"),
        ("Red  Kite", "Red\u2009Kite"),
        ("ann", "a\u200bnn"),
        ("A1", "\uff211"),
        ("Bob", "BOB"),
        ("Bob", "Bob."),
    ],
)
def test_ids_that_look_alike(twins, write, store):
    triples = "user,item,rating\n" + "".join(f"x,{name},1\ny,{name},2\n" for name in twins)
    table = "name,a,b\n" + "".join(f"{name},1.5,2\n" for name in twins)
    for text in (triples, table):
        with pytest.warns(BigrankWarning, match="differ only in Unicode form, spaces"):
            assert store(write(text)).shape == (2, 2)


def test_ids_that_only_seem_close(write, store):
    names = ("Zoe", "Zo\xe9", "007", "7", "85123A", "85123a", "ab", "AB")
    assert store(write("user,item,rating\n" + "".join(f"x,{n},1\n" for n in names))).entries == 8


@pytest.mark.parametrize(
    ("name", "options", "entries"),
    [
        ("movielens-small/ratings.csv", {}, 100_836),
        ("movietweetings/ratings.dat", {}, 100_000),
        ("lastfm/user_artists.dat", {}, 92_834),
        ("yeast/elu.tsv", {}, 84_724),
        ("yeast/cdc15.tsv", {}, 133_524),
        (
            "jester/jester-data-1.zip",
            {"layout": "table", "missing": 99, "skip_columns": 1},
            1_810_455,
        ),
        (
            "online-retail/invoices.parquet",
            {"row_column": "CustomerID", "col_column": "StockCode", "skip_bad_lines": True},
            267_615,
        ),
    ],
)
def test_real_files_draw_no_warning(name, options, entries, real_data, store):
    assert store(real_data / name, **options).entries == entries


def test_two_options_are_enough_for_a_file_with_no_header(write, entries):
    assert entries(write(log("", "{u},{i},{v}")), row_column=1, col_column=2) == TRIPLES
