import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bigrank.errors import InputError
from bigrank.io.arrays import Array
from bigrank.io.places import Local
from bigrank.store import Ids
from bigrank.store.id_writer import write_ids

integers = st.integers(-9, 9) | st.integers(-(2**63), 2**63 - 1)
anything = integers | integers.map(str) | st.text("07-é ", max_size=3) | st.integers(2**63, 2**65)


@given(st.lists(integers, unique=True) | st.lists(anything, unique_by=str), st.lists(anything))
def test_an_id_matches_whatever_is_spelled_the_same(known, others):
    ids = Ids(known)
    ids = Ids.from_arrays(ids.to_arrays("row"), "row", len(ids))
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


def test_kinds_and_edges():
    assert [Ids([1]).kind, Ids(["1"]).kind, Ids.positions(1).kind] == ["int", "text", "positions"]
    assert Ids.positions(5).to_arrays("row") == {}
    assert Ids(["a", "bc"]).lookup("bc").tolist() == [1]
    sliced = Ids(pa.array(["skip", "a", "é"], pa.large_string())[1:])
    assert Ids.from_arrays(sliced.to_arrays("x"), "x", 2).to_numpy().tolist() == ["a", "é"]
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


def stored(folder, ids, prefix="row_ids", piece=2**18, budget=10**9):
    """The ids, written and opened again."""
    ids, folder = pa.array(ids), Local(str(folder))
    pieces = [ids[start : start + piece] for start in range(0, len(ids), piece)]
    records = write_ids(folder, prefix, pieces, budget)
    arrays = {name: Array(folder / name, record) for name, record in records.items()}
    return Ids.open(arrays, prefix, len(ids))


@pytest.mark.parametrize(
    "given", [[None, 0, 5, None], [None, 0, 10**15, None], [None, "", "a", None]]
)
def test_a_vacant_position_has_no_id(tmp_path, given):
    ids = stored(tmp_path, given, piece=3)
    assert ids.vacant.tolist() == [0, 3]
    assert pa.chunked_array(list(ids.pieces())).to_pylist() == given
    assert ids.lookup(given).tolist() == ids.lookup(ids).tolist() == [-1, 1, 2, -1]
