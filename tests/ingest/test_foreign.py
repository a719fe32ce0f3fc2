"""Formats that are not read are named, and nothing else is taken for one."""

import gzip
import io
import json
import re
import tarfile
import zipfile
from contextlib import nullcontext

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from PIL import Image
from pyarrow import feather, orc

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.ingest import text

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

RECORDS = [{"user": n // 3, "item": n % 3, "rating": n % 5} for n in range(3000)]
FRAME = pd.DataFrame(RECORDS[:9])


def arrow_stream(path):
    with pa.ipc.new_stream(str(path), pa.table(FRAME).schema) as writer:
        writer.write(pa.table(FRAME))


def tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"), io.BytesIO())


def ods(path):
    with zipfile.ZipFile(path, "w") as archive:
        for member in ("mimetype", "content.xml", "META-INF/manifest.xml"):
            archive.writestr(member, "<a/>")


FORMATS = [
    ("libFM", b"2 3:1 16:1\n5 2:1 14:1\n"),
    ("libSVM", b"# made by dump_svmlight_file\n+1 qid:3 1:0.5 7:-1e-3 # doc\r\n-1 qid:3 2:.5\r\n"),
    ("libSVM", b"1,3 0:4:1 1:9:1\n"),
    ("Vowpal", b"4 |u 196 |i 242\n3.5 1.0 'tag|user a:1 |item b\n1 | price:.23 sqft:.25\n"),
    ("ARFF", b"% Iris\n\n@RELATION iris\n@ATTRIBUTE a NUMERIC\n@DATA\n1,2,3\n"),
    ("SQL dump", b"--\n-- PostgreSQL database dump\n--\n"),
    ("HTML", b"\n<!DOCTYPE html>\n<html>"),
    ("GRIB", b"GRIB\0\0\0\x02\0\0"),
    ("GRIB", b"GRIB\x01\x0d\x0e\x01\0\0"),
    ("ORC", lambda path: orc.write_table(pa.table(FRAME), path)),
    ("Avro", b"Obj\x01\x04\x16avro.schema"),
    ("Arrow stream", arrow_stream),
    ("Feather", lambda path: feather.write_feather(FRAME, path)),
    ("MATLAB", lambda path: scipy.io.savemat(path, {"a": np.eye(2)}, appendmat=False)),
    ("R data", gzip.compress(b"X\n\0\0\0\x03\0\x04\x03\x01")),
    ("R data", gzip.compress(b"RDX3\nX\n\0\0\0\x03")),
    ("Stata", lambda path: FRAME.to_stata(path, version=114)),
    ("Stata", lambda path: FRAME.to_stata(path, version=118)),
    ("SPSS", b"$FL2@(#) IBM SPSS STATISTICS"),
    ("SAS", bytes(12) + b"\xc2\xea\x81\x60\xb3\x14"),
    ("SAS", b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!"),
    ("ODS", ods),
    ("tar", tar),
    ("7z", b"7z\xbc\xaf\x27\x1c\0\x04"),
    ("RAR", b"Rar!\x1a\x07\x01\0"),
    ("TIFF", lambda path: Image.new("L", (2, 2)).save(path, "TIFF")),
    ("FITS", b"SIMPLE  =                    T / conforms"),
]


@pytest.mark.parametrize(("name", "content"), FORMATS, ids=[name for name, _ in FORMATS])
def test_a_format_is_named(name, content, tmp_path, entries):
    path = tmp_path / "data"
    content(path) if callable(content) else path.write_bytes(content)
    for call in (entries, bigrank.complete):
        with pytest.raises(InputError, match=f"data is [^;]*{name}"):
            call(path, skip_bad_lines=True)


@pytest.mark.parametrize(
    "content",
    [
        "ORCID,item,rating\na,b,1\n",
        "GRIB\titem\trating\na\tb\t1\n",
        "BMI,item,rating\na,b,1\n",
        "1 |Toy Story |4\n",
        "1 12:30 4\n",
        "1::2::3\n",
        '{"user": 1, "item": 2, "rating": 3, "tags": ["a", "b"]}',
        json.dumps({**RECORDS[0], "tags": ["a"] * 20_000}),
        '{"a": {"$oid": "x"}, "b": 2, "c": 3}',
    ],
    ids=lambda content: content[:20],
)
def test_entries_are_not_taken_for_another_format(content, write, entries):
    assert len(entries(write(content))) == 1


@pytest.mark.parametrize("count", [2, 3000])
@pytest.mark.parametrize("indent", [None, 0, 2, "\t"])
def test_a_json_document_of_any_form(count, indent, write, entries, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE", 1000)
    records, frame = RECORDS[:count], pd.DataFrame(RECORDS[:count])
    wrapped = {"page": 1, "pages": 2, "count": count, "records": records}
    forms = [records, wrapped, frame.to_dict(), frame.to_dict("list"), frame.to_dict("split")]
    texts = [json.dumps(form, indent=indent) for form in forms]
    texts += [f'{{\n  "records": {json.dumps(records)}\n}}', f'{{"n": 1,\n"r": {texts[0]}}}']
    for content in [*texts, texts[1].encode("utf-16"), gzip.compress(texts[1].encode())]:
        with pytest.raises(InputError, match="one JSON document"):
            entries(write(content), skip_bad_lines=True)


def test_a_broken_first_line_of_json_is_a_bad_line(write, entries):
    lines = ['{"user": 1, "item":', *map(json.dumps, RECORDS)]
    assert len(entries(write("\n".join(lines)), skip_bad_lines=True)) == len(RECORDS)


@pytest.mark.parametrize(
    ("cell", "warning", "values"),
    [
        (None, "1 formula with no stored value.*C3", [1]),
        (b'<c r="C3"><f>C2*2</f><v>0</v></c>', "stand-in of 0", [1, 0]),
        (b'<c r="C3" t="str"><f t="shared" si="0"/></c>', "no stored value", [1]),
        (b'<c r="C3"><f>C2*2</f><v>2</v></c>', None, [1, 2]),
        (b'<c r="C3" t="str"><f>""</f><v></v></c>', None, [1]),
    ],
)
def test_formulas_that_were_never_calculated(cell, warning, values, tmp_path, entries):
    book, saved, path = openpyxl.Workbook(), io.BytesIO(), tmp_path / "a.xlsx"
    book.active["A1"] = "=1+1"
    sheet = book.create_sheet("data")
    for row in (["user", "item", "rating"], [1, 1, 1], [1, 2, "=C2*2"]):
        sheet.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w") as new:
        for member in old.namelist():
            xml = old.read(member)
            new.writestr(member, re.sub(rb'<c r="C3".*?</c>', cell, xml) if cell else xml)
    with pytest.warns(BigrankWarning, match=warning) if warning else nullcontext():
        assert [value for *_, value in entries(path)] == values
