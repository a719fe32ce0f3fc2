"""Delimited triples as people really write them."""

import codecs
import gc

import pytest

from bigrank import BigrankWarning, InputError
from bigrank.ingest import ReadOptions, delimited, describe, read, read_ids
from bigrank.ingest.arrow import from_text
from bigrank.ingest.formulas import guard

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

BODY = "1,10,4.5\n1,20,0\n2,10,-3\n3,30,2.25\n"
CLEAN = "user,item,rating\n" + BODY
ENTRIES = [(1, 10, 4.5), (1, 20, 0), (2, 10, -3), (3, 30, 2.25)]


def each_line(text, form):
    return "".join(form.format(*line.split(","), n=n) for n, line in enumerate(text.splitlines()))


FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "pipes": CLEAN.replace(",", "|"),
    "colons": BODY.replace(",", "::"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": each_line(CLEAN, "{:>6} {:>8}   {:>6}  \n"),
    "spaces and tabs": each_line(BODY, "{} \t {} {}\n"),
    "no header": BODY,
    "other names": "who,what,how much\n" + BODY,
    "timestamps": each_line(BODY, "{},{},{},2020-01-01 10:00:00\n"),
    "named in any order": "RATING,when,Movie ID,User_Id\n" + each_line(BODY, "{2},9,{1},{0}\n"),
    "two names of three": "stars,thing,user\n" + each_line(BODY, "{2},{1},{0}\n"),
    "ids beside titles": "movie,movieId,userId,rating\n" + each_line(BODY, "Up,{1},{0},{2}\n"),
    "type tags": "item_id:token,user_id:token,rating:float\n" + each_line(BODY, "{1},{0},{2}\n"),
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "bom without header": codecs.BOM_UTF8 + BODY.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "no final newline": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "comments": '# a "b, c\n% d\n' + CLEAN.replace("0\n", "0\n#9,9,9\n # x, y, z\n"),
    "long licence": "# All rights, and more, are reserved\n" * 3000 + CLEAN,
    "title": "Ratings of 2020\n\n" + CLEAN,
    "title with commas": "Ratings, all of them, exported\n" + CLEAN,
    "padded title": "Ratings,,\nExported:,2020-01-01,\n,,\nwho,what,amount\n" + BODY,
    "title without header": "Ratings of 2020\n" + BODY,
    "two header lines": "ids,ids,numbers\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "quotes": each_line(CLEAN, '"{}","{}","{}"\n'),
    "quotes and spaces": each_line(CLEAN, '"{}" , "{}" , "{}"\n'),
    "spaces around": each_line(CLEAN, " {} , {}\xa0,\t{} \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data": "user,item,rating\n" + BODY.replace("\n", ",\n"),
    "trailing separator in the header": "user,item,rating,\n" + BODY,
    "trailing separators without header": BODY.replace("\n", ",\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas without header": BODY.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": BODY.replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": BODY.replace(",", " ").replace(".", ","),
    "quoted decimal commas": '1,10,"4,5"\n1,20,0\n2,10,-3\n3,30,"2,25"\n',
    "exponents": "1,10,45e-1\n1,20,+0.0E+00\n2,10,\u22123.\n3,30,.225E1\n",
    "pandas index": ",user,item,rating\n" + each_line(BODY, "{n},{},{},{}\n"),
    "pandas index, other names": "Unnamed: 0,a,b,value\n" + each_line(BODY, "{n},{},{},{}\n"),
    "pandas numbered header": "0,1,2\n" + BODY.replace(",0\n", ",0.0\n").replace("-3", "-3.0"),
    "write.csv": '"","user","item","rating"\n' + each_line(BODY, '"{n}",{},{},{}\n'),
    "write.table": '"user" "item" "rating"\n' + each_line(BODY, '"{n}" {} {} {}\n'),
    "float ids": "user,item,rating\n" + each_line(BODY, "{}.0,{}.0,{}\n"),
    "savetxt": "# item user rating\n"
    + "".join(f"{j:.18e} {i:.18e} {v:.18e}\n" for i, j, v in ENTRIES),
    "joined files": CLEAN.replace("2,10", "\ufeffuser,item,rating\n2,10"),
    "quoted line breaks": "user,item,rating,text\n"
    + each_line(BODY, '{},{},{},"a, ""b""\n# c\n9,9,9,d"\n'),
    "stray quotes": each_line(BODY, '{}\t{}\t{}\t"12 inch\n'),
    "markdown fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_entries(form, write, entries):
    assert entries(write(FORMS[form])) == ENTRIES


def test_clean_files_never_leave_the_fast_route(write, entries, monkeypatch):
    monkeypatch.delattr(delimited, "_parse_irregular")
    tidy = ("tabs", "colons", "aligned", "crlf", "quotes", "title", "trailing separators")
    for form in (*tidy, "comments", "joined files"):
        assert entries(write(FORMS[form])) == ENTRIES


def test_a_dirty_file_gives_the_store_of_the_clean_one(write, store):
    dirty = write(FORMS["write.table"].replace("\n", "\r\n").encode("utf-16"), "dirty.txt")
    assert store(dirty).fingerprint == store(write(CLEAN)).fingerprint


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7", "+7", "7.0", "0x7", "-0", "1e3"],
        ["9223372036854775808", "9223372036854775809", "1"],
        ["NA", "null", "NaN", "None"],
        ["1.10", "1.1", "1.0"],
        ["'; DROP TABLE t; --", "[bold]x[/]", 'say "hi"', "a,b", "José", "日本"],
    ],
)
def test_ids_stay_as_typed(ids, write, entries):
    cells = ['"' + name.replace('"', '""') + '"' for name in ids]
    path = write("user,item,rating\n" + "".join(f"{cell},{cell},1\n" for cell in cells))
    assert entries(path) == [(name, name, 1) for name in ids]


def test_large_integer_ids_stay_exact_and_sorted(write, store):
    ids = [10**18 + 1, -5, 10**18, 2**63 - 1, 0]
    made = store(write("".join(f"{n},1,2\n{n},2,3\n" for n in ids)))
    assert made.row_ids.to_numpy().tolist() == sorted(ids)


def test_r_writes_round_integers_with_an_exponent(write, entries):
    assert entries(write("99999,1,2\n1e+05,1,3\n")) == [(99999, 1, 2), (100000, 1, 3)]


def test_an_id_with_and_without_a_point_is_pointed_out(write, store):
    with pytest.warns(BigrankWarning, match=r"'7' and '7\.0'"):
        assert store(write("7,1,2\n7.0,1,3\n7,2,2\n")).shape == (2, 2)


def test_a_text_id_and_a_stray_byte_after_a_million_numeric_lines(write, store):
    lines = b"".join(b"%d,%%d,3\n" % n for n in range(1000))
    body = b"".join(lines.replace(b"%d", b"%d" % n) for n in range(1000))
    made = store(write(body + b"Jos\xe9,007,1\n7,7,5\n"))
    assert (made.shape, made.entries, made.repeated) == ((1001, 1001), 10**6 + 1, 1)
    assert (made.row_ids.lookup(["José", 7, "999"]) >= 0).all()
    assert "line 1000001, are read as Windows-1252" in describe(made)[-1]


def test_encodings(write, entries):
    assert entries(write("Zoë,€uro,1\n".encode("cp1252"))) == [("Zoë", "€uro", 1)]
    assert entries(write("Зоя,чай,1\n".encode("cp1251")), encoding="cp1251") == [("Зоя", "чай", 1)]
    with pytest.warns(BigrankWarning, match="--encoding"):
        entries(write("Зоя,чай,1\n".encode("cp1251")))
    with pytest.raises(InputError, match="not valid ascii"):
        entries(write("Zoë,a,1\n"), encoding="ascii")


def test_ids_that_start_like_comments(write, entries):
    path = write("tag,item,count\ncats,a,1\n#dogs,b,2\n# a comment\nfish,c,3\n")
    with pytest.warns(BigrankWarning, match="line 3.*--comments"):
        assert [row for row, _, _ in entries(path)] == ["cats", "#dogs", "fish"]
    assert [row for row, _, _ in entries(path, comments=True)] == ["cats", "fish"]


def test_commas_in_titles_do_not_make_a_comma_file(write, entries):
    text = "ann\tGood, Bad, Ugly\t4\nbob\tMe, You, Them\t2\n"
    assert entries(write(text)) == [("ann", "Good, Bad, Ugly", 4), ("bob", "Me, You, Them", 2)]
    text = "ann lee,The Big Top 2,4\nbob ray,The Big Top 3,2\n"
    assert entries(write(text))[1] == ("bob ray", "The Big Top 3", 2)


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1,234.5", "2,000", "7"], {}, [1234.5, 2000, 7]),
        (["1.234,5", "2.000", "7"], {}, [1234.5, 2000, 7]),
        (["1\xa0234,5", "2 000"], {}, [1234.5, 2000]),
        (["1'234.5", "1,234,567"], {}, [1234.5, 1234567]),
        (["1,234", "7"], {"decimal": "."}, [1234, 7]),
        (["1,234", "7"], {"decimal": ","}, [1.234, 7]),
        (["1.234", "7"], {"decimal": ","}, [1234, 7]),
    ],
)
def test_grouped_digits(cells, options, values, write, entries):
    path = write("user\titem\trating\n" + "".join(f"1\t2\t{cell}\n" for cell in cells))
    assert [value for _, _, value in entries(path, **options)] == values


def test_gaps_are_counted_and_zero_is_a_value(write, store):
    cells = ["", "NA", "nan", "?", "NULL", "99.0", "-", "0", "1"]
    path = write("user,item,rating\n" + "".join(f"1,{n},{c}\n" for n, c in enumerate(cells)))
    made = store(path, missing=[99, "-"])
    assert describe(made) == [
        f"Read {path} (comma-separated text): rows from 'user', columns from 'item', "
        "values from 'rating'.",
        "1 row x 2 columns, 2 entries, values from 0 to 1.",
        "Skipped 7 empty or missing values.",
    ]


BAD_LINES = {
    "5,6,abc": "'abc' is not a number",
    "5,6,inf": "'inf' is infinite",
    "5,6,1e999": "'1e999' is infinite",
    '5,6,"1,5"': "--decimal",
    "5,6": "2 cells instead of 3 in '5,6'",
    "5,6,7,5": "4 cells instead of 3 in '5,6,7,5'",
    ",6,7": "row id is empty",
    "Total,,7": "column id is empty",
}


@pytest.mark.parametrize("line", BAD_LINES)
@pytest.mark.parametrize("before", [1, 100])
def test_a_bad_line_is_named_or_counted(line, before, write, store, tmp_path, small_blocks):
    path = write("user,item,rating\r\n\r\n" + BODY * before + line + "\n" + BODY)
    with pytest.raises(InputError) as error:
        store(path)
    assert f"{path}, line {4 * before + 3}: " in str(error.value)
    assert BAD_LINES[line] in str(error.value)
    assert list(tmp_path.iterdir()) == [path]
    made = store(path, skip_bad_lines=True)
    assert (made.source["bad_lines"], made.entries, made.row_ids.kind) == (1, 4, "int")


def test_a_refused_file_leaves_no_threads_to_the_collector(
    write, store, small_blocks, joins_in_collections
):
    with pytest.raises(InputError) as error:
        store(write(f"user,item,rating\n{BODY * 100}5,6\n{BODY * 100}"))
    error.value.cycle = error
    del error
    gc.collect()
    assert not joins_in_collections


@pytest.mark.parametrize("first", ["1,2,abc", "1,2", "17", "a,2,abc"])
def test_a_broken_first_line_is_no_header_and_no_title(first, write, entries):
    with pytest.raises(InputError, match="line 1"):
        entries(write(f"{first}\n{BODY}"))


def test_a_bad_value_beside_text_ids_is_no_header(write, entries):
    with pytest.raises(InputError, match="line 1: the value 'good'"):
        entries(write("ann,up,good\nbob,it,3\nbob,up,4\n"))


def test_a_header_in_another_order_is_never_skipped(write, entries):
    with pytest.raises(InputError, match="line 6: a second, different header"):
        entries(write(CLEAN + "item,user,rating\n5,6,3\n"), skip_bad_lines=True)


def test_na_among_integer_ids_is_an_id(write, entries):
    found = entries(write("NA,1,5\nNA,NA,4\n7,NA,3\n7,1,2\n"))
    assert found == [("NA", "1", 5), ("NA", "NA", 4), ("7", "NA", 3), ("7", "1", 2)]


def test_lines_swallowed_by_stray_quotes_are_pointed_out(write, store):
    with pytest.warns(BigrankWarning, match="spans lines"):
        store(write('user,item,rating\n1,"up,3\n2,it",4\n'))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no entries"),
        ("user,item,rating\n", "no entries"),
        ("# nothing\n", "no entries"),
        ("1,2,NA\n1,3,\n", "2 empty"),
        ("user,item\n1,2\n", "no column for the values"),
        ("user,item,timestamp\n1,2,1600000000\n", "no column for the values"),
        ("user,rating,date\n1,2,2020-01-01\n", "no column for the column ids"),
        ("ann,up,#DIV/0!\nbob,it,3\n", "line 1: the value '#DIV/0!'"),
        ("user,item,price,taste\n1,2,3,4\n", "'price' or 'taste'; choose with --value-column"),
        ("user,item,rating,Rating\n1,2,3,4\n", "--value-column"),
        ("1\t2\t1,234\n1\t3\t7\n", "decimals or thousands; give --decimal"),
        ("user,item,rating\n1,2,3,5\n1,3,4,0\n", "line 2: 4 cells"),
        ("<!DOCTYPE html><html>", "HTML"),
        (b"\x01\x02\x00\x00\x00\x07" * 9, "neither text"),
    ],
)
def test_refusals_name_the_cause(text, message, write, entries):
    with pytest.raises(InputError, match=message):
        entries(write(text))


def test_columns_by_name_or_number(write, entries):
    path = write('"a ""b""",[c],d; DROP,e\n1,2,3,4\n')
    assert entries(path, row_column="E", col_column='a "b"', value_column="d; DROP") == [(4, 1, 3)]
    assert entries(path, row_column=2, col_column="1", value_column=4) == [(2, 1, 4)]
    assert entries(write(CLEAN), row_column="item", col_column="user")[0] == (10, 1, 4.5)
    with pytest.raises(InputError, match=r"no column 'usr'.*'user', 'item', 'rating'"):
        entries(write(CLEAN), row_column="usr")
    with pytest.raises(InputError, match="different columns"):
        entries(write(CLEAN), row_column=1, col_column="user")


def test_options_settle_the_rest(write, entries):
    assert entries(write("3 3 4\n" + BODY.replace(",", " ")), skip_lines=1) == ENTRIES
    assert entries(write(BODY.replace(",", "~~")), delimiter="~~") == ENTRIES
    assert entries(write("7,8,9\n" + BODY), header=True) == ENTRIES
    assert entries(write(each_line(BODY, "x,{},{},{}\n")), skip_columns=1) == ENTRIES


@pytest.mark.parametrize(("rule", "value"), [(None, 4), ("mean", 2.5), ("sum", 5)])
def test_repeats_across_files(rule, value, write, store):
    paths = [write("a,b,1\n", "1.csv"), write("item;user;rating\nb;a;4\n", "2.csv")]
    made = store(paths, duplicates=rule)
    assert (made.entries, made.max) == (1, value)
    assert "1 repeated pair" in describe(made)[2]
    with pytest.raises(InputError, match="row 'a', column 'b'"):
        store(paths, duplicates="error")


@pytest.mark.parametrize(
    "text",
    ["3,30\n1,10\n3,30\n", "item,user\n30,3\n10,1\n30,3\n", "3 30 NA\n1 10 2\n3 30 1\n"],
)
def test_pairs_keep_every_line_in_order(text, write):
    (batch,) = read(write(text), ReadOptions(), values=False)
    assert (batch.rows.to_pylist(), batch.cols.to_pylist()) == ([3, 1, 3], [30, 10, 30])
    assert batch.values is None


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("3\n\n1\n", [3, 1]),
        ("userId\n3\n1\n", [3, 1]),
        ("user\nann lee\nbob ray\n", ["ann lee", "bob ray"]),
        ("ann\n007\nNA\n", ["ann", "007", "NA"]),
        ("ann\n7\n8\n", ["ann", "7", "8"]),
        ("7", [7]),
        ("user,Remarks\nZoë,checked\nann,\n", ["Zoë", "ann"]),
        ("user,\nZoë,\nann,\n", ["Zoë", "ann"]),
        ("user\nann\nMüller, K\n", ["ann", "Müller, K"]),
        ("age,user\n30,3\n40,1\n", [3, 1]),
    ],
)
def test_lists_of_ids(text, ids, write):
    assert read_ids(write(text)).to_pylist() == ids


def test_formulas_are_guarded_and_read_back(write, entries):
    ids = ["=1+1", "@a", "-5", "-a", "'=x", "'plain", "+1.5", "'-5"]
    guarded = guard(from_text(ids)).to_pylist()
    assert guarded == ["'=1+1", "'@a", "-5", "'-a", "''=x", "'plain", "+1.5", "''-5"]
    path = write("row,col,value\n" + "".join(f"{cell},1,1\n" for cell in guarded))
    assert [row for row, _, _ in entries(path)] == ids
