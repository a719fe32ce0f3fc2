"""Files whose first three columns are not plainly row, column and value."""

import pandas as pd
import pytest

from bigrank import InputError
from bigrank.errors import BigrankWarning
from bigrank.ingest import read_ids

TRIPLES = [(n % 7, n % 11, n % 5) for n in range(30)]


def lines(form, header=""):
    return header + "".join(form.format(*triple) + "\n" for triple in TRIPLES)


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        (lines("{},{},881250949,{}"), "--value-column", {"value_column": 4}),
        (lines("{},{},play,{}"), "--value-column", {"value_column": 4}),
        (lines("{},{},{}", "drug,target,affinity\n"), "--value-column", {"value_column": 3}),
        (lines("{} {} {}", "7 11 30\n"), "--header", {"header": True}),
    ],
    ids=["times", "text", "vague name", "sizes"],
)
def test_a_doubt_names_the_option_that_settles_it(text, flag, options, write, entries):
    with pytest.raises(InputError, match=flag):
        entries(write(text))
    assert entries(write(text), **options) == TRIPLES


def test_a_line_like_sizes_may_be_confirmed_as_data(write, entries):
    assert entries(write(lines("{} {} {}", "7 11 30\n")), header=False) == [(7, 11, 30), *TRIPLES]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        (lines("d{},t{},{}", "drug,target,affinity\n"), ("d0", "t0", 0)),
        (lines("{},{},{}.5", "source,target,cost\n"), (0, 0, 0.5)),
        (lines("{2}.5,{0},{1}", "target,a,b\n"), (0, 0, 0.5)),
    ],
    ids=["text", "fractions after it", "fractions in it"],
)
def test_cells_settle_a_vague_name(text, first, write, entries):
    assert entries(write(text), layout="triples")[0] == first


def test_years_after_several_columns_of_names(write, entries):
    text = (
        "Country Name,Country Code,1960,1961,1962,\nAruba,ABW,1,,3,\nChad,TCD,,,2,\nPeru,PER,5,,,\n"
    )
    with pytest.warns(BigrankWarning, match="left out: 'Country Code'"):
        found = entries(write(text))
    assert found == [("Aruba", 1960, 1), ("Aruba", 1962, 3), ("Chad", 1962, 2), ("Peru", 1960, 5)]


def test_a_pivot_table_with_two_levels_of_names(write, entries):
    frame = pd.DataFrame(TRIPLES, columns=["user", "item", "rating"])
    table = frame.pivot_table(index="user", columns="item")
    assert sorted(entries(table)) == sorted(TRIPLES)
    with pytest.raises(InputError, match="--skip-lines"):
        entries(write(table.to_csv()))


def test_booleans(write, entries):
    assert entries(write("user,item,liked\n1,2,True\n1,3,FALSE\n")) == [(1, 2, 1), (1, 3, 0)]


def test_ids_that_a_spreadsheet_rounded(write, store):
    with pytest.warns(BigrankWarning, match="spreadsheet has rounded"):
        store(write("user,item,rating\n1.23457E+18,1,2\n1.23457E+18,2,3\n"))


@pytest.mark.parametrize("late", ["1e999", "1,5"])
def test_a_late_bad_value_is_shown_as_typed(late, write, entries, small_blocks):
    with pytest.raises(InputError, match=f"line 301: the value '{late}'"):
        entries(write("1\t2\t3.5\n" * 300 + f"1\t2\t{late}\n"))


def test_options_are_not_ignored_on_a_store(write, store):
    with pytest.raises(InputError, match="store already"):
        store(store(write(lines("{},{},{}"))), missing=0)


def test_a_list_of_ids_is_taken_from_the_column_of_its_axis(write):
    path = write("userId,movieId,rating\n1,10,3\n2,20,4\n")
    assert [read_ids(path, axis=axis).to_pylist() for axis in (0, 1)] == [[1, 2], [10, 20]]


def test_a_line_of_totals(write, entries):
    with pytest.warns(BigrankWarning, match="'Total' is read as data"):
        entries(write(lines("{},{},{}") + "Total,141,60\n"))
