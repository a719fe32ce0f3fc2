"""The benchmarks' data: each set is a folder with a store and the same entries as plain arrays."""

import os
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
# Rows, columns and entries of `synth --kind ratings --rank 20`.
SYNTHETIC = {
    "9M": (70_000, 10_700, 9_000_000),
    "10M": (480_000, 17_800, 10_000_000),
    "100M": (480_000, 17_800, 100_000_000),
    "1B": (2_000_000, 100_000, 1_000_000_000),
}


def real_folder():
    return Path(os.environ.get("BIGRANK_TEST_DATA", ROOT.parent / "shared" / "data"))


def sizes(name, args):
    rows, cols, entries = SYNTHETIC[name]
    return int(rows * args.scale), cols, int(entries * args.scale)


def rank_for(method):
    """A step of admira works on three times its rank."""
    return 10 if method == "admira" else 20


def synthetic(name, args):
    """The folder with `train.zarr`, and `test.zarr` of up to a million further entries."""
    from bigrank.synth import synth

    folder, (rows, cols, entries) = args.folder / name, sizes(name, args)
    if not folder.exists():
        folder.mkdir()
        test = folder / "test.zarr", min(entries // 9, 10**6)
        synth(folder / "train.zarr", rows, cols, entries, 20, "ratings", test=test)
    return folder


def blocks(path):
    """A store's entries as (rows, columns, values), a block at a time."""
    import bigrank

    store = bigrank.open(path)
    for first, offsets, cols, values in (store.block(0, n) for n in range(store.blocks)):
        rows = np.arange(first, first + len(offsets) - 1, dtype=np.int32).repeat(np.diff(offsets))
        yield rows, cols.astype(np.int32), values.astype(np.float32)


def prepared(name, args):
    """The folder, with `train.npz` and `test.npz` too. Ids are positions."""
    folder = synthetic(name, args) if name in SYNTHETIC else args.folder / name
    if not (folder / "test.npz").exists():
        parts = _from_stores(folder) if name in SYNTHETIC else _from_files(name, folder)
        for part, arrays in zip(("train", "test"), parts, strict=True):
            np.savez(folder / part, *arrays)
    return folder


def arrays(folder, part):
    return tuple(np.load(folder / f"{part}.npz").values())


def _from_stores(folder):
    for part in ("train", "test"):
        yield map(np.concatenate, zip(*blocks(folder / f"{part}.zarr"), strict=True))


def _from_files(name, folder):
    import bigrank

    sys.path.append(str(ROOT / "tests"))
    from ratings import split

    parts = split(real_folder(), name)
    ids = [np.union1d(*(part[axis] for part in parts)) for axis in (0, 1)]
    train, test = (
        (*(ids[n].searchsorted(part[n]).astype(np.int32) for n in (0, 1)), np.float32(part[2]))
        for part in parts
    )
    folder.mkdir()
    bigrank.ingest(train, folder / "train.zarr")
    return train, test
