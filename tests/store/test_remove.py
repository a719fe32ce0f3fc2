"""`remove` leaves nothing of a line in the store, and the rest as it was."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from outputs import files, put
from revised import all_bytes, as_dict, check, dying, entries_of, grid, ids_of, stored

import bigrank
from bigrank import BigrankWarning, InputError
from bigrank.store import COLS, ROWS
from bigrank.synth import synth

SECRET, VALUE = "ann.smith@example.org", 1234.5678


def without(entries, rows=(), cols=()):
    return as_dict(entry for entry in entries if entry[0] not in rows and entry[1] not in cols)


def test_rows_and_columns_go_from_both_orders_and_the_others_stay_in_place(root):
    old = stored(f"{root}/s", grid(4, 3), shard_size=6)
    before = ids_of(old)
    new = bigrank.remove(old, rows="u1", cols={"i2"})
    check(new, without(grid(4, 3), ["u1"], ["i2"]))
    assert ids_of(new) == [["u0", None, "u2", "u3"], ["i0", "i1", None]] != before
    assert set(new.shards) == {ROWS, COLS} and new.fingerprint != old.fingerprint


def test_only_the_shards_that_had_its_entries_are_written(tmp_path):
    entries = [(f"u{i}", f"i{j}", 1.0) for i in range(8) for j in (i, (i + 1) % 8)]
    stored(tmp_path / "s", entries, shard_size=4)
    new = bigrank.remove(tmp_path / "s", rows=["u2"])
    for axis in (ROWS, COLS):
        kept = [new.shard_group(axis, n).startswith("by_") for n in range(4)]
        assert kept == [True, False, True, True]
    assert new.id_prefix(COLS) == "col_ids"


@pytest.mark.parametrize("axis", ["rows", "cols"])
def test_no_byte_of_the_id_or_the_entries_is_left(tmp_path, axis):
    pair = f"{SECRET},i1" if axis == "rows" else f"u1,{SECRET}"
    lines = [f"{row},{col},{value}" for row, col, value in grid(6, 5)]
    source = tmp_path / f"{SECRET}.csv"
    source.write_text("\n".join(["user,item,rating", *lines, f"{pair},{VALUE}", f"u2,i2,{SECRET}"]))
    folder = tmp_path / "stores"
    bigrank.ingest(source, folder / "s", skip_bad_lines=True)
    # What a killed revision and a killed `ingest --force` leave.
    with pytest.raises(OSError), dying(10):
        bigrank.remove(folder / "s", rows="u0")
    shutil.copytree(folder / "s", folder / ".s.bigrank/new-0123")
    shutil.copytree(folder / "s", folder / ".s.bigrank/old")
    traces = SECRET.encode(), str(VALUE).encode(), np.float64(VALUE).tobytes()
    assert all(trace in all_bytes(folder) for trace in traces)
    new = bigrank.remove(folder / "s", **{axis: [SECRET]})
    assert not any(trace in all_bytes(folder) for trace in traces)
    check(new, as_dict(grid(6, 5)))


def test_an_integer_id_and_a_synthetic_recipe_leave_no_trace(tmp_path):
    secret = 0x1122334455667788
    stored(tmp_path / "a/s", [(1, 1, 1.0), (secret, 1, 2.0), (3, 2, 3.0)])
    assert ids_of(bigrank.remove(tmp_path / "a/s", rows=str(secret)))[ROWS] == [1, 3, None]
    assert np.int64(secret).tobytes() not in all_bytes(tmp_path / "a")
    old = synth(tmp_path / "b", 6, 5, 20, 2)
    before = entries_of(old)
    new = bigrank.remove(old, rows=np.array([2]))
    assert old.source and not new.source and ids_of(new)[ROWS] == [0, 1, None, 3, 4, 5]
    check(new, {pair: value for pair, value in before.items() if pair[0] != 2})


def test_what_is_left_does_not_depend_on_the_removed_id_or_values(tmp_path):
    left = []
    for name, value in (("ann", 1.0), ("bo", -0.1)):
        store = stored(f"memory://{tmp_path.name}/{name}", [(name, "i0", value), *grid(3, 2)])
        attrs = bigrank.remove(store, rows=name).group.attrs
        left.append(re.sub("revision_[0-9a-f]+", "", json.dumps(attrs)))
    assert left[0] == left[1]


def test_unknown_ids_are_reported_and_change_nothing(tmp_path):
    old = stored(tmp_path / "s", grid(3, 2))
    before = files(old.path)
    with pytest.warns(BigrankWarning, match="2 of the 2 columns to remove: 'u1', '7'"):
        assert bigrank.remove(old, cols=["u1", 7]).fingerprint == old.fingerprint
    assert files(old.path) == before
    with pytest.warns(BigrankWarning, match="1 of the 2 rows to remove: 'x'"):
        check(bigrank.remove(old, rows=iter(["x", "u0"])), without(grid(3, 2), ["u0"]))


def test_what_is_refused_leaves_the_store_as_it_was(tmp_path):
    old = stored(tmp_path / "s", grid(3, 2))
    with pytest.raises(InputError, match="every entry"):
        bigrank.remove(old, cols=["i0", "i1"])
    with pytest.raises(InputError, match="say what to remove"):
        bigrank.remove(old)
    with pytest.raises(InputError, match="there is no store"):
        bigrank.remove(tmp_path / "typo/s", rows="u0")
    with pytest.raises(InputError, match="a Store or its path"):
        bigrank.remove(np.ones(3), rows="u0")
    check(bigrank.open(old.path), as_dict(grid(3, 2)))
    assert [path.name for path in tmp_path.iterdir()] == ["s"]


@pytest.mark.parametrize(
    ("text", "options", "outcome"),
    [
        ("7\n8\n", {}, [7, 8]),
        ("item,user,asked\n8,7,2024-01-01\n", {}, [7]),
        (",user_id\n0,8\n", {}, [8]),
        ("", {}, []),
        ("7,8\n", {}, "give --row-column"),
        ("item\n7\n", {}, "give --row-column"),
        ("item\n7\n", {"row_column": "item"}, [7]),
        ("guest\ncustomer\n7\n", {"skip_lines": 1}, "--header or --no-header"),
        ("customer\n7\n", {"header": False}, [7, "customer"]),
        ("customer\n7\n", {"header": True}, [7]),
    ],
)
def test_a_file_of_ids_is_not_guessed_at(tmp_path, text, options, outcome):
    users = ["7", "8", "9", "customer"]
    store = stored(f"memory://{tmp_path.name}/s", [(user, "a", 1.0) for user in users])
    (file := Path(tmp_path, "ids.csv")).write_text(text)
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            bigrank.remove(store, rows=file, **options)
    else:
        left = ids_of(bigrank.remove(store, rows=file, **options))[ROWS]
        assert left == [None if user in map(str, outcome) else user for user in users]


def test_the_command(cli, tmp_path):
    stored(tmp_path / "s", grid(4, 3))
    put(tmp_path / "cols.txt", b"i0\n")
    done = cli("remove", "s", "--rows", "-", "--cols", "cols.txt", "--json", input="u1\nnobody\n")
    counts = {"removed_rows": 1, "removed_cols": 1, "removed_entries": 6, "unknown_rows": 1}
    assert json.loads(done.stdout).items() >= counts.items() and "'nobody'" in done.stderr
    said = cli("remove", "s", "--rows", "-", input="u2\n").stdout
    assert "Removed 1 row and 0 columns" in said and "Models fitted earlier" in said


def test_a_refit_clears_a_removed_row_from_the_model(tmp_path):
    store = stored(tmp_path / "s", [*grid(30, 8), (SECRET, "i1", 5.0)])
    model = bigrank.fit(store, 2, output=tmp_path / "models/m")
    store = bigrank.remove(store, rows=SECRET)
    assert SECRET.encode() in all_bytes(tmp_path / "models")
    for start in (model.path, None):
        model = bigrank.fit(store, 2, start=start, output=model.path, force=True)
        assert SECRET.encode() not in all_bytes(tmp_path / "models")
        assert model.row_ids.lookup([SECRET, "u0"]).tolist() == [-1, 1]
