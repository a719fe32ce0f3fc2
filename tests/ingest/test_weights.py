"""Weights from a source to a store, and from there to the entries that a method sees."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import zarr
from click.testing import CliRunner

import bigrank
from bigrank.cli import evaluate
from bigrank.cli import ingest as ingest_command
from bigrank.errors import BigrankWarning, InputError
from bigrank.ingest import ReadOptions, read
from bigrank.ingest.stored import store_entries
from bigrank.sampling.view import Holdout, View
from bigrank.store import COLS, ROWS, Ids, Store, StoreWriter, executor, ordering
from bigrank.store.weights import packed

LINES = [(1, 10, 4.0, 2.0), (1, 20, 0.0, 0.5), (2, 10, 2.5, 1.0), (3, 20, -1.0, 0.1)]
NAMES = ["user", "item", "rating", "w"]
FRAME = pd.DataFrame(LINES, columns=NAMES)
CSV = FRAME.to_csv(index=False)


def held(store):
    """The store's (row id, column id, value, weight)."""
    return [
        (store.row_ids[row], store.col_ids[col], *record)
        for rows, cols, records in store_entries(store, weights=True)
        for row, col, record in zip(rows.tolist(), cols.tolist(), records.tolist(), strict=True)
    ]


@pytest.mark.parametrize(
    "save",
    [
        lambda path: FRAME.to_csv(path, index=False),
        lambda path: FRAME.to_csv(path, index=False, sep=";", decimal=","),
        lambda path: FRAME[NAMES[::-1]].to_csv(path),
        lambda path: FRAME.to_parquet(path),
        lambda path: FRAME.to_parquet(path, partition_cols=["user"]),
        lambda path: FRAME.to_parquet(path, partition_cols=["w"]),
        lambda path: FRAME.to_json(path, orient="records", lines=True),
        lambda path: FRAME.to_excel(path, index=False),
    ],
)
def test_files(store, tmp_path, save):
    save(path := tmp_path / "data.xlsx")
    assert held(store(path, weight_column="w")) == LINES


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (FRAME, {"weight_column": "w"}),
        (pl.from_pandas(FRAME), {"weight_column": "w"}),
        (pa.Table.from_pandas(FRAME), {"weight_column": 4}),
        (FRAME.to_records(index=False), {"weight_column": "w"}),
        (FRAME.to_numpy(), {"weight_column": 4, "layout": "triples"}),
        (LINES, {"weight_column": 4}),
        (tuple(FRAME[name].to_numpy() for name in NAMES), {}),
    ],
)
def test_objects(store, source, options):
    assert held(store(source, **options)) == LINES


@pytest.mark.parametrize("at", range(4))
def test_the_other_columns_are_found_around_the_weights(store, write, at):
    order = [*NAMES[:at], "w", *NAMES[at:3]]
    path = write(FRAME[order].to_csv(index=False, header=False))
    assert held(store(path, weight_column=at + 1)) == LINES


def test_a_column_called_weight(store, write):
    path = write(CSV.replace("rating,w", "amplitude,weight"))
    with pytest.raises(InputError, match=r"could be 'amplitude' or 'weight'.*--weight-column"):
        store(path)
    assert held(store(path, weight_column="weight")) == LINES
    with pytest.raises(InputError, match="cannot hold both the weights"):
        store(path, weight_column="weight", value_column=4)


def test_interactions(store, write):
    path = write("user,item,weight\n1,5,2\n1,5,4\n2,6,0.5\n")
    assert held(store(path, implicit=True, weight_column="weight")) == [
        (1, 5, 2, 3),
        (2, 6, 1, 0.5),
    ]
    with pytest.raises(InputError, match=r"no column for the values.*'weight' holds the weights"):
        store(path, weight_column="weight")


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        ("-1", "the weight '-1.*' is negative"),
        ("inf", "the weight 'inf' is infinite"),
        ("1e999", "the weight '1e999' is infinite"),
        ("nan", "the weight is missing"),
        ("", "the weight is missing"),
        ("heavy", "the weight 'heavy' is not a number"),
    ],
)
def test_a_bad_weight_names_its_line(store, write, cell, problem):
    path = write(f"{CSV}4,10,1,0\n5,10,1,{cell}\n")
    with pytest.raises(InputError, match=f"line 7: {problem}"):
        store(path, weight_column="w")
    assert held(store(path, weight_column="w", skip_bad_lines=True)) == LINES


def test_a_bad_weight_in_a_frame(store):
    with pytest.raises(InputError, match="record 3: the weight is missing"):
        store(FRAME.assign(w=[1, 0, np.nan, 1]), weight_column="w")
    with pytest.raises(InputError, match="complex weights"):
        store(FRAME.assign(w=1j), weight_column="w")
    with pytest.raises(InputError, match="name or the number of a column"):
        store(FRAME, weight_column=np.ones(4))


def test_a_weight_of_zero_is_no_line(store, write):
    plain = store(write(CSV), weight_column="w")
    more = store(write(f"{CSV}1,10,9,0\nann,30,oops,0.0\n7,10,,\n", "more.csv"), weight_column="w")
    assert (more.fingerprint, more.info()) == (plain.fingerprint, plain.info())
    assert (more.source["zero_weights"], more.source["empty_values"]) == (2, 1)
    with pytest.raises(InputError, match=r"no entries.*4 lines with a weight of 0"):
        store(FRAME.assign(w=0), weight_column="w")


def test_markers_for_missing_values_are_weights_like_any_other(store, write):
    assert held(store(write(CSV), weight_column="w", missing=2)) == LINES


@pytest.mark.parametrize(
    ("rule", "merged"), [("last", (5, 3)), ("mean", (4, 4)), ("sum", (6, 2))], ids=str
)
def test_repeated_pairs(store, rule, merged):
    source = [0, 1, 0], [0, 0, 0], [1, 0.1, 5], [1, 0.7, 3]
    assert held(store(source, rule)) == [(0, 0, *merged), (1, 0, 0.1, 0.7)]


def test_the_facts_of_a_store(store, write):
    made = store(FRAME, weight_column="w", shard_size=1)
    mean = np.average(FRAME.rating, weights=FRAME.w)
    spread = np.average((FRAME.rating - mean) ** 2, weights=FRAME.w) ** 0.5
    assert (made.mean, made.std, made.info()["mean_weight"]) == pytest.approx((mean, spread, 0.9))
    plain = store(FRAME)
    assert plain.mean_weight is None and "mean_weight" not in plain.info()
    assert "weights" not in plain.source
    other = store(FRAME.assign(w=FRAME.w * 1e307 * 8), weight_column="w", shard_size=1)
    assert (other.mean, other.mean_weight) == pytest.approx((mean, 7.2e307))
    assert other.fingerprint != made.fingerprint


def test_a_store_as_the_source(store, write):
    made, more = store(FRAME, weight_column="w"), write("user,item,rating,w\n9,10,1,7\n")
    assert store(made).fingerprint == made.fingerprint
    assert held(store([made.path, more], weight_column="w")) == [*LINES, (9, 10, 1, 7)]
    with pytest.raises(InputError, match=r"has weights and .*data.csv has none"):
        store([made.path, more])
    with pytest.warns(BigrankWarning, match=r"weights in .* are not used"):
        assert next(iter(read(made))).values.tolist() == FRAME.rating.tolist()


def test_sources_without_such_a_column_are_refused(store, write):
    market = write("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 3\n", "a.mtx")
    table = write("name,a,b,w\nx,1.5,2.5,1\ny,0.5,3.5,2\nz,0.25,1.5,2\n")
    for source in (market, table, np.eye(4), scipy.sparse.eye_array(4)):
        with pytest.raises(InputError, match="has no column of weights"):
            store(source, weight_column=4)


def test_what_cannot_use_weights_refuses_them(store, write):
    with pytest.raises(InputError, match="is for ingest, split, fit and fold-in"):
        read(write(CSV), ReadOptions(weight_column="w"))
    with pytest.raises(InputError, match="fourth array is weights"):
        list(read(tuple(zip(*LINES, strict=True))))
    with pytest.raises(InputError, match="does not apply to filling gaps"):
        bigrank.complete(FRAME, weight_column="w")
    with pytest.raises(InputError, match="have weights, which filling gaps cannot use"):
        bigrank.complete(store(FRAME, weight_column="w"))


def test_split_keeps_the_weights(store, tmp_path):
    paths = [tmp_path / "train.csv", tmp_path / "test.parquet"]
    timed = FRAME.assign(time=[4, 3, 2, 1])
    result = bigrank.split(timed, *paths, fraction=0.5, by="time", weight_column="w")
    assert held(store(paths, weight_column=result["weight_column"])) == LINES


def test_the_command(write, tmp_path):
    given = [str(write(CSV)), "--weight-column", "w", "-o"]
    told = CliRunner().invoke(ingest_command.command, [*given, str(tmp_path / "a")]).stdout
    assert "values from 'rating', weights from 'w'" in told and "a mean of 0.9" in told
    told = CliRunner().invoke(ingest_command.command, [*given, str(tmp_path / "b"), "--json"])
    assert json.loads(told.stdout)["mean_weight"] == pytest.approx(0.9)


def test_a_command_that_counts_every_line_once_refuses_the_option():
    told = CliRunner().invoke(evaluate.command, ["model", "test.csv", "--weight-column", "w"])
    assert told.exit_code == 2 and "evaluate takes no --weight-column" in told.stderr


def test_the_saved_format():
    path = Path(__file__).parents[1] / "formats" / "store-v2-weights.zarr"
    assert held(Store(path)) == LINES and Store(path).mean_weight == pytest.approx(0.9)
    assert zarr.open_group(path, mode="r")["by_row/0/weights"][:].tolist() == FRAME.w.tolist()


@pytest.mark.parametrize("rule", ["last", "mean", "sum"])
def test_every_way_of_sorting_gives_one_store(tmp_path, monkeypatch, rule):
    rng, shape = np.random.default_rng(0), (60, 900)
    # Row 0 and column 0 overfill a bucket, and the last row is empty.
    rows, cols = (rng.integers(n - 1, size=3000) * (rng.random(3000) < 0.8) for n in shape)
    values, weights = rng.integers(5, size=3000) / 10, rng.integers(1, 9, 3000).astype(float)
    weights[1500:] /= 10

    def written(name):
        with StoreWriter(tmp_path / name, "1MB", rule, 500) as writer:
            for part in np.split(np.arange(3000), 10):
                writer.append(rows[part], cols[part], packed(values[part], weights[part]))
            return writer.finish(*map(Ids.positions, shape))

    whole = written("whole")
    frame = pd.DataFrame({"i": rows, "j": cols, "v": values, "w": weights, "m": values * weights})
    pairs = frame.groupby(["i", "j"])
    expected = {
        "last": (pairs.v.last(), pairs.w.last()),
        "mean": (pairs.m.sum() / pairs.w.sum(), pairs.w.sum()),
        "sum": (pairs.v.sum(), pairs.w.mean()),
    }
    np.testing.assert_allclose(held(whole), pd.concat(expected[rule], axis=1).reset_index())
    monkeypatch.setattr(ordering, "_KEY_BITS", 0)
    assert written("argsort").fingerprint == whole.fingerprint
    monkeypatch.setattr(executor, "LEAST_BYTES", 20_000)
    assert written("on disk").fingerprint == whole.fingerprint


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("holdout", [None, Holdout(0.3, 1, False), Holdout(0.3, 1, True)])
def test_a_view_keeps_each_weight_with_its_value(store, transposed, stride, holdout):
    rows, cols = np.nonzero(np.random.default_rng(0).random((30, 20)) < 0.5)
    values = np.arange(1.0, len(rows) + 1)
    made = store((rows, cols, values, 3 * values), shard_size=100)
    view = View(made, np.dtype(np.float32), 0.0, values.mean(), transposed, holdout, stride)
    for axis in (ROWS, COLS)[: 2 if stride == 1 else 1]:
        for number in range(len(view.shards(axis))):
            own = view.entries(axis, number)
            for entries in (own, own.adjoint(view.shape[1 - axis])):
                assert entries.fields["weight"].dtype == np.float32
                np.testing.assert_allclose(entries.fields["weight"], entries.values, rtol=1e-6)
