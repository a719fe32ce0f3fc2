"""Tables, and telling them from triples."""

import pytest

from bigrank import BigrankWarning, InputError
from bigrank.ingest import open_sheet

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

BODY = "z,1.5,,3\ny,NA,?,NaN\nx,0,2.5,\n"
ENTRIES = [("z", "c", 1.5), ("z", "a", 3), ("x", "c", 0), ("x", "b", 2.5)]
FORMS = {
    "named corner": "gene,c,b,a\n" + BODY,
    "blank corner": ",c,b,a\n" + BODY,
    "write.table": '"c" "b" "a"\n"z" 1.5 NA 3\n"y" NA NA NA\n"x" 0 2.5 NA\n',
    "no corner": "c\tb\ta\n" + BODY.replace(",", "\t"),
    "decimal commas": ("gene,c,b,a\n" + BODY).replace(",", ";").replace(".", ","),
    "title": "Expression,,,\n,,,\ngene,c,b,a\n" + BODY + ",,,\n",
    "commented header": "#gene,c,b,a\n" + BODY,
    "trailing separators": ("gene,c,b,a\n" + BODY).replace("\n", ",\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_plain_tables_are_detected(form, write, entries, store):
    path = write(FORMS[form])
    assert entries(path) == ENTRIES
    made = store(path)
    assert made.row_ids.to_numpy().tolist() == ["z", "y", "x"]
    assert made.col_ids.to_numpy().tolist() == ["c", "b", "a"]


@pytest.mark.parametrize(
    ("text", "options", "first", "shape"),
    [
        ("name,p,q\na,0.5,1\nb,1.5,\n", {}, ("a", "p", 0.5), (2, 2)),
        ("name,p,q,r\na,1,2,3\nb,4,5,6\n", {}, ("a", "p", 1), (2, 3)),
        ("user,101,102,103\n7,5,,3\n9,,4,1\n", {}, (7, 101, 5), (2, 3)),
        (",0,1,2\n0,1.5,,2\n1,,3,4\n", {}, (0, 0, 1.5), (2, 3)),
        ("gene,0,30,60\na,0.5,1,2\nb,1.5,,2\n", {}, ("a", 0, 0.5), (2, 3)),
        ("land,1990,2000,2010\na,0.5,1.5,2\nb,1.5,,2\n", {}, ("a", 1990, 0.5), (2, 3)),
        ("land,2010,2000,1990\na,5,1,2\nb,1,,2\n", {"layout": "table"}, ("a", 2010, 5), (2, 3)),
        ("101,102,103\n5,,3\n,4,1\n", {"layout": "table"}, (0, 101, 5), (2, 3)),
        ("user,Up,It\nann,5,\nbob,,4\n", {}, ("ann", "Up", 5), (2, 2)),
        ("sample,gene,q,score\na,1.5,2,3\nb,2,,4\n", {}, ("a", "gene", 1.5), (2, 3)),
        ("5,,,\n,,1,\n" * 150 + ",,,2\n", {"layout": "table"}, (0, 0, 5), (301, 4)),
        ("a,0.5,1,2\nb,1.5,,2\n", {}, ("a", 0, 0.5), (2, 3)),
        ("0.5 1.5 nan\nnan 2.5 1\n", {}, (0, 0, 0.5), (2, 3)),
        ("p,q,r\n0.5,1.5,\n,2.5,1\n", {}, (0, "p", 0.5), (2, 3)),
        ("5,,3\n,,\n4,1,\n", {"layout": "table"}, (0, 0, 5), (3, 3)),
        ("p,q,r\n5,,3\n5,1,\n", {"layout": "table"}, (0, "p", 5), (2, 3)),
        ("name,p,q\na,1,2\nb,3,4\n", {"layout": "table"}, ("a", "p", 1), (2, 2)),
        ("p,q,r\n1,2,\n3,4,\n", {"row_names": False}, (0, "p", 1), (2, 3)),
        ("p,q,r\n30,2,\n10,4,\n", {"row_names": True}, (30, "q", 2), (2, 2)),
        ("p,who,r\n1,a,2\n3,b,4\n", {"layout": "table", "row_column": 2}, ("a", "p", 1), (2, 2)),
        (
            "2,99,1.5,2\n1,99.00,99,3\n",
            {"layout": "table", "missing": 99, "skip_columns": 1},
            (0, 1, 1.5),
            (2, 3),
        ),
    ],
)
def test_names_are_told_from_values(text, options, first, shape, write, entries, store):
    assert entries(write(text), **options)[0] == first
    assert store(write(text), **options).shape == shape


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("2,1.5,99,2\n2,99,0.5,3\n", {}, "--layout table"),
        ("1,2,3,4,5,4,3,2\n1,2,1,4,5,4,1,2\n", {}, "--layout table"),
        ("name,age,income\na,31,9\nb,42,8\nc,53,7\nd,24,6\n", {}, "--layout table"),
        ("id,a,b,rating\n1,1,2,3\n2,1,3,4\n3,2,3,4\n", {}, "--layout triples"),
        ("patient,age,weight\n1,30,70\n2,40,\n3,35,80\n4,50,60\n", {}, "--layout table"),
        ("age,p,q\n31,1,\n25,,2\n47,3,4\n", {"layout": "table"}, "--no-row-names"),
        ("dose,10,20,30\na,5,1,2\nb,1,,2\n", {"layout": "table"}, "--no-header"),
        ("gene,p,q,r\na,1.5,2,3\nb,1.5,x,3\nc,1,2,3\n", {}, "line 3: in 'q', the value 'x'"),
        ("gene,p,q,r\na,1.5,2,3\nb,1.5,3\nc,1,2,3\n", {}, "line 3: 3 cells instead of 4"),
        ("gene,p,q,r\na,1.5,2,3\n,1.5,3,3\nc,1,2,3\n", {}, "line 3: the row has no name"),
    ],
)
def test_doubtful_tables_are_refused(text, options, message, write, store):
    with pytest.raises(InputError, match=message):
        store(write(text), **options)


def test_repeated_row_names_are_merged_aloud(write, store):
    path = write("gene,p,q\na,1,\nb,2,3\na,4,5\n")
    with pytest.warns(BigrankWarning, match="such as 'a'"):
        made = store(path, layout="table")
    assert (made.shape, made.entries, made.repeated) == ((2, 2), 4, 1)
    assert store(path, layout="table", skip_columns=1).shape == (3, 2)


def test_names_in_the_last_column_and_columns_of_text(write, entries):
    path = write("p,q,kind,gene\n1.5,2.5,up,a\n,0.5,up,b\n3.5,,down,c\n")
    with pytest.warns(BigrankWarning, match="left out: 'kind'$"):
        assert entries(path) == [("a", "p", 1.5), ("a", "q", 2.5), ("b", "q", 0.5), ("c", "p", 3.5)]


def test_a_total_row_is_pointed_out(write, entries):
    with pytest.warns(BigrankWarning, match="'Total' is read as data"):
        entries(write("gene,p,q\na,1.5,2\nTotal,1.5,2\n"))


def test_several_tables_make_one(write, entries, store):
    unnamed = [write("0.5,1.5,\n0.5,1.5,2\n", "1.csv"), write("2.5,3.5,4\n", "2.csv")]
    assert entries(unnamed)[-1] == (2, 2, 4)
    named = [write("id,p,q\na,0.5,1\n", "3.csv"), write("id,r,p\nb,2.5,3\n", "4.csv")]
    assert store(named).col_ids.to_numpy().tolist() == ["p", "q", "r"]
    with pytest.raises(InputError, match="not laid out like"):
        entries([named[0], write("user,item,rating\n1,2,3\n")])


def test_a_wide_table(write, entries):
    header = "id," + ",".join(f"c{n}" for n in range(1500))
    text = f"{header}\na, 1.5{',' * 1499}\n\nb{',' * 1500}2\n"
    assert entries(write(text)) == [("a", "c0", 1.5), ("b", "c1499", 2)]
    with pytest.raises(InputError, match="line 5: in 'c1499', the value 'x'"):
        entries(write(f"{text}c{',' * 1500}x\n"))


def test_cells_are_available_as_text(write):
    with open_sheet(write("name;age;town\nann;3,50;Köln\nbob;;Ulm\n")) as (sheet, _):
        (chunk,) = sheet.chunks(range(sheet.width))
    assert (sheet.header, sheet.delimiter) == (["name", "age", "town"], ";")
    assert [c.to_pylist() for c in chunk.columns] == [["ann", "bob"], ["3,50", ""], ["Köln", "Ulm"]]
