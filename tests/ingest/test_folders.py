"""Partitioned folders, tables with a log, and listings that have changed."""

import json
import shutil

import boto3
import fsspec
import numpy as np
import pandas as pd
import pyarrow.dataset
import pytest
import zarr
from s3_server import s3_url  # noqa: F401

import bigrank
from bigrank import BigrankWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

ENTRIES = [(7, 10, 4.5), (7, 20, 0), (8, 10, -3), (8, 30, 2), (12, 20, 1.5), (12, 30, 1)]


@pytest.fixture(params=["parquet", "csv", "headerless", "jsonl"])
def partitioned(request, tmp_path):
    """Write a frame as Hive would. The folder above the table looks like a partition too."""
    root = tmp_path / "user=ann" / "table"

    def partitioned(frame, *keys):
        for values, part in frame.groupby(list(keys)):
            folder = root.joinpath(*(f"{k}={v}" for k, v in zip(keys, values, strict=True)))
            folder.mkdir(parents=True)
            part, path = part.drop(columns=list(keys)), folder / "part-0"
            if request.param == "parquet":
                part.to_parquet(path, index=False)
            elif request.param == "jsonl":
                part.to_json(path, orient="records", lines=True)
            else:
                part.to_csv(path, index=False, header=request.param == "csv")
        return root

    partitioned.headed = request.param != "headerless"
    return partitioned


@pytest.mark.parametrize("columns", ["user item rating", "store product sales", "site a b"])
def test_a_key_supplies_the_row_ids(columns, partitioned, entries):
    root = partitioned(pd.DataFrame(ENTRIES, columns=columns.split()), columns.split()[0])
    files = [next(root.glob(f"*={n}/*")) for n in (7, 8, 12)]
    zipped = shutil.make_archive(root, "zip", root)
    for source in (root, f"{root}/*/part-0", f"{root}/**", files, zipped):
        assert entries(source) == ENTRIES
    assert entries(files[0], row_column=columns.split()[0]) == ENTRIES[:2]


def test_a_key_supplies_the_column_ids(partitioned, entries):
    root = partitioned(pd.DataFrame(ENTRIES, columns=["user", "shop", "rating"]), "shop")
    asked = {} if partitioned.headed else {"col_column": "shop"}
    assert sorted(entries(root, **asked)) == ENTRIES


def test_keys_supply_both_ids(partitioned, entries):
    frame = pd.DataFrame(ENTRIES, columns=["store", "shelf", "sales"])
    root = partitioned(frame, "store", "shelf")
    assert entries(root) == ENTRIES


def test_keys_are_ids_as_typed(partitioned, entries):
    frame = pd.DataFrame({"store": ["008", "7.0", "a%2Fb"], "item": 1, "rating": 2})
    assert [row for row, *_ in entries(partitioned(frame, "store"))] == [7, "008", "a/b"]


def test_a_key_beside_three_columns_is_asked_about(partitioned, entries):
    frame = pd.DataFrame(ENTRIES, columns=["store", "a", "b"]).assign(c=1)
    root = partitioned(frame, "store")
    with pytest.raises(InputError, match=r"partition keys \('store'\).*--row-column"):
        entries(root)
    assert entries(root, row_column="store", col_column=1, value_column=2) == ENTRIES


def test_spare_keys_are_asked_about(partitioned, entries):
    frame = pd.DataFrame(ENTRIES, columns=["store", "a", "b"]).assign(region="north")
    root = partitioned(frame, "region", "store")
    with pytest.raises(InputError, match=r"partition keys \('region', 'store'\)"):
        entries(root)
    assert entries(root, row_column="store", col_column=1, value_column=2) == ENTRIES


def test_a_date_beside_triples(partitioned, entries):
    frame = pd.DataFrame(ENTRIES, columns=["user", "item", "rating"]).assign(date="2020-01-01")
    root = partitioned(frame, "date")
    if not partitioned.headed:
        with pytest.warns(BigrankWarning, match="key 'date' is not read"):
            assert entries(root) == ENTRIES
    assert (
        entries(
            root,
            **({} if partitioned.headed else {"row_column": 1, "col_column": 2, "value_column": 3}),
        )
        == ENTRIES
    )


def test_an_arrow_dataset_of_partitions(entries, tmp_path):
    frame = pd.DataFrame(ENTRIES, columns=["store", "sku", "units"])
    frame.to_parquet(tmp_path / "parts", partition_cols=["store"])
    dataset = pyarrow.dataset.dataset(tmp_path / "parts", partitioning="hive")
    assert sorted(entries(dataset)) == ENTRIES


def test_a_key_is_no_column_of_a_table(write, entries, tmp_path):
    write("p,q,r\n1.5,,2\n", "age=30/a.csv")
    with pytest.warns(BigrankWarning, match="key 'age' is not read"):
        assert entries(tmp_path, layout="table") == [(0, "p", 1.5), (0, "r", 2)]
    assert entries(tmp_path, layout="table", row_column="age") == [(30, "p", 1.5), (30, "r", 2)]


LOGS = {
    "Delta Lake": "_delta_log/00000000000000000000.json",
    "Iceberg": "metadata/00001-5f2c.metadata.json",
    "Hudi": ".hoodie/hoodie.properties",
}


@pytest.mark.parametrize("kind", LOGS)
def test_a_table_with_a_log_is_refused(kind, write, entries, tmp_path, s3_url):  # noqa: F811
    frame = pd.DataFrame(ENTRIES, columns=["user", "item", "rating"])
    file = write(frame.to_parquet(), "lake/t/data/part-0.parquet")
    write(frame.to_csv(index=False), "lake/t/export.csv")
    assert entries(file.parent) == ENTRIES
    write(json.dumps({}), f"lake/t/{LOGS[kind]}")
    lake = tmp_path / "lake"
    fsspec.filesystem("s3").put(str(lake), f"{s3_url}/lake", recursive=True)
    (tmp_path / "link").symlink_to(file.parent)
    sources = [tmp_path / "link", shutil.make_archive(lake, "zip", lake / "t")]
    for root in (lake, f"{s3_url}/lake"):
        sources += [root, f"{root}/t", f"{root}/t/data", f"{root}/t/*/*.parquet"]
    for source in sources:
        with pytest.raises(InputError, match=f"(lake/t|lake.zip) is an? {kind} table"):
            entries(source)
    with pytest.raises(InputError, match=kind):
        bigrank.complete(file)
    assert entries(lake / "t/export.csv") == ENTRIES


def test_each_read_of_a_bucket_lists_it_afresh(entries, s3_url, tmp_path):  # noqa: F811
    def put(key, data):
        """Behind s3fs's back, as another process would."""
        client.put_object(Bucket=s3_url.removeprefix("s3://"), Key=key, Body=data)

    client = boto3.client("s3")
    sources = [f"{s3_url}/parts/a/*.csv", f"{s3_url}/parts", f"{s3_url}/parts/*"]
    for count, source in enumerate(sources * 2, 1):
        put(f"parts/a/{count}.csv", b"%d,1,2\n" % count)
        assert len(entries(source)) == count
    put("parts/a/1.csv", b"1,1,2\n1,2,3\n")
    assert entries(f"{s3_url}/parts/a/1.csv") == [(1, 1, 2), (1, 2, 3)]

    group = zarr.open_group(tmp_path / "a.zarr")
    for name in ("row", "col", "value"):
        group.create_array(name, data=np.array([1, 2]))
        for file in filter(lambda path: path.is_file(), (tmp_path / "a.zarr").rglob("*")):
            put(str(file.relative_to(tmp_path)), file.read_bytes())
        if name == "col":
            with pytest.raises(InputError, match="must hold one 2-D array"):
                entries(f"{s3_url}/a.zarr")
    assert entries(f"{s3_url}/a.zarr") == [(1, 1, 1), (2, 2, 2)]
