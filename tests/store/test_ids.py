import pickle
import shutil
import tempfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bigrank.errors import InputError
from bigrank.io import arrays, handles
from bigrank.io.arrays import Array, write_array
from bigrank.io.places import Local
from bigrank.store import Ids, id_index, id_reader, id_sources, id_writer
from bigrank.store.id_buffers import with_nulls

integers = st.integers(-9, 9) | st.integers(-(2**63), 2**63 - 1)
anything = integers | integers.map(str) | st.text("07-é ", max_size=3) | st.integers(2**63, 2**65)


@pytest.fixture
def on_disk(monkeypatch):
    """All ids are many, in chunks of 16 keys, and every pass has many steps."""
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 128)
    monkeypatch.setattr(id_reader, "_EAGER_BYTES", 0)
    monkeypatch.setattr(id_reader, "_RUN", 20)
    monkeypatch.setattr(id_sources, "_COMPARED", 90)
    monkeypatch.setattr(id_writer, "_LEAST_RUN", 25)


def written(folder, ids, piece=2**18, budget=10**9):
    ids, folder = pa.array(ids), Local(str(folder))
    pieces = [ids[start : start + piece] for start in range(0, len(ids), piece)]
    records = id_writer.write_ids(folder, "a/ids", pieces, budget)
    return {name: Array(folder / name, record) for name, record in records.items()}


def stored(folder, ids, **options):
    """The ids, written and opened again."""
    return Ids.open(written(folder, ids, **options), "a/ids", len(ids))


@given(st.lists(integers, unique=True) | st.lists(anything, unique_by=str), st.lists(anything))
def test_an_id_matches_whatever_is_spelled_the_same(known, others):
    ids = Ids(known)
    with tempfile.TemporaryDirectory() as folder:
        ids = stored(folder, ids.take(range(len(ids))))
    spelled = [str(one) for one in known]
    for asked in (known, spelled, others, [one for one in others if isinstance(one, int)]):
        expected = [spelled.index(str(one)) if str(one) in spelled else -1 for one in asked]
        assert ids.lookup(asked).tolist() == expected
    assert [str(one) for one in pickle.loads(pickle.dumps(ids)).to_numpy()] == spelled
    assert [str(one) for one in ids.take(range(len(ids))[::-1]).to_pylist()] == spelled[::-1]


@pytest.mark.parametrize(
    "asked",
    [
        [7, 8],
        ("7", "007"),
        [7, None],
        ["7", "9999999999999999999"],
        np.array([7, 2**64 - 1], np.uint64),
        np.array([7, -(2**63)]),
        np.array([7.0, np.nan]),
        np.array([7.0, 7.5], np.float32),
        np.array(["7", "+7"]),
        np.array([7, "x"], object),
        pa.array([0, 7, None], pa.int8())[1:],
        pa.chunked_array([["7"], ["7 "]]),
        pa.array(["7", "x"]).dictionary_encode(),
        pd.Series([7, None], dtype="Int64"),
        pd.Series(["7", "x"], dtype="category"),
        pd.Index([7, 8]),
        pl.Series(["7", None]),
    ],
    ids=lambda asked: type(asked).__name__,
)
def test_lookup_takes_every_container(asked):
    assert Ids([3, 7]).lookup(asked).tolist() == [1, -1]
    assert Ids([10**15, 7]).lookup(asked).tolist() == [1, -1]
    assert Ids(["a", "7"]).lookup(asked).tolist() == [1, -1]
    assert Ids.positions(8).lookup(asked).tolist() == [7, -1]


def test_kinds_and_edges(tmp_path):
    assert [Ids([1]).kind, Ids(["1"]).kind, Ids.positions(1).kind] == ["int", "text", "positions"]
    assert Ids.positions(5).to_arrays("row") == {}
    assert Ids(["a", "bc"]).lookup("bc").tolist() == [1]
    sliced = Ids(pa.array(["skip", "a", "é"], pa.large_string())[1:])
    assert [a.tolist() for a in sliced.to_arrays("x").values()] == [[97, 195, 169], [0, 1, 3]]
    assert stored(tmp_path, sliced.take([0, 1])).to_numpy().tolist() == ["a", "é"]
    with pytest.raises(InputError, match="missing"):
        Ids(["a", None])
    with pytest.raises(IndexError):
        Ids([1, 2]).take([-1])


@pytest.mark.parametrize("given", [[7, 3, 5], ["b", "007", "a"]])
def test_ids_act_as_a_sequence(given):
    ids = Ids(given)
    assert list(ids) == np.asarray(ids).tolist() == pd.Series(0, index=ids).index.tolist() == given
    assert (ids[-1], ids[:2].tolist(), ids[[2, 0]].tolist()) == (given[2], given[:2], given[::-2])
    with pytest.raises(IndexError):
        ids[3]


@pytest.mark.parametrize(
    "given", [[None, 0, 5, None], [None, 0, 10**15, None], [None, "", "a", None]]
)
def test_a_vacant_position_has_no_id(tmp_path, given):
    ids = stored(tmp_path, given, piece=3)
    assert ids.vacant.tolist() == [0, 3]
    assert pa.chunked_array(list(ids.pieces())).to_pylist() == given
    assert ids.lookup(given).tolist() == ids.lookup(ids).tolist() == [-1, 1, 2, -1]


def many(kind, count=200, seed=0):
    """Distinct ids in no order. Some text is empty, not ASCII, or longer than a chunk."""
    numbers = np.random.default_rng(seed).permutation(count).tolist()
    if kind == "int":
        return [(number - 9) * 10**15 for number in numbers]
    return ["é" * (number % 23) ** (1 + (number > 190)) + str(number or "") for number in numbers]


@pytest.mark.parametrize("kind", ["int", "text"])
@pytest.mark.parametrize("index", ["stored", "colliding", "absent"])
def test_ids_on_disk_equal_those_in_a_list(tmp_path, on_disk, monkeypatch, kind, index):
    if index == "colliding":
        monkeypatch.setattr(id_index, "_mixed", lambda words: words % np.uint64(3) << np.uint64(62))
    given, others = many(kind), many(kind, 230, seed=1)
    given[0] = given[77] = given[-1] = None
    found = written(tmp_path, given, piece=7, budget=1)
    found = {name: a for name, a in found.items() if index != "absent" or "index" not in name}
    ids = Ids.open(found, "a/ids", len(given))
    assert (ids.kind, ids.nbytes, ids.occupied, list(ids)) == (kind, 24, 197, given)
    asked = [*others, *others[:9]]
    expected = [given.index(one) if one in given else -1 for one in asked]
    for some in (ids, pickle.loads(pickle.dumps(ids))):
        assert some.lookup(asked).tolist() == expected
        assert some.lookup(Ids(others)).tolist() == expected[:230]
    assert [ids.lookup(one)[0] for one in asked[:20]] == expected[:20]
    assert ids.lookup([None, "nobody"]).tolist() == [-1, -1]
    for at in ([], [5], [199, 3, 3, 77, 150], range(200)[::-1], range(30, 90), range(9, 99, 2)):
        assert ids.take(at).to_pylist() == [given[position] for position in at]


@pytest.mark.parametrize("kind", ["int", "text"])
def test_what_is_written_depends_on_the_ids_alone(tmp_path, on_disk, kind):
    given, hidden = many(kind), np.arange(200) % 50 == 3
    vacated = [None if gone else one for one, gone in zip(given, hidden, strict=True)]
    masked = with_nulls(pa.array(given), hidden)
    ways = [(vacated, 200, 10**9), (vacated, 1, 1), (masked, 33, 20_000), (masked, 33, 20_000)]
    records = [
        {name: array.record for name, array in written(tmp_path, *way).items()} for way in ways
    ]
    assert records == records[:1] * 4 and records[0]["a/ids_index"]["shape"] == [196]


def test_the_index_is_as_documented(tmp_path, on_disk):
    def mix(x):
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        return x ^ x >> 31

    def hash_of(one):
        if isinstance(one, int):
            return mix(one % 2**64)
        state = len(data := one.encode())
        for at in range(0, len(data), 8):
            state = mix(state ^ int.from_bytes(data[at : at + 8], "little"))
        return state

    for ids in (many("int"), many("text")):
        found = written(tmp_path, ids)
        keys = sorted(hash_of(one) >> 8 << 8 | at for at, one in enumerate(ids))
        assert found["a/ids_index"].read().tolist() == keys
        assert found["a/ids_index_starts"].read().tolist() == keys[::16]


def test_few_ids_are_written_without_an_index_and_found_by_one_in_memory(tmp_path):
    found = written(tmp_path, [f"é{number}" for number in range(3000)])
    assert set(found) == {"a/ids_utf8", "a/ids_offsets"}
    asked = ["é499", "e1", "é0", "", None, "é77"]
    assert Ids.open(found, "a/ids", 3000).lookup(asked).tolist() == [499, -1, 0, -1, -1, 77]


@pytest.mark.parametrize("open_files", [0, 1])
def test_replaced_ids_give_the_old_answer_or_an_error(tmp_path, on_disk, monkeypatch, open_files):
    monkeypatch.setattr(handles, "_SHARE", open_files)
    ids = stored(tmp_path / "s", given := many("text"))
    lasting = ids.lasting()
    shutil.rmtree(tmp_path / "s")
    written(tmp_path / "s", given[::-1])
    assert (lasting is ids, lasting.lookup(given).tolist()) == (open_files, list(range(200)))
    if not open_files:
        for use in (lambda: ids.lookup(given), lambda: ids[3], ids.to_numpy, ids.lasting):
            with pytest.raises(
                InputError, match=r"missing or altered|not the chunk that was written"
            ):
                use()


@pytest.mark.parametrize(
    "end, fault, message",
    [
        ("_offsets", lambda x: x + 10**6, "points outside"),
        ("_offsets", lambda x: x[::-1], "points outside"),
        ("_utf8", lambda x: x | 128, "not UTF-8"),
        ("_index", lambda x: x | 255, "points outside"),
    ],
)
def test_arrays_that_another_program_wrote_are_checked(tmp_path, on_disk, end, fault, message):
    found, folder = written(tmp_path, given := many("text")), Local(str(tmp_path / "other"))
    found[f"a/ids{end}"] = Array(folder, write_array(folder, fault(found[f"a/ids{end}"].read())))
    with pytest.raises(InputError, match=message):
        Ids.open(found, "a/ids", 200).lookup(given)
    with pytest.raises(ValueError, match="of shape"):
        Ids.open(found, "a/ids", 201)


def test_aliases_are_found_on_disk_and_beside_vacant_positions(tmp_path, on_disk):
    ids = stored(tmp_path, [None, "2024-01-02 03:04:05", "2024-01-03"])
    assert ids.lookup(["2024-01-03T00:00:00", "2024-01-02T03:04:05.0"]).tolist() == [2, 1]
