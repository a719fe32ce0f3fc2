"""Lines of a table that are not data, as `ingest` and `complete` both meet them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import bigrank
from bigrank import BigrankWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

_rng = np.random.default_rng(0)
WHOLE = (_rng.normal(size=(12, 2)) @ _rng.normal(size=(2, 5)) * 9 + 50).round(1)
TABLE = WHOLE.copy()
TABLE[2, 1] = TABLE[5, 3] = np.nan
SUMS, MEANS = np.nansum(TABLE, 0), np.nanmean(TABLE, 0).round(1)
HEADER = "site,a,b,c,d,e\n"


def line(name, values):
    cells = ["" if np.isnan(value) else f"{value:.12g}" for value in values]
    return ",".join(cells if name is None else [name, *cells]) + "\n"


def body(table=TABLE, name="s{}"):
    return "".join(line(name and name.format(n + 10), row) for n, row in enumerate(table))


BODY, BARE = body(), body(name=None)


@pytest.fixture
def check(write, entries, store, tmp_path):
    """Both commands take exactly `table` from a text, and each warns of `told` or of nothing."""

    def check(text, told=None, table=TABLE, **options):
        path, output = write(text), tmp_path / "out.csv"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BigrankWarning)
            assert store(path, layout="table", **options).shape == table.shape
            done = bigrank.complete(path, output=output, force=True, **options)
            messages = [str(w.message) for w in caught if w.category is BigrankWarning]
            values = [value for _, _, value in entries(path, layout="table", **options)]
        assert values == table[~np.isnan(table)].tolist()
        assert (done["rows"], done["cols"], done["filled"]) == (*table.shape, 2)
        assert len(messages) == (2 if told else 0), messages
        assert all(re.search(told, message) for message in messages), messages
        before, after = text.splitlines(), output.read_text().splitlines()
        assert sum(old != new for old, new in zip(before, after, strict=True)) == 2
        return output

    return check


METADATA = '!Title,"A study"\n\n!Name,"p","q","r","s","t"\n' + '!Count,"1","1","1","1","1"\n' * 300
QUIET = {
    "plain": HEADER + BODY,
    "metadata": f"{METADATA}!begin\n{HEADER}{BODY}!end\n",
    "other comments": f"// made,1,2,3,4,5\n// by hand\n{HEADER}{BODY}",
    "empty lines below": HEADER + BODY + ",,,,,\n" * 3,
    "empty lines below numbers": "a,b,c,d,e\n" + BARE + ",,,,\n" * 3,
    "spacing": HEADER + BODY.replace("s14", ",,,,,\ns14"),
    "footnotes": HEADER + BODY + "Source: a survey,,,,,\nChecked,,,,,\n",
    "a person called Max": HEADER + BODY.replace("s21", "Max"),
    "a control among samples": HEADER + BODY.replace("s10", "control"),
}


@pytest.mark.parametrize("name", QUIET)
def test_what_is_plain_needs_no_word(name, check):
    check(QUIET[name])


@pytest.mark.parametrize(
    "header",
    [
        "Region,2011,2012,2013,2014,2015",
        "Region,2020,2015,2010,2005,2000",
        "Region,2011,2012,2013,2014,Change",
        "Region,20200101,20200102,20200104,20200105,20200108",
    ],
)
def test_years_and_dates_head_rising_rows_of_any_size(header, check):
    table = (np.sort(WHOLE) * 10.0 ** (np.arange(12) % 6 + 1)[:, None]).round() + 0 * TABLE
    check(f"{header}\n{body(table, 'Z{}')}", table=table)


@pytest.mark.parametrize(
    ("header", "table"),
    [
        ("Dose,20,30,40,50,60", np.sort(WHOLE).round() + 0 * TABLE),
        ("Land,1990,2000,2005,2008,2009", np.sort(WHOLE).round() * 99 + 0 * TABLE),
        ("Judge,31,1029,61,47,50", TABLE),
    ],
)
def test_other_numbers_that_may_be_a_header_are_asked_about(header, table, check):
    with pytest.raises(InputError, match="--header or --no-header"):
        check(f"{header}\n{body(table)}")
    check(f"{header}\n{body(table)}", table=table, header=True)


@pytest.mark.parametrize(
    "more",
    [
        ",mm,kg,%,°C,m/s\n",
        "unit,[m2],[1/s],1,(%),ug/m3\n",
        'site,How sunny?,Warm?,Calm?,Dry?,Windy?\n"{""Id"":0}","{""Id"":1}",{2},q 3,q 4,q 5\n',
        "year,2001,2002,2001,2002,2001\nsite,,,,,\n",
        "site,,,,,\n",
    ],
)
def test_further_lines_of_a_header(more, check):
    check(HEADER + more + BODY, "line 2.*more of the header")


@pytest.mark.parametrize("above", ["lat,3.5,2.5,3.5,1,5\nlon,3,2,1,4,5\n", "#1.2\n12,5\n"])
def test_metadata_with_numbers_is_not_read_by_skipping_the_header(above, check, write, store):
    with pytest.raises(InputError, match=r"line 3.*--skip-lines 2") as refusal:
        check(above + HEADER + BODY)
    assert "--skip-bad-lines" not in str(refusal.value)
    check(above + HEADER + BODY, skip_lines=2)
    with pytest.warns(BigrankWarning) as told:
        store(write(above + HEADER + BODY), layout="table", skip_bad_lines=True)
    assert "--skip-lines 2" in str(told[0].message)


SUMMED = {
    "total": BODY + line("Total", SUMS),
    "total with the hidden cells": BODY + line("TOTAL:", WHOLE.sum(axis=0)),
    "no name": BODY + line("", SUMS),
    "at the top": line("Total", SUMS) + BODY,
    "statistics": BODY + line("Mean", MEANS) + line("SD", np.nanstd(TABLE, 0).round(1)),
    "pandas margins": BODY + line("All", MEANS),
    "counts": BODY + "n,12,11,12,11,12\n",
    "subtotals": body(TABLE[:6])
    + line("East Total", np.nansum(TABLE[:6], 0))
    + body(TABLE[6:], "t{}")
    + line("West Total", np.nansum(TABLE[6:], 0))
    + line("Grand Total", SUMS),
}


@pytest.mark.parametrize("name", SUMMED)
def test_a_named_line_that_adds_up_takes_no_part(name, check):
    filled = pd.read_csv(check(HEADER + SUMMED[name], "is left out, as it sums up"))
    sites = filled[filled["site"].str.fullmatch(r"[st]\d+", na=False)]
    np.testing.assert_allclose(sites.iloc[:, 1:], WHOLE, rtol=0.02)


def test_a_total_is_known_across_blocks(check, small_blocks):
    check(HEADER + SUMMED["total"], "line 14: 'Total' is left out")


def test_a_total_in_a_frame_stays_as_it_is():
    frame = pd.DataFrame([*TABLE, [*SUMS[:4], np.nan]], [*"abcdefghijkl", "Total"])
    with pytest.warns(BigrankWarning, match="'Total' is left out"):
        filled = bigrank.complete(frame)
    np.testing.assert_allclose(filled[:12], WHOLE, rtol=0.02)
    assert filled.loc["Total"].equals(frame.loc["Total"])


SUSPECT = {
    "sums in another language": HEADER + BODY + line("Yhteensä", SUMS),
    "the world first": HEADER + line("World", SUMS) + BODY,
    "extremes": HEADER + BODY + line("Min", WHOLE.min(axis=0)) + line("Max", WHOLE.max(axis=0)),
    "sums below numbers": "a,b,c,d,e\n" + BARE + line(None, SUMS),
    "coordinates above dates": HEADER + "lat,3.5,2.5,3.5,1,5\n" + body(name="2020-01-{}"),
    "padded sizes": "12,5,,,\n" + BARE,
    "item ids for a header": "Judge,31.5,1029,61,47,50\n" + BODY,
}


@pytest.mark.parametrize("name", SUSPECT)
def test_a_line_with_one_sign_is_told_and_can_be_skipped(name, write, entries):
    path, options = write(SUSPECT[name]), {"layout": "table"}
    for read in (entries, bigrank.complete):
        with pytest.warns(BigrankWarning, match="is read as data.*--skip-bad-lines"):
            read(path, **options)
    with pytest.warns(BigrankWarning, match="is left out"):
        found = entries(path, skip_bad_lines=True, **options)
    assert [value for _, _, value in found] == TABLE[~np.isnan(TABLE)].tolist()


@pytest.mark.parametrize(
    ("what", "statistic"), [("sum", np.nansum), ("mean", np.nanmean), ("count", np.count_nonzero)]
)
def test_a_column_worked_out_from_the_others(what, statistic, write, store):
    extra = statistic(TABLE > 0 if what == "count" else TABLE, axis=1).round(2)
    path = write("k,a,b,c,d,e\n" + body(np.c_[extra, TABLE], None))
    with pytest.warns(BigrankWarning, match=f"the {what} of the other.*--skip-columns 1"):
        store(path, layout="table")
    with pytest.warns(BigrankWarning, match=f"'k' is passed through, as it is the {what}"):
        filled = bigrank.complete(path).to_pandas()
    np.testing.assert_allclose(filled[list("abcde")], WHOLE, rtol=0.02)


def test_a_true_total_column_helps_to_fill(write):
    path = write("a,b,c,d,e,all\n" + body(np.c_[TABLE, WHOLE.sum(axis=1)], None))
    np.testing.assert_allclose(bigrank.complete(path).to_pandas().iloc[:, :5], WHOLE, rtol=0.02)


def with_column(name, first, step):
    extra = np.where(np.arange(12) == 3, np.nan, first + step * (np.arange(12) * 5 % 12))
    return f"site,a,b,c,d,e,{name}\n" + body(np.c_[TABLE, extra])


@pytest.mark.parametrize("name", ["zip", "Postal Code", "isbn13", "phone", "orderid"])
def test_no_code_is_invented(name, write, store, tmp_path):
    path = write(with_column(name, 10_115, 311))
    done = bigrank.complete(path, output=tmp_path / "out.csv")
    assert (done["filled"], done["kept"]) == (2, ["site", name])
    with pytest.warns(BigrankWarning, match=f"codes or times .* in '{name}'"):
        store(path)


@pytest.mark.parametrize("first", [4_155_550_123, 1_600_000_001])
def test_codes_under_an_unknown_name_are_pointed_out(first, write):
    with pytest.warns(BigrankWarning, match="'ref' looks like codes or times.*--keep"):
        bigrank.complete(write(with_column("ref", first, 7919)))


@pytest.mark.parametrize("name", ["Madrid", "No", "smartphone"])
def test_names_that_only_resemble_those_of_codes(name, write, tmp_path):
    done = bigrank.complete(write(with_column(name, 10_115, 311)), output=tmp_path / "out.csv")
    assert done["filled"] == 3


@pytest.mark.parametrize("flag", [" e", " bp", "*", " (p)", "[a]", "p"])
def test_flags_after_values(flag, check, write, entries):
    text = HEADER + re.sub(r"(\.[1-7])\b", rf"\1{flag}", BODY).replace(",,", f",:{flag},")
    with pytest.raises(InputError, match=r"--strip-flags reads it as 51\.3"):
        entries(write(text), layout="table", missing=":")
    check(text, missing=":", strip_flags=True)


@pytest.mark.parametrize("cell", ["1.2k", "5 m", "3 bn", "<0.5", "(4.5)"])
def test_what_changes_a_number_is_no_flag(cell, write, entries):
    with pytest.raises(InputError, match="not a number") as refusal:
        entries(write(f"{HEADER}{BODY}x,{cell},1,2,3,4\n"), strip_flags=True)
    assert not re.search("--strip-flags|--missing", str(refusal.value))


@pytest.mark.parametrize("form", ["${}", "{}%", "{} e", "{}-"])
def test_dressed_numbers_do_not_pass_as_text_unnoticed(form, write):
    text = HEADER + re.sub(r"(?m)[\d.]+$", lambda cell: form.format(cell[0]), BODY)
    with pytest.warns(BigrankWarning, match="'e' is passed through as text"):
        bigrank.complete(write(text))


def test_blank_lines_among_bare_numbers(write, store):
    with pytest.warns(BigrankWarning, match="line 2: a line with no cells is filled"):
        assert bigrank.complete(write("a,b,c,d,e\n,,,,\n" + BARE))["a"].null_count == 0
    assert store(write("5,,,\n,,1,\n,2,,\n,,,3\n,,,\n"), layout="table").shape == (5, 4)
