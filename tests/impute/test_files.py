import gzip
import io
import json
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray
import zarr
from PIL import Image
from problems import low_rank
from s3_server import s3_url  # noqa: F401

import bigrank
from bigrank import BigrankWarning, InputError

# Gaps are in brackets. The numbers of row n are n, 2n and 10n.
ROWS = "".join(f"r{n},{n}.50,{2 * n + 1},{10 * n + 5}\n" for n in range(4, 12))
TEXTS = {
    "plain": f"name,a,b,c\nx,1.50,[3],15\n{ROWS}y,[2.5],+5,2.5e1\nz,3.5,7,[35]",
    "quotes": f'"name","a","b","c"\n"x, ""1""\nmore", 1.5 ,"[3]",15\n{ROWS}=A1,"2.5", [5],25\n',
    "remarks": f"Survey of 2020\n\nname,a,b,c\n# x,1,,3\nx,1.5,[3],15\n\n{ROWS}# end\n",
    "no header": "1.5,[3],15\n" + re.sub(r"r\d+,", "", ROWS),
    "commas": f"name,a,b,c\né,[1.5],3,15\n{ROWS}".replace(",", ";").replace(".", ","),
    "tabs": f"name,a,b,c\né,[1.5],3,[15]\n{ROWS}".replace(",", "\t"),
    "spaces": f"name,a,b,c\nx,[1.5],3,15\n{ROWS}".replace(",", "   "),
    "ids": "id,zip,a,b\n7,0123,1.5,[3]\n9,,2.5,5\n3,0456,3.5,7\n4,0456,4.5,9\n1,0999,6.5,13\n",
}


def check_as_typed(tmp_path, template, gap="", encoding="utf-8", **options):
    (tmp_path / "in.csv").write_bytes(re.sub(r"\[.*?\]", gap, template).encode(encoding))
    bigrank.complete(tmp_path / "in.csv", output=tmp_path / "out.csv", **options)
    parts = re.split(r"\[(.*?)\]", template)
    pattern = "([-0-9.,]+)".join(map(re.escape, parts[::2]))
    text = (tmp_path / "out.csv").read_bytes().decode(encoding)
    match = re.fullmatch(pattern, text)
    assert match, text
    for got, wanted in zip(match.groups(), parts[1::2], strict=True):
        assert ("," in got) == ("," in wanted)
        number = float(wanted.replace(",", "."))
        assert float(got.replace(",", ".")) == pytest.approx(number, rel=0.01)


@pytest.mark.parametrize("name", TEXTS)
def test_only_the_gaps_of_a_text_change(tmp_path, name):
    check_as_typed(tmp_path, TEXTS[name], "NA" if name == "spaces" else "")


@pytest.mark.parametrize(
    ("encoding", "mark", "end"),
    [
        ("utf-8", "\ufeff", "\r\n"),
        ("utf-16-le", "\ufeff", "\r\n"),
        ("utf-16-be", "\ufeff", "\n"),
        ("cp1252", "", "\r"),
    ],
)
def test_encoding_and_line_ends_stay(tmp_path, encoding, mark, end):
    text = mark + (TEXTS["quotes"] + "é,3.5,7,[35]\n").replace("\n", end)
    check_as_typed(tmp_path, text, "", encoding)


def test_markers_and_skipped_columns(tmp_path):
    text = "99,1.5,[3],15\n" + ROWS.replace("r", "")
    check_as_typed(tmp_path, text, "99", missing=99, skip_columns=1)


def test_text_late_in_a_blank_column_and_a_word_among_numbers(tmp_path):
    rows = "".join(f"{n}.5,{2 * n + 1},\n" for n in range(300))
    check_as_typed(tmp_path, f"a,b,note\n{rows}7.5,[15],late\n1.5,3,9\n1.5,3,x\n")
    text = f"name,a,b,c\n{ROWS}x,2.5,[5],oops\n"
    with pytest.raises(InputError, match=r"line 10.*'oops'.*--keep"):
        check_as_typed(tmp_path, text, force=True)
    check_as_typed(tmp_path, text, keep="c", force=True)
    with pytest.warns(BigrankWarning, match="left 1 cell alone"):
        check_as_typed(tmp_path, text, skip_bad_lines=True, force=True)


def test_an_empty_column_stays_empty(tmp_path):
    with pytest.warns(BigrankWarning, match="no values.*'e'"):
        check_as_typed(tmp_path, "name,e,a,b,c\nx,,1.5,[3],15\n" + re.sub(r"(r\d+)", r"\1,", ROWS))


READ = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": pd.read_excel}
WRITE = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}


@pytest.mark.parametrize("target", READ)
@pytest.mark.parametrize("source", READ)
def test_mixed_units_between_formats(tmp_path, people, source, target):
    frame = people.frame.replace("=1+1", "Bern")
    getattr(frame, WRITE[source])(tmp_path / f"in.{source}", index=False)
    done = bigrank.complete(tmp_path / f"in.{source}", output=tmp_path / f"out.{target}")
    assert (done["method"], done["filled"], done["kept"]) == ("ppca", people.gaps, ["name", "town"])
    filled = READ[target](tmp_path / f"out.{target}")
    people.check(filled)
    assert list(filled) == list(frame)
    assert filled["town"].fillna("").tolist() == frame["town"].fillna("").tolist()


def test_text_never_becomes_a_formula(tmp_path, people):
    frame = people.frame.rename(columns={"name": "=A1"})
    bigrank.complete(frame, output=tmp_path / "out.xlsx")
    cells = [c for row in openpyxl.load_workbook(tmp_path / "out.xlsx").active for c in row]
    assert {c.data_type for c in cells if c.value in ("=1+1", "=A1")} == {"s"}
    bigrank.complete(frame, output=tmp_path / "out.tsv.gz")
    text = gzip.decompress((tmp_path / "out.tsv.gz").read_bytes()).decode()
    assert text.startswith('"\'=A1"\t') and '"\'=1+1"' in text and '"=' not in text


def test_a_workbook_keeps_all_else(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.active
    for row in [
        [],
        [None, "name", "a", "b"],
        *([None, f"r{n}", n + 0.5, 2 * n + 1] for n in range(9)),
    ]:
        sheet.append(row)
    sheet["B3"] = "=1+1"
    sheet["B3"].data_type, sheet["C4"].number_format = "s", "0.000"
    sheet["D5"], sheet["C7"], sheet["D8"] = None, "NA", "=C8*2"
    book.create_sheet("notes")["A1"] = "hello"
    book.save(tmp_path / "in.xlsx")
    with pytest.warns(BigrankWarning, match="formulas"):
        done = bigrank.complete(tmp_path / "in.xlsx", output=tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    sheet = book.active
    assert [sheet["D5"].value, sheet["C7"].value] == pytest.approx([5, 4.5], rel=0.01)
    assert (done["filled"], sheet["D8"].value, sheet["B3"].data_type) == (2, "=C8*2", "s")
    assert (sheet["C4"].number_format, book["notes"]["A1"].value) == ("0.000", "hello")


def test_parquet_keeps_types_and_index(tmp_path, people):
    frame = people.frame.set_index(np.arange(200)[::-1] ** 2).astype({"height": "float32"})
    frame = frame.assign(
        age=frame["age"].round().astype("Int64"), user_id=pd.array([None, 5] * 100)
    )
    frame.to_parquet(tmp_path / "in.parquet")
    bigrank.complete(tmp_path / "in.parquet", output=tmp_path / "out.parquet")
    filled = pd.read_parquet(tmp_path / "out.parquet")
    assert filled.index.equals(frame.index) and filled["user_id"].equals(frame["user_id"])
    assert filled["height"].dtype == "float32" and filled["age"].notna().all()
    assert pq.read_schema(tmp_path / "out.parquet").field("age").type == pa.float64()


def test_named_table_to_zarr_and_npy(tmp_path, people):
    people.frame.to_csv(tmp_path / "in.csv", index=False)
    for name in ("out.zarr", "out.npy"):
        with pytest.warns(BigrankWarning, match="town"):
            bigrank.complete(tmp_path / "in.csv", output=tmp_path / name)
    group = zarr.open(tmp_path / "out.zarr")
    people.check(pd.DataFrame(group["values"][:], columns=group["col_ids"][:].tolist()))
    assert group["row_ids"][:].tolist() == people.frame["name"].tolist()
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), group["values"][:])


def test_an_output_is_never_lost(tmp_path, people):
    people.frame.to_csv(source := tmp_path / "in.csv", index=False)
    (tmp_path / "words.csv").write_text("a,b\nx,y\nz,w\n")
    before = source.read_bytes()
    with pytest.raises(InputError, match="already exists"):
        bigrank.complete(tmp_path / "words.csv", output=source)
    with pytest.raises(InputError, match="no columns of numbers"):
        bigrank.complete(tmp_path / "words.csv", output=source, force=True)
    with pytest.raises(InputError, match="cannot write"):
        bigrank.complete(source, output=tmp_path / "out.json")
    assert source.read_bytes() == before and len(list(tmp_path.iterdir())) == 2
    bigrank.complete(source, output=source, force=True)
    people.check(pd.read_csv(source))


def test_command(cli, tmp_path, people):
    text = people.frame.to_csv(index=False)
    people.check(pd.read_csv(io.StringIO(cli("complete", "-", input=text).stdout)))
    (tmp_path / "in.csv.gz").write_bytes(gzip.compress(text.encode()))
    done = json.loads(cli("complete", "in.csv.gz", "--rank", 2, "-o", "out.csv", "--json").stdout)
    assert (done["filled"], done["rank"], done["status"]) == (people.gaps, 2, "converged")


def test_a_closed_pipe_ends_quietly(tmp_path, people):
    pd.concat([people.frame] * 20).to_csv(tmp_path / "in.csv", index=False)
    command = [sys.executable, "-m", "bigrank", "complete", tmp_path / "in.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"name,age")
        process.stdout.close()
        assert all(line.startswith((b"step", b"Compiling")) for line in process.stderr)
    assert process.returncode == 0


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.zarr"])
def test_from_and_to_a_bucket(s3_url, people, name):  # noqa: F811
    source, output = f"{s3_url}/in.csv", f"{s3_url}/{name}"
    people.frame.drop(columns="town").to_csv(source, index=False)
    bigrank.complete(source, output=output)
    with pytest.raises(InputError, match="--force"):
        bigrank.complete(source, output=output)
    bigrank.complete(source, output=output, force=True)
    if name.endswith(".zarr"):
        group = zarr.open_group(output, mode="r")
        people.check(pd.DataFrame(group["values"][:], columns=group["col_ids"][:].tolist()))
    else:
        people.check(pd.read_csv(output) if name.endswith(".csv") else pd.read_parquet(output))


def test_an_output_may_not_replace_the_mask_or_hold_the_table(tmp_path, people):
    people.frame.drop(columns="town").to_csv(tmp_path / "in.csv", index=False)
    bigrank.complete(tmp_path / "in.csv", output=tmp_path / "out.zarr")
    assert xarray.open_zarr(tmp_path / "out.zarr", consolidated=False)["values"].shape == (200, 6)
    inside = (tmp_path / "in.csv").rename(tmp_path / "out.zarr" / "in.csv")
    with pytest.raises(InputError, match=r"in\.csv"):
        bigrank.complete(inside, output=tmp_path / "out.zarr", force=True)
    for name in ("picture.png", "mask.png"):
        Image.fromarray(np.eye(9, dtype=bool)).save(tmp_path / name)
    mask = tmp_path / "mask.png"
    with pytest.raises(InputError, match=r"mask\.png"):
        bigrank.complete(tmp_path / "picture.png", mask=mask, output=mask, force=True)
    assert inside.exists() and np.asarray(Image.open(mask)).sum() == 9


@pytest.mark.parametrize("named", [False, True])
def test_long_lines_are_written_as_short_ones_are(tmp_path, monkeypatch, named):
    table = low_rank(6, 12, 1, 60, noise=0.1)[1].astype(np.float32)
    table[:, [0, -1]] = np.nan
    if named:
        names = [['=a"b', "c,\nd", *"efgh"], ['-x"', *"abcdefghijk"]]
        table = xarray.DataArray(table, names, ["place", "time"])
    for name, width in (("short", 100), ("long", 10)):
        monkeypatch.setattr("bigrank.impute.writers._WIDE", width)
        with pytest.warns(bigrank.BigrankWarning, match="no values"):
            bigrank.complete(table, output=tmp_path / f"{name}.tsv")
    assert (tmp_path / "long.tsv").read_bytes() == (tmp_path / "short.tsv").read_bytes()


@pytest.mark.parametrize("name", ["plain", 'with ""quotes""', "with, a comma"])
def test_a_wide_file_keeps_its_quoted_names(tmp_path, name):
    table = low_rank(5, 1100, 1, 5400, noise=0.1)[1].round(3)
    lines = ['"id",' + ",".join(f'"c{n}"' for n in range(1100))]
    lines += [f'"{name} {"abcde"[n]}",' + ",".join(map(str, row)) for n, row in enumerate(table)]
    (tmp_path / "wide.csv").write_text("\n".join(lines) + "\n")
    filled = bigrank.complete(tmp_path / "wide.csv").to_pandas().set_index("id")
    assert filled.index[1] == name.replace('""', '"') + " b" and filled.notna().all(axis=None)
    np.testing.assert_array_equal(filled.to_numpy()[~np.isnan(table)], table[~np.isnan(table)])
