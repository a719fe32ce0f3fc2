"""`split`: what goes where, that it reads back, and that a failure leaves nothing."""

import errno
import io
import json
import os
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from handmade import run

import bigrank
from bigrank import BigrankError, BigrankWarning, InputError, split
from bigrank.ingest import files, splitting, spool
from bigrank.io.places import Local

RANDOM = np.random.default_rng(0)
PAIRS = RANDOM.permutation(30 * 20)[:300]
RATINGS = pd.DataFrame(
    {
        "user": [f"{pair // 20:03}" for pair in PAIRS],
        "item": PAIRS % 20 + 10**18,
        "rating": RANDOM.normal(size=300),
    }
)
LOG = pd.DataFrame({"user": RANDOM.integers(9, size=500), "item": RANDOM.integers(12, size=500)})
ORDER = RANDOM.permutation(300)
HOURS = pd.Series(pd.Timestamp("1969-12-25") + pd.to_timedelta(ORDER, "h"))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(spool, "BATCH", 128)
    monkeypatch.setattr(splitting, "_STEP", 64)


def lines_of(frame):
    return list(frame.iloc[:, :3].itertuples(index=False, name=None))


def parts(source, **options):
    split(source, "train.parquet", "test.parquet", force=True, **options)
    return pd.read_parquet("train.parquet"), pd.read_parquet("test.parquet")


@pytest.mark.parametrize("suffix", ["csv", "tsv.gz", "parquet"])
def test_the_files_hold_the_lines_in_their_order(suffix, write, entries):
    train, test, lines = f"a.{suffix}", f"b.{suffix}", lines_of(RATINGS)
    result = split(write(RATINGS.to_csv(index=False)), train, test, fraction=0.1)
    held = entries(test)
    assert len(held) == result["test"]["lines"] == 30
    assert held == [line for line in lines if line in held]
    assert entries(train) == [line for line in lines if line not in held]


@pytest.mark.parametrize("by", ["entry", "row"])
def test_only_the_seed_and_the_entries_decide(by, store):
    def held(source, **options):
        return set(lines_of(parts(source, by=by, **options)[1]))

    assert held(RATINGS) == held(RATINGS[::-1]) == held(store(RATINGS), memory="50MB")
    assert held(RATINGS) != held(RATINGS, seed=1)
    assert held(RATINGS) < held(RATINGS, fraction=0.5)


def test_every_row_and_column_gives_its_share():
    test = parts(np.ones((60, 60)), fraction=0.25)[1]
    for axis in ("row", "col"):
        counts = np.bincount(test[axis], minlength=60)
        # The variance of a binomial count is 60 * 0.25 * 0.75, or about 11.
        assert 5 < counts.var() < 20


def test_the_repeats_of_a_pair_stay_together():
    train, test = (Counter(lines_of(part)) for part in parts(LOG, implicit=True))
    assert not train.keys() & test.keys()
    assert train + test == Counter((*pair, 1) for pair in lines_of(LOG))
    assert abs(test.total() - 100) <= max((train + test).values()) / 2


def test_repeats_that_the_format_adds_are_added():
    matrix = scipy.sparse.coo_array((np.ones(500), (LOG["user"], LOG["item"])))
    sums = LOG.groupby(["user", "item"], as_index=False).size()
    assert sorted(lines_of(pd.concat(parts(matrix)))) == lines_of(sums)


def test_whole_rows_of_a_table(write, entries):
    table = RATINGS.pivot(index="user", columns="item", values="rating")
    table.iloc[:10] = np.nan
    path = write(table.to_csv())
    train, test = parts(path, by="row", fraction=0.25)
    assert (train["row"].nunique(), test["row"].nunique()) == (15, 5)
    assert sorted(lines_of(train) + lines_of(test)) == sorted(entries(path))


@pytest.mark.filterwarnings("ignore:the id .* spans lines")
def test_odd_ids_and_single_precision_read_back(entries):
    ids = ["007", "7", "=A1", "'=A1", "NA", "#tag", 'a,"b"', "a\nb", "é", "1.0"]
    source = ids * 2, [1] * 10 + [2] * 10, np.full(20, 0.1, np.float32)
    split(source, "a.csv", "b.csv", fraction=0.5)
    assert '"=A1"' not in Path("a.csv").read_text("utf-8") + Path("b.csv").read_text("utf-8")
    assert sorted(entries(["a.csv", "b.csv"])) == sorted(entries(source))


@pytest.mark.parametrize(
    "ids", [["a", "a "], ["a\rb", "c"], ["1.0", "2.0"], ["1e+05", "3"], ["NA", "3"]]
)
@pytest.mark.filterwarnings("ignore:the ids .* differ only")
def test_ids_that_text_would_change_need_parquet(ids):
    source = ids * 2, [1, 1, 2, 2], [1, 2, 3, 4]
    with pytest.raises(InputError, match=r"the same from .*; name \.parquet"):
        split(source, "a.csv", "b.csv", implicit=True)
    assert os.listdir() == []
    assert set(pd.concat(parts(source))["row"]) == set(ids)


@pytest.mark.parametrize(
    "times",
    [
        ORDER - 150,
        (ORDER - 150) / 7,
        ORDER * 10**6 + 1_600_000_000 * 10**9,
        HOURS,
        HOURS.dt.tz_localize("Asia/Tokyo"),
        (pd.Timestamp("2020-01-01") + pd.to_timedelta(ORDER, "D")).date,
        HOURS.dt.strftime("%Y-%m-%dT%H:%M:%S.123456789Z"),
        HOURS.dt.strftime("%Y-%m-%d %H:%M:%S UTC"),
        [f"{t.year}/{t.month}/{t.day} {t.hour}:00" for t in HOURS],
        [t.tz_localize("UTC").tz_convert(f"Etc/GMT+{n % 9}").isoformat() for n, t in HOURS.items()],
    ],
    ids=lambda times: str(next(iter(times))),
)
def test_the_latest_lines_are_for_testing(times, write, monkeypatch):
    monkeypatch.setattr(files, "BLOCK", 5000)
    monkeypatch.setattr(files, "_HEAD", 5000)
    frame = RATINGS.assign(when=times)
    for source in (write(frame.to_csv(index=False)), write(frame.to_parquet(), "data.parquet")):
        train, test = parts(source, time_column="when")
        assert lines_of(test) == lines_of(frame[ORDER >= 240])
        assert train["time"].max() < test["time"].min()


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_training_file_can_be_split_again(zone):
    times = (HOURS + pd.to_timedelta(ORDER % 2 * 250, "ms")).dt.tz_localize(zone)
    split(RATINGS.assign(date=times), "a.csv", "b.csv", by="time")
    test = parts("a.csv", by="time", fraction=0.25)[1]
    assert test["time"].tolist() == times[(ORDER >= 180) & (ORDER < 240)].tolist()


@pytest.mark.parametrize("days", [[0] * 9 + [1], [0] + [1] * 9, [0] * 5 + [1] * 4 + [2]])
def test_lines_of_one_time_stay_together(days):
    with pytest.warns(BigrankWarning, match="lines of one time stay together"):
        test = parts(RATINGS[:10].assign(day=days), time_column="day", fraction=0.25)[1]
    assert test["time"].tolist() == [day for day in days if day == days[-1]]


@pytest.mark.parametrize(
    ("form", "column"), [("{u},{i},{t}", 3), ("{t},{u},{i}", 1), ("{u}, {i}, {t}", 3)]
)
def test_the_times_are_neither_ids_nor_values(form, column, write):
    log = [(n % 5, n % 7, n % 10) for n in range(50)]
    path = write("".join(form.format(u=u, i=i, t=t) + "\n" for u, i, t in log))
    test = parts(path, time_column=column, implicit=True)[1]
    assert lines_of(test) == [(u, i, 1) for u, i, t in log if t >= 8]


def test_times_in_partitions_and_among_the_ids(write):
    for day in range(1, 6):
        write(f"user,item,rating\n1,{day},3\n2,{day},4\n", f"log/day=2020-01-0{day}/part.csv")
    assert lines_of(parts("log", time_column="day")[1]) == [(1, 5, 3), (2, 5, 4)]
    assert lines_of(parts("log", time_column="item")[1]) == [(1, 5, 3), (2, 5, 4)]


@pytest.mark.parametrize("time", ["", "03/04/2020", "2020-02-30", "1600000000"])
def test_a_bad_time_is_a_bad_line(time, write):
    times = [f"2020-01-{day:02}" for day in range(1, 11)]
    times.insert(4, time)
    path = write(RATINGS[:11].assign(date=times).to_csv(index=False))
    with pytest.raises(InputError, match="line 6: the time"):
        parts(path, by="time")
    assert [len(part) for part in parts(path, by="time", skip_bad_lines=True)] == [8, 2]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (RATINGS, {"fraction": 20}, "between 0 and 1"),
        (RATINGS, {"by": "col"}, "by must be"),
        (RATINGS, {"seed": -1}, "seed must be"),
        (RATINGS, {"by": "row", "time_column": 4}, "for a split by time"),
        (RATINGS, {"by": "time"}, "name one with --time-column"),
        (RATINGS, {"time_column": "when"}, "has no column 'when'"),
        (RATINGS.assign(time=1, date=2), {"by": "time"}, "'time' or 'date'"),
        (RATINGS.assign(time=1), {"by": "time"}, "every line has the same time"),
        ([RATINGS.assign(time=ORDER), RATINGS.assign(time=HOURS)], {"by": "time"}, "holds dates"),
        (np.eye(5), {"by": "time"}, "no column of times"),
        (pd.DataFrame(np.eye(9) / 2).assign(day=range(9)), {"time_column": "day"}, "a matrix"),
        (np.ones((1, 5)), {"by": "row"}, "every line is of the same row"),
        (np.ones((1, 1)), {}, "nothing to split"),
        (np.eye(5) * 1j, {}, "complex"),
        (LOG, {}, "--implicit"),
        (io.StringIO("".join(f"{n},{n % 4},{n % 7},3\n" for n in range(30))), {}, "an index"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        parts(source, **options)
    assert os.listdir() == []


def test_the_outputs_replace_neither_the_source_nor_each_other(write):
    text = write(RATINGS.to_csv(index=False)).read_text()
    for train, test, message in (
        ("a.csv", "data.csv", "would overwrite"),
        ("a.csv", "./a.csv", "two files"),
        ("a.csv", "b.xlsx", "cannot write"),
        ("-", "b.csv", "not standard output"),
    ):
        with pytest.raises(InputError, match=message):
            split("data.csv", train, test, force=True)
    assert (os.listdir(), Path("data.csv").read_text()) == (["data.csv"], text)


def test_a_full_disk_at_the_last_byte_leaves_both_old_files(monkeypatch):
    class Full(io.BytesIO):
        def __exit__(self, *_):
            raise OSError(errno.ENOSPC, "No space left on device")

    split(RATINGS, "a.csv", "b.csv")
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    real = Local.open_for_writing
    for name in before:
        monkeypatch.setattr(
            Local, "open_for_writing", lambda p, name=name: Full() if name in p.path else real(p)
        )
        with pytest.raises(BigrankError, match="not enough disk space"):
            split(RATINGS, "a.csv", "b.csv", seed=1, force=True)
        assert {name: Path(name).read_bytes() for name in os.listdir()} == before


def test_memory_does_not_grow_with_the_lines(monkeypatch):
    monkeypatch.setattr(spool, "BATCH", 2**15)
    monkeypatch.setattr(splitting, "_STEP", 2**15)
    at = np.arange(2**15)
    batch = pa.record_batch({"user": at % 999, "item": at % 1000, "rating": at % 5, "time": at})

    def peak(batches):
        tracemalloc.start()
        try:
            source = pa.RecordBatchReader.from_batches(batch.schema, [batch] * batches)
            split(source, "a.csv", "b.csv", by="time", force=True)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Less than one byte for each further line.
    assert peak(16) - peak(4) < 12 * 2**15


def test_the_command(write):
    write(RATINGS.assign(timestamp=HOURS).to_csv(index=False))
    command = "split", "data.csv", "--train", "a.csv", "--test", "b.csv", "--by", "time"
    assert "Wrote b.csv: 60 lines" in run(*command).stdout
    assert "--force" in run(*command, code=2).stderr
    result = json.loads(run(*command, "--fraction", "0.9", "--force", "--json").stdout)
    train, test = pd.read_csv("a.csv"), pd.read_csv("b.csv")
    known = test["row"].isin(train["row"]) & test["col"].isin(train["col"])
    assert result["test"] == {
        "path": "b.csv",
        "lines": 270,
        "rows": test["row"].nunique(),
        "cols": test["col"].nunique(),
        "first_time": "1969-12-26 06:00:00",
        "last_time": test["time"].max(),
        "unseen": (~known).sum(),
    }
    assert result == bigrank.split(
        "data.csv", "a.csv", "b.csv", fraction=0.9, by="time", force=True
    )
