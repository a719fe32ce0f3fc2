"""Writes tests/formats/release-0.1.0.zip. It runs only on the code of commit 62f23a1, in OLD:

    PYTHONPATH=OLD python tests/release/make_files.py

The archive has stores, models and checkpoints in files.tar, where their many small files compress
together, and what that code made of them in results.json.
"""

import io
import json
import re
import tarfile
import tempfile
import warnings
import zipfile
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np

import bigrank

ARCHIVE = Path(__file__).resolve().parents[1] / "formats" / "release-0.1.0.zip"
SHAPES = {"tall": (64, 28), "wide": (28, 64), "square": (42, 42)}
ENTRIES, BLOCK_SIZE, NOISE, STEPS = 1150, 200, 0.2, 3
FITS = {
    "bayes": {"method": "bayes"},
    "bayes-wanted": {"method": "bayes", "rank": 6},
    "bayes-holdout": {"method": "bayes", "holdout": 0.1},
    **{name: {"method": name} for name in ("als", "fpca", "admira", "ppca", "svt", "multipliers")},
    **{f"{name}-exact": {"method": name, "exact": True} for name in ("als", "svt", "multipliers")},
}


class Stop(Exception):
    pass


def observed(shape, noise):
    """A matrix of rank 2 with gaps. Its values are short binary fractions, which compress well."""
    random = np.random.default_rng(shape)
    left, right = (np.round(4 * random.normal(size=(lines, 2))) / 4 for lines in shape)
    table = left @ right.T + np.round(32 * noise * random.normal(size=shape)) / 32
    table.flat[random.permutation(table.size)[ENTRIES:]] = np.nan
    return table


def write_store(name, table):
    from bigrank.readers import ingest

    np.save(f"{name}.npy", table.astype(np.float16))
    assert np.array_equal(np.load(f"{name}.npy"), table, equal_nan=True)
    return ingest(table, f"{name}.zarr", block_size=BLOCK_SIZE)


def sample(model):
    """Every 13th prediction."""
    return model.to_dense().ravel()[::13].astype(float).round(4).tolist()


def finished(source, output):
    model = bigrank.fit(source, 2, output=output)
    return {
        "sample": sample(model),
        "evaluate": model.evaluate(source),
        "recommend": model.recommend(top=2).select(["row", "col"]).to_pydict(),
    }


def unfinished(source, output, options, until=None):
    """Leave a checkpoint after `STEPS` steps, or the first whose attributes match `until`."""
    steps = []

    def stop(entry):
        steps.append(entry)
        attributes = Path(f"{output}.checkpoint/zarr.json")
        if re.search(until, attributes.read_text()) if until else len(steps) == STEPS:
            raise Stop

    with suppress(Stop):
        bigrank.fit(source, **options, output=output, checkpoint_every=0, progress=stop)
    assert not Path(output).exists(), f"{output} finished"
    model = bigrank.fit(source, **options)
    return {
        "source": source,
        "options": options,
        "train_rmse": [entry["train_rmse"] for entry in model.history[: len(steps) + 1]],
        "status": model.status.value,
        "iterations": model.iterations,
        "sample": sample(model),
    }


def write_all():
    results = {"info": {}, "models": {}, "checkpoints": {}}
    for name, shape in SHAPES.items():
        results["info"][name] = write_store(name, observed(shape, NOISE)).info()
        results["models"][name] = finished(f"{name}.zarr", f"{name}.model.zarr")
    for name in ("tall", "wide"):
        write_store(f"{name}-exact", observed(SHAPES[name], 0))
        for label, options in FITS.items():
            source = f"{name}-exact.zarr" if options.get("exact") else f"{name}.zarr"
            until = r'"wanted": \d' if label == "bayes-wanted" else None
            output = f"{name}-{label}.fit"
            results["checkpoints"][output] = unfinished(
                source, output, {"rank": 2} | options, until
            )
    table = observed((40, 45), NOISE)
    cells = np.random.default_rng(0).permutation(np.argwhere(np.isfinite(table)))
    lines = [f"u{i},{100 + 3 * j},{table[i, j]:.1f}\n" for i, j in cells]
    Path("ratings.csv").write_text("".join(["user,item,rating\n", *lines]))
    results["models"]["ratings"] = finished("ratings.csv", "ratings.model.zarr")
    results["checkpoints"]["ratings.fit"] = unfinished("ratings.csv", "ratings.fit", {"rank": 3})
    return results


def packed():
    """The current folder as a tar file, with no owners or times."""
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as tar:
        for path in sorted(filter(Path.is_file, Path().rglob("*"))):
            member = tarfile.TarInfo(path.as_posix())
            member.size = path.stat().st_size
            tar.addfile(member, io.BytesIO(path.read_bytes()))
    return buffer.getvalue()


def main():
    warnings.simplefilter("ignore", bigrank.BigrankWarning)
    with (
        tempfile.TemporaryDirectory(prefix="bigrank-") as folder,
        chdir(folder),
        zipfile.ZipFile(ARCHIVE, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive,
    ):
        archive.writestr("results.json", json.dumps(write_all()))
        archive.writestr("files.tar", packed())


if __name__ == "__main__":
    main()
