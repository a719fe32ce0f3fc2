"""`append` gives the entries that one ingest of everything would, in the shards that it touches."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from outputs import put
from revised import as_dict, check, entries_of, frame, grid, ids_of, stored

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.ingest import agreement, planning
from bigrank.store import COLS, ROWS, merging, shards

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")
NAN = np.nan


@pytest.fixture
def path(tmp_path):
    return f"memory://{tmp_path.name}/s"


def written(store, axis):
    """For each shard, whether any revision wrote it."""
    return [store.shard_group(axis, n).startswith("rev") for n in range(len(store.shards[axis]))]


def merged(old, new, rule):
    """Of two (value, weight) pairs."""
    if old is None or rule == "last":
        return new
    if rule == "sum":
        return old[0] + new[0], new[1]
    return (old[0] * old[1] + new[0] * new[1]) / (old[1] + new[1]), old[1] + new[1]


@pytest.mark.parametrize("seed", range(8))
def test_any_sequence_of_changes_agrees_with_a_dict(path, monkeypatch, seed):
    monkeypatch.setattr(agreement, "warn", lambda _: None)
    monkeypatch.setattr(merging, "MOST_LINES", 7)
    monkeypatch.setattr(shards, "MOST_LINES", 7)
    rng, expected, positions = np.random.default_rng(seed), {}, [[], []]
    rule, weighted = [("last", False), ("sum", False), ("mean", True), ("sum", True)][seed % 4]
    spell = [int, "id{}".format, int][seed % 3], ["id{}".format, int][seed % 2]
    reach, options = rng.integers(1, 8, 2), {"weight_column": "w"} if weighted else {}
    store = None
    for step in range(8):
        if step and rng.random() < 0.3:
            axis = int(rng.integers(2))
            gone = [one for one in positions[axis] if one is not None and rng.random() < 0.3]
            if not (left := {k: v for k, v in expected.items() if k[axis] not in gone}):
                continue
            store, expected = bigrank.remove(path, *[None] * axis, gone), left
            positions[axis] = [None if one in gone else one for one in positions[axis]]
        else:
            count = rng.integers(1, 30)
            ids = [
                list(map(f, rng.integers(n * (step + 1), size=count)))
                for f, n in zip(spell, reach, strict=True)
            ]
            values = (rng.integers(-8, 8, count) / [1, 2, 10][step % 3]).tolist()
            weights = rng.integers(1, 4, count).tolist() if rule == "mean" else [2.0] * count
            for row, col, *new in zip(*ids, values, weights, strict=True):
                expected[row, col] = merged(expected.get((row, col)), tuple(new), rule)
            entries = list(zip(*ids, values, *[weights] * weighted, strict=True))
            if step:
                store = bigrank.append(path, frame(entries), **options)
            else:
                store = stored(path, entries, int(rng.integers(3, 40)), rule, **options)
            for known, some in zip(positions, ids, strict=True):
                known += sorted({*some} - {*known})
        found = entries_of(store)
        assert ids_of(store) == positions and found.keys() == expected.keys()
        for pair, (value, weight) in expected.items():
            assert found[pair] == pytest.approx((value, weight) if weighted else value)
        check(store, found)


def test_known_ids_keep_their_positions_and_new_ones_follow(root):
    old = stored(f"{root}/s", grid(2, 2))
    more = [("u1", "i0", 9.0), ("z", "i1", 0.0), ("a", "a", 0.1)]
    new = bigrank.append(old, frame(more))
    check(new, as_dict(grid(2, 2) + more))
    assert ids_of(new) == [["u0", "u1", "a", "z"], ["i0", "i1", "a"]]
    assert (new.repeated, new.dtype, old.dtype) == (1, np.float64, np.float32)


def test_only_the_shards_that_get_entries_are_written(path):
    entries = [(f"u{i}", f"i{j}", 1.0) for i in range(8) for j in (i, (i + 1) % 8)]
    stored(path, entries, shard_size=5)
    new = bigrank.append(path, frame([("u2", "i7", 2.0)]))
    assert written(new, ROWS) == [False, True, False, False]
    assert written(new, COLS) == [False, False, False, True]
    assert new.group.attrs["ids"] == ["row_ids", "col_ids"]
    whole = stored(f"{path}2", [*entries, ("u2", "i7", 2.0)], shard_size=5)
    assert new.fingerprint == whole.fingerprint and new.info() == whole.info()


def test_many_small_appends_make_no_small_shards(path):
    stored(path, grid(20, 1), shard_size=20)
    for night in range(15):
        store = bigrank.append(path, frame([(f"v{night:02}{n}", "i0", 1.0) for n in range(3)]))
    sizes = np.diff(store.shards[ROWS].entries)
    assert sizes.sum() == 65 and sizes.min() >= 9 and sizes.max() <= 20


def test_the_default_size_of_a_shard_grows_with_the_store():
    assert shards.grown_size(shards.default_size(10), 10**9) == shards.default_size(10**9)
    assert shards.grown_size(40, 10**9) == 40


def test_a_store_gains_and_loses_its_shards_of_columns_as_its_shape_needs(path):
    entries = grid(40, 2)
    assert set(stored(path, entries, shard_size=30).shards) == {ROWS}
    for more, axes in ((grid(2, 5), {ROWS, COLS}), (grid(90, 1), {ROWS})):
        store, entries = bigrank.append(path, frame(more)), entries + more
        check(store, as_dict(entries))
        assert set(store.shards) == axes


def test_a_shard_that_is_not_written_is_read_with_wider_indices(path):
    stored(path, [(0, 0, 1.0), (0, 1, 2.0), (1, 1, 3.0)], shard_size=2)
    store = bigrank.append(path, scipy.sparse.coo_array(([4.0], ([1], [2**16])), (2, 2**16 + 1)))
    assert written(store, ROWS) == [False, True]
    assert [store.shard(ROWS, n).indices.dtype for n in (0, 1)] == [np.int32] * 2
    check(store, {(0, 0): 1, (0, 1): 2, (1, 1): 3, (1, 2**16): 4})


def test_complex_values_make_the_whole_store_complex(path):
    stored(path, [(0, 0, -3.0), (1, 0, 2.0)], shard_size=1)
    store = bigrank.append(path, ([1], [1], np.array([1j])))
    check(store, {(0, 0): -3, (1, 0): 2, (1, 1): 1j})
    check(bigrank.remove(path, cols=1), {(0, 0): -3, (1, 0): 2})


def test_integer_ids_become_text_when_they_meet_text(path):
    stored(path, [(7, "a", 1.0), (10, "8", 2.0)])
    store = bigrank.append(path, frame([("7", 8, 3.0), ("007", 9, 4.0)]))
    assert ids_of(store) == [["7", "10", "007"], ["8", "a", "9"]]
    check(store, {("7", "a"): 1, ("10", "8"): 2, ("7", "8"): 3, ("007", "9"): 4})


def test_a_store_whose_ids_are_positions(path):
    bigrank.ingest(np.array([[1, NAN], [NAN, 2]]), path)
    below = np.array([[NAN, 3], [NAN, NAN]])
    bigrank.append(path, below)
    with pytest.warns(BigrankWarning, match="appended .* before"):
        bigrank.append(path, below)
    with pytest.raises(InputError, match="has 3 columns"):
        bigrank.append(path, np.ones((1, 3)), layout="table")
    store = bigrank.append(path, frame([(4, 0, 4.0)]), layout="triples")
    assert store.shape == (5, 2) and store.row_ids.kind == store.col_ids.kind == "positions"
    bigrank.remove(path, rows=[0, 1])
    store = bigrank.append(path, scipy.sparse.coo_array(([5.0], ([1], [2])), (6, 3)))
    assert ids_of(store) == [[None, 1, 2, 3, 4, 5], [0, 1, 2]]
    store = bigrank.append(path, frame([(10**12, 0, 6.0)]))
    check(store, {(1, 2): 5, (2, 1): 3, (4, 0): 4, (10**12, 0): 6})
    with pytest.raises(InputError, match=r"rows of .* have no ids"):
        bigrank.append(path, scipy.sparse.eye_array(2))


def test_a_table_keeps_its_order_and_its_empty_lines(path):
    bigrank.ingest(io.StringIO("name,x,y\nb,1,\na,,2\n"), path, layout="table")
    table = pd.DataFrame([[3, NAN, 4], [NAN] * 3, [NAN, NAN, 5]], [*"zca"], [*"wvx"])
    store = bigrank.append(path, table, layout="table")
    assert ids_of(store) == [[*"bazc"], [*"xywv"]]
    check(store, {("b", "x"): 1, ("a", "y"): 2, ("z", "w"): 3, ("z", "x"): 4, ("a", "x"): 5})


def test_interactions_add_up_and_a_retry_does_not(tmp_path):
    days = {"0": "a,x\nb,y", "1": "a,x\na,x\nc,x", "2": "b,y", "copy": "c,x\na,x\na,x"}
    for name, text in days.items():
        put(tmp_path / name, f"user,item\n{text}\n".encode())
    path = bigrank.ingest(tmp_path / "0", tmp_path / "s", implicit=True).path
    once = bigrank.append(path, tmp_path / "1")
    assert entries_of(once) == {("a", "x"): 3, ("b", "y"): 1, ("c", "x"): 1}
    bigrank.remove(path, rows="c")
    for name in ("1", "copy"):
        with pytest.warns(BigrankWarning, match="--again"):
            check(bigrank.append(path, tmp_path / name), {("a", "x"): 3, ("b", "y"): 1})
    with pytest.raises(InputError, match="1 is in the store already"):
        bigrank.append(path, [tmp_path / "1", tmp_path / "2"])
    store = bigrank.append(path, tmp_path / "1", again=True)
    assert entries_of(store)["a", "x"] == 5 and store.source["implicit"]


def test_the_rule_for_repeats_is_the_stores_unless_another_is_given(path):
    stored(path, [("a", "x", 1.0), ("b", "x", 1.0)], duplicates="error")
    with pytest.raises(InputError, match="row 'b', column 'x' appears more than once"):
        bigrank.append(path, frame([("b", "x", 2.0)]))
    store = bigrank.append(path, frame([("b", "x", 2.0)]), duplicates="mean")
    assert entries_of(store)["b", "x"] == 1.5 and store.source["duplicates"] == "error"
    with pytest.warns(BigrankWarning, match="counts the stored one once"):
        bigrank.append(path, frame([("b", "x", 3.0)]), duplicates="mean")
    for value in (1.0, 2.0, 1.0):
        store = bigrank.append(path, frame([("b", "x", value)]), duplicates="last")
    check(store, {("a", "x"): 1, ("b", "x"): 1})


def test_sums_that_the_user_may_not_mean_are_told(tmp_path, path):
    bigrank.ingest(scipy.sparse.eye_array(2, format="coo"), path)
    with pytest.warns(BigrankWarning, match="--duplicates last replaces them"):
        bigrank.append(path, 2 * scipy.sparse.eye_array(2))
    put(tmp_path / "log.csv", b"user,item\na,x\n")
    store = bigrank.ingest(tmp_path / "log.csv", f"{path}2", implicit=True)
    with pytest.warns(BigrankWarning, match="it now counts twice"):
        bigrank.append(store, tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("user,item,rating\nu0,i0,2\nu1,i0,oops\n", {}, "line 3"),
        ("user,item,rating\n", {}, "no entries|empty"),
        ("user,item,rating,w\nu0,i0,2,1\n", {"weight_column": "w"}, "has weights"),
        ("user,item,rating\nu0,i0,2\n", {"row_column": "item"}, "give --col-column"),
        ("name,i0,i1,i2,i3\nu0,1,2,3,4\nu1,1,2,3,4\n", {}, "with --layout"),
        ("user,item,rating\nu0,i0,2\n", {"duplicates": "most"}, "must be one of"),
        ("user,item,rating\nu0,i0,2\n", {"force": True}, "no option 'force'"),
    ],
)
def test_a_faulty_source_changes_nothing(path, text, options, message):
    old = stored(path, grid(2, 2))
    with pytest.raises(InputError, match=message):
        bigrank.append(path, io.StringIO(text), **options)
    check(old, as_dict(grid(2, 2)))


def test_what_else_is_refused_or_doubted(path):
    store = stored(path, [("a", "x", 1.0, 2.0)], weight_column="w")
    with pytest.raises(InputError, match="give --weight-column"):
        bigrank.append(path, frame([("b", "x", 1.0)]))
    with pytest.raises(InputError, match="to itself"):
        bigrank.append(path, store)
    source = frame([("b", "x", 1.0, 1.0)]).rename_columns(["user", "item", "score", "w"])
    with pytest.warns(BigrankWarning, match="came from 'rating', and those of .* from 'score'"):
        bigrank.append(path, source, weight_column="w")
    bigrank.remove(path, rows="a")
    with pytest.warns(BigrankWarning, match="'b' and 'b ' differ only"):
        bigrank.append(path, frame([("b ", "x", 1.0, 1.0)]), weight_column="w")


def test_a_large_file_is_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "LEAST_PIECE", 500)
    more = [(f"v{i}", f"i{i % 7}", float(i)) for i in range(300)]
    frame(more).to_pandas().to_csv(tmp_path / "more.csv", index=False)
    path = stored(tmp_path / "s", grid(9, 3), shard_size=100, duplicates="sum").path
    check(bigrank.append(path, tmp_path / "more.csv"), as_dict(grid(9, 3) + more))
    with pytest.warns(BigrankWarning, match="skipped"):
        bigrank.append(path, frame(more))


def test_the_command(cli, tmp_path):
    put(tmp_path / "a.csv", b"user,item,rating\nann,x,1\nbo,y,\nbo,x,2\n")
    put(tmp_path / "b.csv", b"user,item,rating\nann,x,5\ncy,y,\ncy,z,3\n")
    bigrank.ingest(tmp_path / "a.csv", tmp_path / "s")
    result = json.loads(cli("append", "s", "b.csv", "--json", "--memory", "1GB").stdout)
    counts = {"entries": 3, "read_entries": 2, "new_entries": 1, "new_rows": 1, "new_cols": 1}
    assert result.items() >= counts.items() and result["appended"]
    source = bigrank.open(tmp_path / "s").source
    assert (source["file_count"], source["entries"], source["empty_values"]) == (2, 4, 2)
    assert source["files"][1].endswith("b.csv") and "identity" not in source


def test_a_glob_that_has_the_ingested_files_is_refused(tmp_path):
    (tmp_path / "day1.csv").write_text("user,item\nann,a\nbo,b\n")
    bigrank.ingest(tmp_path / "day*.csv", tmp_path / "s", implicit=True)
    (tmp_path / "day2.csv").write_text("user,item\nann,b\n")
    with pytest.raises(InputError, match=r"day1\.csv is in the store already"):
        bigrank.append(tmp_path / "s", tmp_path / "day*.csv")
    assert bigrank.append(tmp_path / "s", tmp_path / "day2.csv").max == 1
