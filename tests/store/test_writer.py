import pickle
import tracemalloc
import uuid

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bigrank.errors import BigrankWarning, InputError
from bigrank.io import remove_group
from bigrank.store import COLS, ROWS, Ids, StoreWriter, executor, ordering, shards


def write(path, rows, cols, values, shape, batch=10**6, positions=(), **options):
    with StoreWriter(path, **options) as writer:
        for at in range(0, len(values), batch):
            writer.append(*(part[at : at + batch] for part in (rows, cols, values)))
        return writer.finish(*map(Ids.positions, shape), *positions)


def listed(store, axis):
    """(line, index, value) in stored order, holding each shard to the contract on the way."""
    found, covered = [], 0
    for number in range(len(store.shards[axis])):
        first, offsets, indices, values = store.shard(axis, number)
        stop = first + len(offsets) - 1
        assert first == covered < stop
        assert (offsets.dtype, offsets[0], offsets[-1]) == (np.int64, 0, len(values))
        assert len(values) <= store.shard_size or stop == first + 1
        lines = np.arange(first, stop).repeat(np.diff(offsets))
        found += zip(lines.tolist(), indices.tolist(), values.tolist(), strict=True)
        covered = stop
    assert covered == store.shape[axis]
    return found


def merged(rows, cols, values, policy):
    cells = {}
    for row, col, value in zip(rows.tolist(), cols.tolist(), values.tolist(), strict=True):
        cells.setdefault((row, col), []).append(value)
    rule = {"last": lambda v: v[-1], "sum": sum, "mean": lambda v: sum(v) / len(v)}[policy]
    return sorted((*cell, rule(repeats)) for cell, repeats in cells.items())


@settings(max_examples=80)
@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    count=st.integers(1, 300),
    shard_size=st.sampled_from([3, 16, 1000]),
    policy=st.sampled_from(["last", "mean", "sum"]),
    kind=st.sampled_from(["halves", "late doubles", "complex"]),
    skew=st.sampled_from([None, ROWS, COLS]),
    permute=st.booleans(),
    seed=st.integers(0, 2**31),
)
def test_both_orders_match_a_dictionary_on_every_path(
    shape, count, shard_size, policy, kind, skew, permute, seed
):
    random = np.random.default_rng(seed)
    codes = [random.integers(size, size=count) for size in shape]
    if skew is not None:
        codes[skew][random.random(count) < 0.5] = shape[skew] // 2
    values = random.integers(-4, 5, count) / 2
    if kind == "late doubles":
        values[codes[ROWS] == codes[ROWS].max()] += 2.0**-30
    elif kind == "complex":
        values = values + 1j * random.integers(3, size=count)
    moves = [random.permutation(size) if permute else np.arange(size) for size in shape]
    expected = merged(moves[ROWS][codes[ROWS]], moves[COLS][codes[COLS]], values, policy)
    stores = []
    # In one run, with keys too long to pack, and on disk in runs of about 20 entries.
    for least, bits in ((10**7, 63), (10**7, 0), (1500, 63)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(executor, "LEAST_BYTES", least)
            patch.setattr(ordering, "_KEY_BITS", bits)
            patch.setattr(shards, "MOST_LINES", 9)
            options = {"memory": "1MB", "duplicates": policy, "shard_size": shard_size}
            path = f"memory://{uuid.uuid4().hex}"
            stores.append(write(path, *codes, values, shape, 37, moves, **options))
    store = stores[-1]
    by_row = listed(store, ROWS)
    assert [entry[:2] for entry in by_row] == [entry[:2] for entry in expected]
    truth = np.array([entry[2] for entry in expected])
    # NumPy divides complex numbers through a reciprocal.
    slack = 1e-15 if kind == "complex" else 0
    np.testing.assert_allclose([entry[2] for entry in by_row], truth, rtol=slack, atol=0)
    if COLS in store.shards:
        assert listed(store, COLS) == sorted((col, row, value) for row, col, value in by_row)
    assert (store.entries, store.repeated) == (len(expected), count - len(expected))
    assert (store.mean, store.std) == pytest.approx((truth.mean(), truth.std()), abs=1e-12)
    assert len({one.fingerprint for one in stores}) == 1
    for one in stores:
        remove_group(one.path)


@pytest.mark.parametrize("least", [10**7, 4000])
@pytest.mark.parametrize("shape", [(50, 2), (2, 50)])
def test_a_repeat_under_error_names_its_ids(tmp_path, monkeypatch, least, shape):
    monkeypatch.setattr(executor, "LEAST_BYTES", least)
    rows, cols = np.divmod(np.arange(100), shape[COLS])
    with StoreWriter(tmp_path / "s", "1MB", "error") as writer:
        writer.append(rows, cols, np.ones(100))
        writer.append([1], [0], [2.0])
        with pytest.raises(InputError, match="row 'user1', column 100 appears"):
            writer.finish(
                Ids([f"user{n}" for n in range(shape[0])]), Ids(100 + np.arange(shape[1]))
            )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([0, 1, 2], "float32"),
        ([0.0, 0.5, 0.1], "float64"),
        ([0, 2**24 + 1, 1], "float64"),
        ([1e300, -1e300, 1e-310], "float64"),
        ([1j, 2, 0], "complex64"),
        ([0.1j, 2, 0], "complex128"),
    ],
)
def test_values_keep_every_bit_in_the_narrowest_type(tmp_path, values, dtype):
    store = write(tmp_path / "s", [0, 1, 2], [70_000, 0, 0], values, (3, 70_001), batch=1)
    assert store.dtype == dtype
    assert store.shard(ROWS, 0).values.tolist() == values
    assert store.shard(ROWS, 0).indices.tolist() == [70_000, 0, 0]
    assert store.shard(ROWS, 0).indices.dtype == np.int32


def test_rounding_a_huge_integer_is_announced(tmp_path):
    with pytest.warns(BigrankWarning, match="rounded"):
        write(tmp_path / "s", [0], [0], [2**53 + 1], (1, 1))


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9), (1e200, 0), (0, 0.1)])
def test_the_summary_holds_at_any_scale(tmp_path, scale, shift):
    plain = np.random.default_rng(0).standard_normal(1000)
    values = plain * scale + shift
    store = write(tmp_path / "s", *np.divmod(np.arange(1000), 40), values, (25, 40), shard_size=300)
    assert (store.min, store.max) == (values.min(), values.max())
    assert store.mean == pytest.approx(plain.mean() * scale + shift, rel=1e-12, abs=0)
    assert store.std == pytest.approx(plain.std() * scale, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (([0], [0], [np.nan]), "finite"),
        (([0], [0], [np.inf]), "finite"),
        (([0], [0], ["a"]), "numbers"),
        (([-1], [0], [1]), "non-negative"),
        (([0.5], [0], [1]), "integers"),
        (([0, 1], [0], [1]), "same length"),
        (([2], [0], [1]), "among 2 ids"),
        (([10**13], [0], [1]), "among 2 ids"),
        (([], [], []), "no entries"),
        (([0, 0], [0, 0], [1e308, 1e308]), "too large"),
    ],
)
def test_bad_entries_are_refused_and_leave_nothing(tmp_path, entries, message):
    with pytest.raises(InputError, match=message):
        write(tmp_path / "s", *entries, (2, 2), duplicates="sum")
    assert not list(tmp_path.iterdir())


def test_an_unfinished_writer_leaves_nothing(tmp_path):
    with StoreWriter(tmp_path / "s") as writer:
        writer.append([0], [0], [1])
    assert not list(tmp_path.iterdir())


def test_the_caller_may_reuse_its_arrays(tmp_path):
    codes, values = np.zeros(1, np.int32), np.ones(1, np.float32)
    with StoreWriter(tmp_path / "s") as writer:
        for _ in range(2):
            writer.append(codes, codes, values)
            codes += 1
            values += 1
        store = writer.finish(Ids.positions(2), Ids.positions(2))
    assert listed(store, ROWS) == [(0, 0, 1), (1, 1, 2)]


@pytest.mark.parametrize("kind", ["tall", "half in a column", "one cell"])
def test_skewed_data_is_sorted_within_the_allowance(tmp_path, monkeypatch, kind):
    allowance, shape = 6 * 10**6, (50_000, 20)
    monkeypatch.setattr(executor, "LEAST_BYTES", allowance)
    keys = np.random.default_rng(0).permutation(10**6)
    rows, cols = np.divmod(keys, 20)
    if kind == "half in a column":
        rows, cols = rows[:100_000], cols[:100_000]
        rows[:50_000], cols[:50_000] = np.arange(50_000), 7
    elif kind == "one cell":
        rows, cols = rows * 0, cols * 0
    values = np.ones(len(rows))
    tracemalloc.start()
    try:
        options = {"memory": "1MB", "duplicates": "sum", "shard_size": 2**15}
        store = write(tmp_path / "s", rows, cols, values, shape, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert store.mean * store.entries == pytest.approx(len(rows))
    assert peak < allowance + 24 * sum(shape)


def test_a_store_pickles_small_and_notices_a_replacement(tmp_path):
    store = write(tmp_path / "s", [0], [1], [3.0], (9000, 2))
    store.offsets(ROWS, 0)
    pickled = pickle.dumps(store)
    other = write(tmp_path / "s", [0], [1], [4.0], (9000, 2), force=True)
    assert len(pickled) < 400
    assert listed(pickle.loads(pickle.dumps(other)), ROWS) == [(0, 1, 4)]
    with pytest.raises(InputError, match="not the one"):
        pickle.loads(pickled)
