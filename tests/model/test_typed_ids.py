"""Ids that are neither integers nor text are found as the user had them."""

import datetime
import uuid
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bigrank
from bigrank.ingest import frames, read
from bigrank.store import Ids

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

N = 8
KINDS = {
    "days": pd.date_range("2020-01-01", periods=N),
    "nanoseconds": pd.date_range("2020-01-01", periods=N, freq="500000001ns", unit="ns"),
    "milliseconds": pd.date_range("2020-01-01", periods=N, freq="500ms", unit="ms"),
    "zoned": pd.date_range("2020-10-25", periods=N, freq="h", tz="Europe/Oslo", unit="ns"),
    "dates": pd.Index([datetime.date(2020, 1, n + 1) for n in range(N)]),
    "clock": pd.Index([datetime.time(n) for n in range(N)]),
    "months": pd.period_range("2020-01", periods=N, freq="M"),
    "years": pd.period_range("2020", periods=N, freq="Y"),
    "weeks": pd.period_range("2020-01", periods=N, freq="W"),
    "durations": pd.timedelta_range("-1h", periods=N, freq="1800500ms", unit="ns"),
    "uuids": pd.Index([uuid.UUID(int=n << 124 | n) for n in range(N)]),
    "bytes": pd.Index([bytes([97, 36 * n]) for n in range(N)]),
    "decimals": pd.Index([Decimal(n).scaleb(-1).quantize(Decimal("1E-10")) for n in range(N)]),
    "float32": pd.Index(np.arange(N, dtype=np.float32) * np.float32(0.2)),
}
VALUES = np.add.outer(np.arange(N), np.arange(N) / 10) + 0.05


def ids_of(source):
    return [one for batch in read(source) for one in batch.rows.to_pylist()]


@pytest.mark.parametrize("kind", KINDS)
def test_labels_of_a_frame_are_found(kind):
    labels = KINDS[kind]
    model = bigrank.fit(pd.DataFrame(VALUES, labels, labels), rank=0)
    dense = model.to_dense()
    for asked in (labels, list(labels), labels.to_numpy(), labels.to_series()):
        np.testing.assert_allclose(model.predict(asked, asked[::-1]), dense[:, ::-1].diagonal())
    assert model.predict(labels[5], labels[2]) == pytest.approx(dense[5, 2])
    pairs = pd.DataFrame({"row": labels, "col": labels[::-1], "value": 1.0})
    errors = model.evaluate(pairs)
    assert errors["unknown_rows"] == errors["unknown_cols"] == 0


def test_every_method_takes_times():
    days, hours = KINDS["days"], KINDS["zoned"]
    frame = pd.DataFrame(VALUES**2, days, hours).mask(np.eye(N, dtype=bool))
    model = bigrank.fit(frame[:-1], rank=2, method="als")
    (best,) = model.recommend(days[5], min_count=0).to_pylist()
    assert (best["row"], best["col"]) == ("2020-01-06", str(hours[5]))
    assert model.recommend(days[-2:].to_numpy(), 1)["row"].to_pylist() == [
        "2020-01-07",
        "2020-01-08",
    ]
    assert model.similar(hours[3].tz_convert("UTC"), 1)["col"].to_pylist() == [str(hours[3])]
    grown = model.fold_in(frame[-1:].melt(ignore_index=False).rename_axis("row"), col_column=2)
    assert grown.row_counts[grown.row_ids.lookup(days[-1])].tolist() == [N - 1]
    expected = model.to_dense()[5]
    for asked in (pl.Series(hours), pa.array(hours), hours.to_pydatetime()):
        np.testing.assert_allclose(model.predict(datetime.date(2020, 1, 6), asked), expected)
    for unit in ("D", "h", "s", "ns"):
        np.testing.assert_allclose(
            model.predict(np.datetime64("2020-01-06", unit), hours), expected
        )


@pytest.mark.parametrize(
    ("stored", "asked"),
    [
        (["2020-01-01 00:00:00", "2020-01-02 00:00:00"], pd.Timestamp("2020-01-02")),
        (["2020-01-01", "2020-01-01 00:00:00.500000000"], np.datetime64("2020-01-01T00:00:00.5")),
        (["2020-01-01 00:00:00.000000Z", "2020-01-01 01:00:00.000000Z"], "2020-01-01T02:00+01:00"),
        (["0E-10", "20.0000000000"], Decimal("20.0000000000")),
        (["1.0000000000", "0E-10"], 0),
        (["0.50", "1.50"], Decimal("1.50")),
        (["0.25", "1.0"], 1.0),
        (["600", "601"], pd.Period("2020-02")),
        (["200", "201"], pd.Period("2020Q2")),
        (["2621", "2610"], pd.Period("2020-01-01", "W")),
        ([600, 601], pd.Period("2020-02")),
        (["438288", "438289"], pd.Period("2020-01-01 01:00", "h")),
        (["3600000000", "7200000000"], pd.Timedelta("2h")),
        (["b'a'", "b'\\xff'"], b"\xff"),
        (["\0\1", "\0\2"], b"\0\2"),
        (["False", "True"], True),
    ],
)
def test_ids_as_the_release_stored_them_are_found(stored, asked):
    ids = Ids(stored)
    ids.ordinals = True
    assert ids.lookup([asked]).tolist() == ids.lookup(pd.Index([asked])).tolist() == [1]


def test_only_files_of_the_release_may_hold_ordinals(tmp_path):
    formats = Path(__file__).parents[1] / "formats"
    for version in (1, 2):
        store = bigrank.open(formats / f"store-v{version}.zarr")
        model = bigrank.load(bigrank.fit(store, rank=0, output=tmp_path / f"{version}.zarr").path)
        assert store.row_ids.ordinals == model.col_ids.ordinals == (version == 1)


@pytest.mark.parametrize(
    ("stored", "asked"),
    [
        (["1.1", "1.2"], "1.10"),
        (["1.10", "1.2"], "1.1"),
        (["2020-01-01"], pd.Timestamp("2020-01-01 00:00:00.000000001")),
        (["2020-01-01"], pd.Timestamp("2020-01-01", tz="UTC")),
        (["2020-01-01"], pd.NaT),
        (["2020-01-01", "total"], "2020-02-30"),
        (["007"], Decimal(7)),
        ([600, 601], "2020-02"),
    ],
)
def test_other_ids_stay_unknown(stored, asked):
    assert Ids(stored).lookup([asked]).tolist() == [-1]


def test_parquet_ids(tmp_path):
    one, path = uuid.UUID("12345678-1234-5678-1234-567812345678"), tmp_path / "a.parquet"
    for ids, expected in [
        (pa.array([one.bytes], pa.uuid()), [str(one)]),
        (pa.array([b"\xff" * 16], pa.binary(16)), [str(uuid.UUID(int=2**128 - 1))]),
        (pa.array([b"\xff\0", "é".encode()]), ["0xff00", "é"]),
        (pa.array([b"\xff\0"]).dictionary_encode(), ["0xff00"]),
        (pa.array([Decimal(0), Decimal(100)], pa.decimal128(38, 10)), [0, 100]),
        (pa.array([Decimal("100"), Decimal("1.5")], pa.decimal128(38, 10)), ["100", "1.5"]),
        (pa.array([Decimal(10**25)], pa.decimal128(38, 0)), [str(10**25)]),
    ]:
        rest = [1] * len(ids)
        pq.write_table(pa.table({"user": ids, "item": rest, "rating": rest}), path)
        assert ids_of(path) == expected
        assert Ids(expected).lookup(ids.to_pylist()).tolist() == list(range(len(ids)))


@pytest.mark.parametrize("kind", [pa.large_string(), pa.large_binary()])
def test_a_slice_of_text_past_2_gib(kind):
    data = np.zeros(2**31 + 4, np.uint8)  # Only its last page is ever touched.
    data[-4:] = list(b"abcd")
    offsets = np.array([0, 2**31, 2**31 + 2, 2**31 + 4])
    text = pa.Array.from_buffers(kind, 3, [None, pa.py_buffer(offsets), pa.py_buffer(data)])
    coded = pa.DictionaryArray.from_arrays(pa.array([1, 2]), text)
    for ids in (text[1:], coded):
        assert ids_of(pa.table({"user": ids, "item": [1, 2], "rating": [3, 4]})) == ["ab", "cd"]


def test_long_text_comes_in_smaller_batches(monkeypatch):
    monkeypatch.setattr(frames, "RUN_TEXT", 1000)
    users = [f"{n:0100}" for n in range(50)]
    for ids in (pa.array(users), pa.array(users, pa.string_view()), pd.Categorical(users)):
        batches = list(read(pa.table({"user": ids, "item": [1] * 50, "rating": [1] * 50})))
        assert max(len(batch.rows) for batch in batches) < 10
        assert [one for batch in batches for one in batch.rows.to_pylist()] == users
