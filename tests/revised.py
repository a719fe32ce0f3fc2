"""A dict of entries as the reference for `append` and `remove`, and a close look at a store."""

from contextlib import contextmanager

import dask
import numpy as np
import pyarrow as pa
import pytest
from numcodecs import blosc
from outputs import files, get

from bigrank.ingest import ReadOptions, ingest
from bigrank.io import places
from bigrank.store import COLS, ROWS, Store, shards


def frame(entries):
    """A table of (row, column, value), or of (row, column, value, weight)."""
    names = ["user", "item", "rating", "w"][: len(entries[0])]
    return pa.table(list(map(list, zip(*entries, strict=True))), names)


def grid(rows, cols):
    return [(f"u{i}", f"i{j}", 1.0 + (i * j) % 5) for i in range(rows) for j in range(cols)]


def stored(path, entries, shard_size=None, duplicates=None, **reading):
    options = ReadOptions(**reading)
    return ingest(frame(entries), path, options, shard_size=shard_size, duplicates=duplicates)


def as_dict(entries):
    return {(row, col): value for row, col, value in entries}


def ids_of(store):
    return [list(ids) for ids in (store.row_ids, store.col_ids)]


def entries_of(store, axis=ROWS):
    """The value, or the value and the weight, for each pair of ids, as one order has them."""
    store, found = store if isinstance(store, Store) else Store(store), {}
    rows, cols = ids_of(store)
    for number in range(len(store.shards[axis])):
        block = store.shard(axis, number)
        lines = block.first + np.arange(len(block.offsets) - 1).repeat(np.diff(block.offsets))
        pairs = list(zip(lines.tolist(), block.indices.tolist(), strict=True))
        assert pairs == sorted(set(pairs))
        for pair, value in zip(pairs, block.packed(slice(None)).tolist(), strict=True):
            row, col = pair[:: -1 if axis else 1]
            found[rows[row], cols[col]] = value
    return found


def check(store, expected):
    """The store has these entries in each order, true attributes, and no file beyond its own."""
    for axis, cut in store.shards.items():
        assert entries_of(store, axis) == expected
        lines, entries = np.diff(cut.lines), np.diff(cut.entries)
        assert ((entries <= store.shard_size) | (lines == 1)).all()
        assert lines.min() >= 1 and lines.max() <= shards.MOST_LINES
    assert COLS in store.shards or not shards.needs_columns(
        store.shape, store.entries, store.shard_size
    )
    values, weights = np.array(list(expected.values())), None
    if store.mean_weight:
        values, weights = values.T
        assert (store.mean_weight, store.max_weight) == pytest.approx(
            (weights.mean(), max(weights))
        )
    mean = np.average(values, weights=weights)
    std = np.average(abs(values - mean) ** 2, weights=weights) ** 0.5
    sizes = abs(values) if store.is_complex else values
    assert (store.entries, store.min, store.max) == (len(values), sizes.min(), sizes.max())
    assert (store.mean, store.std) == pytest.approx((mean, std))
    single = values.astype(np.complex64 if store.is_complex else np.float32)
    assert store.dtype == (single if (single == values).all() else values).dtype
    assert not remains(store)


def remains(store):
    """The files in and beside the store that its manifest does not account for."""
    nodes = {""}
    for name in store.group.arrays:
        parts = name.split("/")
        nodes |= {"/".join(parts[: n + 1]) + "/" for n in range(len(parts))}
    own = {f"{node}zarr.json" for node in nodes} | {f"{name}/c/0" for name in store.group.arrays}
    beside = places.place(store.path).staging_directory().files()
    return [name for name in files(store.path) if name not in own] + beside


def all_bytes(root):
    """The name and the content of every file below `root`, with the chunks decompressed too."""
    found = []
    for name in files(str(root)):
        found += [name.encode(), data := get(f"{root}/{name}")]
        if "/c/" in name:
            found.append(blosc.decompress(data[:-4]))
    return b"".join(found)


@contextmanager
def dying(changes, for_good=True):
    """Let so many changes of files succeed, and fail the next. Yields the changes that were tried.

    If `for_good`, all later ones fail too, so that no tidying is done, as after a kill.
    """
    tried = []

    def guarded(method):
        def change(self, *args, **options):
            tried.append((method.__name__, self.path))
            if len(tried) == changes + 1 and method.__name__ == "write":
                method(self, args[0][: len(args[0]) // 2], *args[1:], **options)
            if len(tried) == changes + 1 or (for_good and len(tried) > changes):
                raise OSError("killed")
            return method(self, *args, **options)

        # A torn lease is another test's matter, and takes 30 s to expire.
        return lambda self, *a, **k: (method if "/lock" in self.path else change)(self, *a, **k)

    with pytest.MonkeyPatch.context() as patch, dask.config.set(num_workers=1):
        for kind, move in ((places.Local, "move"), (places.Remote, "_copy")):
            for name in ("write", "unlink", move):
                patch.setattr(kind, name, guarded(getattr(kind, name)))
        yield tried
