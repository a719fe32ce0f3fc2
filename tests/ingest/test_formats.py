"""Formats other than delimited text, and the ways that files arrive."""

import bz2
import functools
import gzip
import http.server
import io
import json
import lzma
import threading
import zipfile

import fsspec
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from scipy import sparse

from bigrank import BigrankWarning, InputError
from bigrank.ingest import read

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

CSV = b"user,item,rating\n1,10,4.5\n1,20,0\n2,10,-3\n"
ENTRIES = [(1, 10, 4.5), (1, 20, 0), (2, 10, -3)]
FRAME = pd.DataFrame(ENTRIES, columns=["user", "item", "rating"])
MATRIX = np.array([[1.5, np.nan, 0], [np.nan, 2, np.nan], [np.nan] * 3])
CELLS = [(0, 0, 1.5), (0, 2, 0), (1, 1, 2)]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": lambda data: zipped({"d/a.csv": data, "__MACOSX/d/._a.csv": b"\0", "README": b"Hi"}),
    "gz in zip": lambda data: zipped({"a.gz": gzip.compress(data)}),
}


@pytest.mark.parametrize("packer", PACKERS)
def test_compression_is_known_by_content(packer, write, entries):
    assert entries(write(PACKERS[packer](CSV))) == ENTRIES
    assert entries(write(PACKERS[packer](FRAME.to_parquet()))) == ENTRIES


@pytest.mark.parametrize("packer", PACKERS)
def test_a_cut_archive_is_refused(packer, write, entries):
    packed = PACKERS[packer](CSV + b"".join(b"%d,1,2\n" % n for n in range(30_000)))
    with pytest.raises(InputError, match="cannot read"):
        entries(write(packed[:-40]))


def test_a_spark_folder_in_natural_order(write, entries, tmp_path):
    for name, content in {
        "part-10.csv": "user,item,rating\n2,10,-3\n",
        "part-2.csv": "item,user,rating\n10,1,4.5\n20,1,0\n",
        "part-3.csv": "",
        "part-4.csv": "user,item,rating\n",
        "_SUCCESS": "",
        ".part-2.csv.crc": "crc\0",
        "README.md": "1,2,3",
    }.items():
        write(content, f"out [1]/{name}")
    assert entries(tmp_path / "out [1]") == ENTRIES
    assert entries(f"{tmp_path}/out*/part-*.csv") == ENTRIES


def test_a_store_may_be_written_into_the_folder_that_is_read(write, store, tmp_path):
    write(CSV)
    assert store(tmp_path).fingerprint == store(tmp_path).fingerprint


def test_parts_without_a_header_follow_the_first(write, entries):
    parts = [write("item,user,rating\n10,1,4.5\n", "xaa"), write("20,1,0\n10,2,-3\n", "xab")]
    assert entries(parts) == ENTRIES


def test_other_tables_in_a_folder_are_not_read_as_ratings(write, entries):
    other = b"movieId,imdbId,tmdbId\n1,114709,862\n"
    assert entries(write(zipped({"ml/ratings.csv": CSV, "ml/links.csv": other}))) == ENTRIES
    with pytest.raises(InputError, match="not laid out like"):
        entries(write(zipped({"a.csv": CSV, "b.csv": other})))


def test_missing_sources(entries, tmp_path):
    for source, message in [
        ("a.csv", "no such file"),
        ("*.csv", "no file matches"),
        ("", "no data"),
    ]:
        with pytest.raises(InputError, match=message):
            entries(tmp_path / source)


def test_urls_and_open_files(write, entries, tmp_path):
    root = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").pipe(
        {f"{root}/a.csv.gz": gzip.compress(CSV), f"{root}/_SUCCESS": b""}
    )
    for source in (root, f"{root}/*.gz", f"{root}/a.csv.gz", write(CSV).as_uri()):
        assert entries(source) == ENTRIES
    assert entries(io.BytesIO(CSV)) == entries(io.StringIO(CSV.decode())) == ENTRIES


def test_http(write, entries, tmp_path):
    write(FRAME.to_parquet(), "a.parquet")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}"
            assert entries(f"{url}/a.parquet?v=1") == ENTRIES
            with pytest.raises(InputError, match="no such file"):
                entries(f"{url}/b.csv")
        finally:
            server.shutdown()


def test_parquet(tmp_path, entries):
    path = tmp_path / "a.parquet"
    for frame in (FRAME[::-1][::-1], FRAME.set_index(["user", "item"]), FRAME.astype(float)):
        frame.to_parquet(path, row_group_size=2)
        assert entries(path) == ENTRIES
    FRAME.to_parquet(tmp_path / "parts", partition_cols=["user"])
    assert entries(tmp_path / "parts") == ENTRIES
    pd.DataFrame(MATRIX, list("xyz"), list("abc")).to_parquet(path)
    assert entries(path) == [("x", "a", 1.5), ("x", "c", 0), ("y", "b", 2)]
    pq.write_table(pa.table({"user": [1, None], "item": [1, 2], "rating": [1, 2]}), path)
    with pytest.raises(InputError, match="record 2: the row id is empty"):
        entries(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot read"):
        entries(path)


def test_json_lines(write, entries, small_blocks):
    assert entries(write(FRAME.to_json(orient="records", lines=True))) == ENTRIES
    assert entries(write("\n".join(map(json.dumps, ENTRIES)))) == ENTRIES
    plain = '{"rating": 1, "tags": [{}], "user": 1, "item": "2020-01-01"}\n' * 300
    late = (
        '\n{"user": 99999999999999999999, "item": "007", "rating": "2.5"}\n{"user": 1, "item": 2}\n'
    )
    found = entries(write(plain + late))
    assert len(found) == 301
    assert (found[0], found[-1]) == ((1, "2020-01-01", 1), ("99999999999999999999", "007", 2.5))
    with pytest.raises(InputError, match=r"line 301: .*user' is not a JSON object"):
        entries(write(plain + '{"user'))
    with pytest.raises(InputError, match="one JSON document"):
        entries(write(FRAME.to_json(orient="records")))
    assert entries(write(b"[user],[item],[rating]" + CSV[16:])) == ENTRIES


@pytest.mark.parametrize("end", ["\n", "\r\n", "\n\n"])
def test_netflix(end, write, entries, small_blocks):
    expected = [(user, movie, user % 5) for movie in (1, 3, 20) for user in range(movie)]
    lines = []
    for movie in (1, 2, 3, 20):
        lines += [f"{movie}:", *(f"{u},{v},2005-09-06" for u, m, v in expected if m == movie)]
    assert entries(write(end.join(lines))) == expected
    with pytest.raises(InputError, match=r"line 29: .*'x'"):
        entries(write("\n".join([*lines, "5,x,2005-09-06"])))


def test_netflix_probes_are_pairs(write, entries):
    for text in ("1:\n30\n40\n2:\n30\n", "1:\n30,2005-12-19\n40,2005-12-19\n2:\n30,2005-12-19\n"):
        (batch,) = read(write(text), values=False)
        assert (batch.rows.to_pylist(), batch.cols.to_pylist()) == ([30, 40, 30], [1, 1, 2])
        with pytest.raises(InputError, match="no ratings"):
            entries(write(text))


def test_excel(tmp_path, entries):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Notes on this workbook"])
    sheet = book.create_sheet("data")
    for row in (["Ratings"], [], ["user", "item", "rating"], [7, 'a\t"b"', 0.1], ["x", "c", None]):
        sheet.append([None, *row])
    sheet["B4"].number_format = "000"
    book.save(path)
    assert entries(path) == [("007", 'a\t"b"', 0.1)]
    sheet.append([None, "y", "d", "#DIV/0!"])
    other = book.create_sheet("table")
    for row in ([None, "p", "q"], ["a", 1.5], ["b", None, 2]):
        other.append(row)
    book.save(path)
    assert entries(path, sheet="table") == [("a", "p", 1.5), ("b", "q", 2)]
    with pytest.warns(BigrankWarning, match="--sheet"), pytest.raises(InputError, match="line 6"):
        entries(path)


@pytest.mark.parametrize("order", "CF")
def test_npy_small_and_streamed(order, tmp_path, entries):
    path = tmp_path / "a.npy"
    np.save(path, np.asarray(MATRIX, ">f4", order))
    assert entries(path) == CELLS
    for shape in [(700, 500), (2, 300_000), (300_000, 2)]:
        matrix = np.full(shape, np.nan, order=order)
        matrix[0, 1], matrix[-1, -1] = 1, 2
        np.save(path, matrix)
        assert entries(path) == [(0, 1, 1), (shape[0] - 1, shape[1] - 1, 2)]


def test_npz(tmp_path, entries, store):
    path = tmp_path / "a.npz"
    sparse.save_npz(path, sparse.csr_array(([1.5, 0, 2], ([0, 0, 1], [0, 2, 1])), (4, 5)))
    assert (entries(path), store(path).shape) == (CELLS, (4, 5))
    np.savez(path, values=FRAME.rating, cols=FRAME.item, rows=FRAME.user)
    assert entries(path) == ENTRIES
    np.savez_compressed(path, MATRIX)
    assert entries(path) == CELLS


def test_pickles_are_never_loaded(tmp_path, entries):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.save(tmp_path / "a.npy", np.array([[Trap()]]))
    np.savez(tmp_path / "a.npz", np.array([[Trap()]]))
    pd.to_pickle(Trap(), tmp_path / "a.pkl")
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(InputError, match="pickle"):
            entries(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("version", [2, 3])
def test_a_users_zarr(version, tmp_path, entries, store):
    group = zarr.open_group(tmp_path / "triples.zarr", zarr_format=version)
    for name in FRAME:
        group.create_array(name, data=FRAME[name].to_numpy(), chunks=(3,))
    assert entries(tmp_path / "triples.zarr") == entries(group) == ENTRIES
    path = tmp_path / "matrix.zarr"
    zarr.create_array(path, data=MATRIX, chunks=(2, 2), fill_value=np.nan, zarr_format=version)
    assert (sorted(entries(path)), store(path).shape) == (CELLS, (3, 3))


def test_a_zarr_with_text_ids_and_lost_chunks(tmp_path, entries):
    group = zarr.open_group(tmp_path / "a.zarr")
    group.create_array("row", shape=(2,), dtype=str)[:] = ["007", "b"]
    group.create_array("col", data=np.array([1, 2]))
    group.create_array("value", data=np.array([3.0, 4.0]), chunks=(1,))
    assert entries(tmp_path / "a.zarr") == [("007", 1, 3), ("b", 2, 4)]
    (tmp_path / "a.zarr/value/c/1").write_bytes(b"junk")
    with pytest.raises(InputError, match="cannot read"):
        entries(tmp_path / "a.zarr")
    (tmp_path / "a.zarr/value/c/1").unlink()
    with pytest.warns(BigrankWarning, match="chunks of 'value'"):
        entries(tmp_path / "a.zarr")


def test_a_store_is_a_source(write, entries, store):
    first = store(write("gene,p,q\nb,1.5,2\nempty,,\na,,3\n"), shard_size=2)
    assert entries(first) == entries(first.path) == [("b", "p", 1.5), ("b", "q", 2), ("a", "q", 3)]
    assert store(first.path, shard_size=2).fingerprint == first.fingerprint
