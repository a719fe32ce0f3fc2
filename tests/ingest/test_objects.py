"""Python objects as sources."""

from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from scipy import sparse

from bigrank import BigrankWarning, InputError
from bigrank.ingest import arrays, is_in_memory, read

pytestmark = pytest.mark.filterwarnings("error::bigrank.BigrankWarning")

ENTRIES = [("007", 10, 4.5), ("7", 20, 0), ("NA", 10, -3)]
FRAME = pd.DataFrame(ENTRIES, columns=["user", "item", "rating"])
MATRIX = np.array([[1.5, np.nan, 0], [np.nan, 2, np.nan], [np.nan] * 3])
CELLS = [(0, 0, 1.5), (0, 2, 0), (1, 1, 2)]

TRIPLES = {
    "pandas": lambda: FRAME[["rating", "item", "user"]],
    "unnamed": lambda: pd.DataFrame(ENTRIES),
    "other names, shuffled index": lambda: pd.DataFrame(ENTRIES, [5, 2, 9], list("abc")),
    "index": lambda: FRAME.set_index("user"),
    "series": lambda: FRAME.set_index(["user", "item"]).rating,
    "categories": lambda: FRAME.astype("category"),
    "objects": lambda: FRAME.astype(object),
    "nullable": lambda: FRAME.convert_dtypes(),
    "float ids": lambda: FRAME.astype({"item": float}),
    "text values": lambda: FRAME.astype({"rating": str}),
    "decimals": lambda: FRAME.assign(rating=[Decimal("4.5"), Decimal(0), Decimal(-3)]),
    "extras": lambda: FRAME.assign(tags=[[1], {}, None], when=pd.Timestamp("2020")),
    "dask": lambda: dd.from_pandas(FRAME, npartitions=2),
    "arrow": lambda: pa.concat_tables([pa.table(FRAME[:1]), pa.table(FRAME[1:])]),
    "arrow stream": lambda: pa.table(FRAME).to_reader(2),
    "arrow dataset": lambda: pyarrow.dataset.dataset(pa.table(FRAME)),
    "polars": lambda: pl.from_pandas(FRAME).cast({"user": pl.Categorical}),
    "lazy polars": lambda: pl.from_pandas(FRAME).lazy(),
    "tuple": lambda: (FRAME.user.tolist(), FRAME.item.to_numpy(np.uint8), FRAME.rating),
    "mapping": lambda: FRAME.to_dict("list"),
    "tuples": lambda: ENTRIES,
    "dicts": lambda: FRAME.to_dict("records"),
    "structured": lambda: FRAME.to_records(index=False),
    "frames": lambda: [FRAME[:1], FRAME[1:]],
}
MATRICES = {
    "numpy": lambda: MATRIX,
    "half": lambda: MATRIX.astype(np.float16),
    "masked": lambda: np.ma.masked_equal(np.nan_to_num(MATRIX, nan=9), 9),
    "dask": lambda: da.from_array(MATRIX, chunks=2),
    "masked dask": lambda: da.ma.masked_equal(da.from_array(np.nan_to_num(MATRIX, nan=9), 2), 9),
    "lists": lambda: [[1.5, None, 0], [None, 2, None], [None] * 3],
    "frame": lambda: pd.DataFrame(MATRIX),
    **{
        form: lambda form=form: sparse.coo_array(
            ([1.5, 0, 2, np.nan], ([0, 0, 1, 2], [0, 2, 1, 2]))
        ).asformat(form)
        for form in ("coo", "csr", "csc")
    },
}


@pytest.mark.parametrize("kind", TRIPLES)
def test_triples(kind, entries):
    assert entries(TRIPLES[kind]()) == ENTRIES


@pytest.mark.parametrize("kind", MATRICES)
def test_matrices_keep_their_shape_and_zeros(kind, entries, store, monkeypatch):
    monkeypatch.setattr(arrays, "BATCH", 2)
    assert sorted(entries(MATRICES[kind]())) == CELLS
    made = store(MATRICES[kind]())
    assert (made.shape, made.row_ids.kind, made.col_ids.kind) == ((3, 3), "positions", "positions")


@pytest.mark.parametrize("users", [[1, 2, 5], [0, 1, 2], ["a", "b", "c"]])
def test_a_pivoted_frame_is_a_table(users, entries):
    triples = [(users[0], 10, 4), (users[0], 30, 1), (users[1], 20, 0), (users[2], 10, 3)]
    frame = pd.DataFrame(triples, columns=["user", "item", "rating"])
    table = frame.pivot(index="user", columns="item", values="rating")
    assert entries(table) == entries(table.rename_axis(index=None, columns=None)) == triples


def test_complex_values(entries):
    assert entries(np.array([[1j, np.nan]])) == [(0, 0, 1j)]
    assert entries(FRAME[:1].assign(rating=2j)) == [("007", 10, 2j)]
    assert entries(([1], [2], [3j])) == [(1, 2, 3j)]


def test_unusual_ids(entries):
    assert entries(([7, "a"], np.array([2**63, 1], np.uint64), [1, 2])) == [
        ("7", str(2**63), 1),
        ("a", "1", 2),
    ]


def test_an_array_of_triples_needs_the_layout(entries):
    triples = np.column_stack([np.arange(30) // 3, np.arange(30) % 3, np.full(30, 0.5)])
    with pytest.warns(BigrankWarning, match="triples"):
        assert len(entries(triples)) == 90
    assert entries(triples, layout="triples")[4] == (1, 1, 0.5)
    (batch,) = read(np.array([[5, 6]]), values=False)
    assert (batch.rows.to_pylist(), batch.cols.to_pylist()) == ([5], [6])


def test_repeats_in_a_coo_matrix_are_its_sum(store):
    assert store(sparse.coo_array(([1, 2], ([0, 0], [0, 0])))).max == 3


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.array([[1, np.inf]]), "row 0, column 1 is infinite"),
        (np.full((2, 2), np.nan), "no entries"),
        (np.zeros((0, 0)), "no entries"),
        (np.ones(3), "two dimensions"),
        (np.array([["a", "b"]]), "not numbers"),
        (([1, 2], [1], [1]), "one length"),
        (FRAME[:0], "no entries"),
        (FRAME.assign(item=[1, np.nan, 2]), "record 2: the column id is empty"),
        (FRAME.assign(item=1e18), "rounded"),
        (FRAME.assign(rating=[1, "good", 2]), "record 2: the value 'good'"),
        (FRAME.assign(rating=pd.Timestamp("2020")), "not numbers"),
        (sparse.coo_array((10**15, 2)), "limit"),
        (None, "cannot read a NoneType"),
    ],
)
def test_refusals(source, message, entries):
    with pytest.raises(InputError, match=message):
        entries(source)


def test_lazy_sources_are_streamed():
    computed = []

    def record(block):
        computed.append(block.shape)
        return block

    lazy = da.ones((40, 4), chunks=(10, 4)).map_blocks(record, meta=np.ones((0, 0)))
    next(iter(read(lazy)))
    assert computed == [(10, 4)]
    assert not any(
        map(is_in_memory, [lazy, TRIPLES["dask"](), TRIPLES["lazy polars"](), ["a.csv"]])
    )
    assert all(map(is_in_memory, [MATRIX, FRAME, ENTRIES, TRIPLES["arrow"](), TRIPLES["polars"]()]))
