import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from bigrank.cli import cli
from bigrank.errors import InputError
from bigrank.store import COLS, ROWS, Store
from bigrank.synth import synth


def dense(store):
    matrix = np.full(store.shape, np.nan)
    for number in range(len(store.shards[ROWS])):
        first, offsets, indices, values = store.shard(ROWS, number)
        matrix[first + np.arange(len(offsets) - 1).repeat(np.diff(offsets)), indices] = values
    return matrix


@pytest.mark.parametrize("kind", ["gaussian", "ratings"])
@pytest.mark.parametrize(
    ("shape", "entries", "more"),
    [((1, 2), 1, 1), ((30, 20), 599, 1), ((500, 400), 9000, 900), ((40_000, 9), 50, 200_000)],
)
def test_counts_are_exact_and_test_entries_are_new(tmp_path, kind, shape, entries, more):
    alone = synth(tmp_path / "a", *shape, entries, 1, kind)
    train = synth(tmp_path / "b", *shape, entries, 1, kind, test=(tmp_path / "t", more))
    seen, held = np.isfinite(dense(train)), np.isfinite(dense(Store(tmp_path / "t")))
    assert (seen.sum(), held.sum(), (seen & held).sum()) == (entries, more, 0)
    assert alone.fingerprint == train.fingerprint


def test_gaussian_parts_form_one_matrix_of_the_rank_with_the_noise(tmp_path):
    train = synth(tmp_path / "a", 900, 300, 150_000, 4, test=(tmp_path / "t", 120_000))
    whole = np.fmax(dense(train), dense(Store(tmp_path / "t")))
    assert train.dtype == np.float64 and np.linalg.matrix_rank(whole) == 4
    assert train.std == pytest.approx(2, rel=0.1)
    noisy = synth(tmp_path / "n", 900, 300, 150_000, 4, noise=0.25)
    assert np.nanstd(dense(noisy) - whole) == pytest.approx(0.25, rel=0.02)


@pytest.mark.parametrize("share", [0.05, 0.5])
def test_the_gaussian_mask_is_uniform(tmp_path, share):
    store = synth(tmp_path / "s", 600, 600, int(share * 600**2), 1)
    for axis in (ROWS, COLS):
        variance = store.counts(axis).var()
        assert variance == pytest.approx(600 * share * (1 - share), rel=0.2)


def test_ratings_are_half_stars_with_long_tails_and_biases_whatever_the_budget(tmp_path):
    recipe = (5000, 2000, 300_000, 5, "ratings")
    store = synth(tmp_path / "a", *recipe)
    assert synth(tmp_path / "b", *recipe, memory="1MB").fingerprint == store.fingerprint
    assert synth(tmp_path / "c", *recipe, seed=1).fingerprint != store.fingerprint
    assert np.unique(store.shard(ROWS, 0).values).tolist() == [n / 2 for n in range(1, 11)]
    for axis in (ROWS, COLS):
        counts = store.counts(axis)
        assert counts.max() > 20 * np.median(counts)
        means = np.nanmean(dense(store).compress(counts > 200, axis), axis=1 - axis)
        assert np.std(means) > 0.3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": 0}, "rows must be"),
        ({"entries": 101}, "101 distinct"),
        ({"test": ("t", 51)}, "101 distinct"),
        ({"test": ("s", 5)}, "of their own"),
        ({"rank": 11}, "above the size"),
        ({"noise": -1}, "noise"),
        ({"noise": float("nan")}, "noise"),
        ({"seed": -1}, "seed"),
        ({"kind": "other"}, "kind"),
        ({"rows": 10**12}, "the budget is"),
    ],
)
def test_bad_recipes(tmp_path, monkeypatch, change, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        synth("s", **{"rows": 10, "cols": 10, "entries": 50, "rank": 2, **change})
    assert not list(tmp_path.iterdir())


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = "synth -o s --rows 30 --cols 20 --entries 200 --rank 2 --test-output t"
    result = json.loads(CliRunner().invoke(cli, f"{command} --json").stdout)
    assert (result["rows"], result["cols"], result["entries"]) == (30, 20, 200)
    assert Store("t").entries == 20
    refused = CliRunner().invoke(cli, command)
    assert refused.exit_code == 2 and "--force" in refused.stderr
    assert "200 entries" in CliRunner().invoke(cli, f"{command} --force --kind ratings").stdout


def test_a_small_store_loads_no_heavy_library(tmp_path):
    code = """
import sys
from bigrank.synth import synth
synth(sys.argv[1], 40, 40, 800, 3).shard(0, 0)
print(*{"numba", "scipy", "pandas", "dask", "pyarrow"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "s"]).strip() == b""
