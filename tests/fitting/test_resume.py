"""Checkpoints: a fit that is stopped and resumed gives the undisturbed result."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from problems import low_rank, store_of
from s3_server import s3_url  # noqa: F401

import bigrank
from bigrank.fitting import checkpoint
from bigrank.fitting.methods import METHODS as ALL_METHODS
from bigrank.io import kind_of

METHODS = ["bayes", "als", "admira", "fpca"]
FORMATS = Path(__file__).parents[1] / "formats"


class Stop(Exception):
    pass


def stopped(steps, *arguments, **options):
    """Fit until a failure after this many more steps."""
    seen = []

    def progress(entry):
        seen.append(entry)
        if len(seen) == steps:
            raise Stop

    try:
        return bigrank.fit(*arguments, progress=progress, **options)
    except Stop:
        return None


@pytest.fixture
def store(tmp_path):
    return store_of(low_rank(60, 50, 3, 2000, noise=0.3)[1], tmp_path / "r.zarr", shard_size=700)


def assert_same(model, expected):
    assert (model.status, model.iterations) == (expected.status, expected.iterations)
    np.testing.assert_allclose(model.to_dense(), expected.to_dense(), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("exact", [False, True])
def test_stopping_again_and_again_changes_nothing(tmp_path, method, exact):
    store = store_of(low_rank(40, 30, 2, 900, noise=0 if exact else 0.3)[1])
    options = {"rank": 2 if exact else 4, "method": method, "exact": exact}
    expected, model, stops = bigrank.fit(store, **options), None, -1
    while model is None:
        stops += 1
        steps = 1 + expected.iterations // 12
        model = stopped(steps, store, output=tmp_path / "m", resume=True, **options)
    assert stops >= 4
    assert_same(model, expected)
    assert os.listdir(tmp_path) == ["m"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rank": 5}, "rank was 4, and is 5"),
        ({"method": "als"}, "method was bayes"),
        ({}, "entries"),
    ],
)
def test_other_settings_or_data_are_refused(tmp_path, store, change, message):
    stopped(2, store, rank=4, output=tmp_path / "m")
    other = store if change else low_rank(60, 50, 3, 2000, seed=1)[1]
    for _ in ("from the checkpoint", "from the finished model"):
        with pytest.raises(bigrank.InputError, match=message):
            bigrank.fit(other, **{"rank": 4, **change}, output=tmp_path / "m", resume=True)
        bigrank.fit(store, rank=4, output=tmp_path / "m", resume=True)


def test_a_checkpoint_is_not_thrown_away_unasked(tmp_path, store):
    stopped(2, store, rank=4, output=tmp_path / "m")
    with pytest.raises(bigrank.InputError, match="--resume to go on"):
        bigrank.fit(store, rank=4, output=tmp_path / "m")
    assert bigrank.fit(store, rank=2, output=tmp_path / "m", force=True).rank == 2
    assert kind_of(tmp_path / "m.checkpoint") is None


def test_a_forced_fit_keeps_the_old_model_until_it_has_finished(tmp_path, store):
    bigrank.fit(store, rank=1, output=tmp_path / "m")
    stopped(2, store, rank=3, output=tmp_path / "m", force=True)
    assert bigrank.load(tmp_path / "m").rank == 1
    bigrank.fit(store, rank=3, output=tmp_path / "m", resume=True)
    assert bigrank.load(tmp_path / "m").rank == 3


def test_two_fits_cannot_write_one_output(tmp_path, store, cli):
    def second(entry):
        if entry["iteration"] == 1:
            refusals.append(cli("fit", store.path, "-o", "m", "--force", code=2).stderr)

    refusals = []
    bigrank.fit(store, rank=3, output=tmp_path / "m", progress=second)
    assert "another bigrank run" in refusals[0]


def test_a_full_disk_costs_the_checkpoint_but_not_the_fit(tmp_path, store, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(checkpoint, "seal", full)
    with pytest.warns(bigrank.BigrankWarning, match="no checkpoint was saved.*disk space"):
        model = bigrank.fit(store, rank=3, output=tmp_path / "m", checkpoint_every=0)
    assert model.status == "converged"


def test_damaged_and_newer_checkpoints_are_refused(tmp_path, store, monkeypatch):
    stopped(2, store, rank=4, output=tmp_path / "m")
    chunk = next(
        p for p in (tmp_path / "m.checkpoint/array_0").rglob("*") if p.name == "0" and p.is_file()
    )
    chunk.write_bytes(chunk.read_bytes()[:-3])
    with pytest.raises(bigrank.InputError, match="array_0"):
        bigrank.fit(store, rank=4, output=tmp_path / "m", resume=True)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "VERSION", checkpoint.VERSION + 1)
        stopped(2, store, rank=4, output=tmp_path / "m", force=True)
    with pytest.raises(bigrank.InputError, match="upgrade"):
        bigrank.fit(store, rank=4, output=tmp_path / "m", resume=True)


def test_store_checkpoint_and_model_on_s3(s3_url):  # noqa: F811
    store = bigrank.ingest(low_rank(30, 20, 2, 400, noise=0.3)[1], f"{s3_url}/resume.zarr")
    output = f"{s3_url}/resume.model.zarr"
    stopped(2, store.path, rank=2, output=output)
    assert kind_of(f"{output}.checkpoint") == "checkpoint"
    bigrank.fit(store.path, rank=2, output=output, resume=True)
    assert_same(bigrank.load(output), bigrank.fit(store, rank=2))
    assert kind_of(f"{output}.checkpoint") is None


# Each is (method, exact). `sdp` takes one step, so it has no checkpoints.
VERSION_1 = [
    *((method, False) for method in (*METHODS, "ppca", "pursuit", "svt", "multipliers", "fpc")),
    *((method, True) for method in ("als", "fpca", "bregman", "subgradient")),
]


@pytest.mark.parametrize(("method", "exact"), VERSION_1)
def test_version_1_checkpoints_resume(tmp_path, method, exact):
    """Each holds three steps of a rank-2 fit of the store beside it."""
    shutil.unpack_archive(FORMATS / "checkpoints-v1.zip", tmp_path)
    store, steps = tmp_path / ("exact.zarr" if exact else "noisy.zarr"), []
    options = {"rank": 2, "method": method, "exact": exact}
    output = tmp_path / f"{method}-{store.stem}"
    model = bigrank.fit(store, output=output, resume=True, progress=steps.append, **options)
    assert steps[0]["iteration"] == 4
    expected = bigrank.fit(store, **options)
    np.testing.assert_allclose(model.to_dense(), expected.to_dense(), atol=0.05)


@pytest.mark.parametrize("method", ["bayes", "svt"])
def test_version_2_checkpoints_resume(tmp_path, method):
    """Each holds three steps of a rank-2 fit of the wide store beside it, in three shards."""
    shutil.unpack_archive(FORMATS / "checkpoints-v2.zip", tmp_path)
    store = tmp_path / "wide.zarr"
    options = {"rank": 2, "method": method, "exact": method == "svt"}
    assert limited(4, store, output=tmp_path / method, resume=True, **options) == [4]
    if method == "bayes":
        # Its first steps were those of a plainer prior, so only the ends of the fits compare.
        bigrank.fit(store, output=tmp_path / method, resume=True, **options)
        bigrank.fit(store, output=tmp_path / "whole", **options)
    else:
        limited(4, store, output=tmp_path / "whole", **options)
    model, expected = bigrank.load(tmp_path / method), bigrank.load(tmp_path / "whole")
    assert {entry["phase"] for entry in model.history} == {"fit"}
    np.testing.assert_allclose(model.to_dense(), expected.to_dense(), atol=0.05)


@pytest.mark.parametrize("phase", ["trial", "fit"])
def test_version_2_files_of_implicit_fits(tmp_path, phase):
    """Two checkpoints of a rank-3 fit of the store beside them, and its model with a new row."""
    shutil.unpack_archive(FORMATS / "implicit-v2.zip", tmp_path)
    steps, options = [], {"output": tmp_path / phase, "resume": True}
    model = bigrank.fit(tmp_path / "plays.zarr", 3, progress=steps.append, **options)
    assert (steps[0]["phase"], steps[0]["iteration"]) == (phase, 3)
    saved = bigrank.load(tmp_path / "model")
    np.testing.assert_allclose(model.to_dense(), saved.to_dense()[:-1], atol=0.1)
    again = saved.recommend_from([2, 5, 9], [1, 4, 2])
    np.testing.assert_allclose(again["score"], saved.predict(120, again["col"]), atol=1e-3)


def limited(limit, *arguments, **options):
    """Fit until the steps run out. Returns the numbers of those that this call took."""
    steps = []
    with pytest.warns(bigrank.BigrankWarning, match="ran out of steps"):
        model = bigrank.fit(*arguments, max_iter=limit, progress=steps.append, **options)
    assert model.status == "step_limit"
    return [entry["iteration"] for entry in steps]


# `sdp` takes one step.
@pytest.mark.parametrize("method", [method for method in ALL_METHODS if method != "sdp"])
def test_a_fit_that_ran_out_of_steps_goes_on(tmp_path, method):
    exact = method in ("bregman", "subgradient", "svt", "multipliers")
    store = store_of(low_rank(30, 40, 2, 900, noise=0 if exact else 0.3)[1], shard_size=500)
    options = {"rank": 2, "method": method, "exact": exact}
    assert limited(1, store, output=tmp_path / "m", **options) == [1]
    assert limited(3, store, output=tmp_path / "m", resume=True, **options) == [2, 3]
    limited(3, store, output=tmp_path / "whole", **options)
    model = bigrank.load(tmp_path / "m")
    assert_same(model, bigrank.load(tmp_path / "whole"))
    assert all(entry["phase"] in ("select", "fit") for entry in model.history)


def test_no_higher_limit_changes_nothing_and_the_default_one_finishes(tmp_path, store, caplog):
    options = {"rank": 4, "output": tmp_path / "m", "resume": True}
    limited(2, store, **options)
    written = (tmp_path / "m/zarr.json").read_bytes()
    for limit in (2, 1):
        with caplog.at_level("INFO", "bigrank"), pytest.warns(match="--max-iter above 2"):
            assert bigrank.fit(store, max_iter=limit, **options).iterations == 2
    assert "finished" not in caplog.text
    with pytest.raises(bigrank.InputError, match="rank was 4, and is 3"):
        bigrank.fit(store, **options | {"rank": 3})
    assert (tmp_path / "m/zarr.json").read_bytes() == written
    assert stopped(1, store, **options) is None
    assert_same(bigrank.fit(store, **options), bigrank.fit(store, rank=4))
    assert sorted(os.listdir(tmp_path)) == ["m", "r.zarr"]


def test_without_its_checkpoint_a_longer_fit_starts_again(tmp_path, store):
    limited(2, store, rank=4, output=tmp_path / "m")
    shutil.rmtree(tmp_path / "m.checkpoint")
    assert limited(3, store, rank=4, output=tmp_path / "m", resume=True) == [1, 2, 3]


@pytest.mark.parametrize(
    ("limit", "options"), [(3, {}), (3, {"resume": True, "seed": 1}), (1, {"resume": True})]
)
def test_the_checkpoint_of_a_deleted_model_is_in_no_fits_way(tmp_path, store, limit, options):
    limited(2, store, rank=4, output=tmp_path / "m")
    shutil.rmtree(tmp_path / "m")
    steps = limited(limit, store, rank=4, output=tmp_path / "m", **options)
    assert steps == list(range(1, limit + 1))


def test_a_kill_between_any_two_changes_of_files_leaves_no_remains(tmp_path, monkeypatch):
    """A copy of the folder is what a kill at that moment would leave."""
    store, folder, copies = store_of(low_rank(12, 10, 1, 100, noise=0.1)[1]), tmp_path / "fit", {}
    options = {"rank": 1, "method": "ppca", "resume": True}

    def copying(change):
        def changed(*arguments, **keywords):
            change(*arguments, **keywords)
            # One copy for each set of outputs, marks and locks, whatever their arrays.
            outer = [*folder.glob("*"), *folder.glob(".*/*")]
            key = frozenset([*outer, *(file for path in outer for file in path.glob("[.z]*"))])
            if key not in copies:
                copies[key] = shutil.copytree(folder, tmp_path / str(len(copies)))

        return changed

    folder.mkdir()
    with monkeypatch.context() as patch:
        for name in ("unlink", "rmdir", "replace"):
            patch.setattr(os, name, copying(getattr(os, name)))
        limited(2, store, output=folder / "m", **options)
        limited(3, store, output=folder / "m", **options)
        expected = bigrank.fit(store, output=folder / "m", **options)
    assert len(copies) > 15
    for copy in copies.values():
        left = sorted(map(str, copy.rglob("*")))
        assert_same(bigrank.fit(store, output=copy / "m", **options), expected)
        assert os.listdir(copy) == ["m"], left


# The command, but it waits in its last step, so that no fit ends before the test has stopped it.
UNENDING = """
import sys, time
from bigrank.cli import main
from bigrank.fitting import loop
step = loop._finite_step
def unending(solver, state):
    state = step(solver, state)
    if state.status is not None:
        print("step held", file=sys.stderr, flush=True)
        for _ in range(3000):
            time.sleep(0.1)
    return state
loop._finite_step = unending
main()
"""
# The command, but its second step waits in a pass until that is called off.
WAITING = """
import sys, time
from bigrank.cli import main
from bigrank.engine.program import Program
from bigrank.fitting import loop
step, run, steps = loop._finite_step, Program.run, []
def waiting(self, shards, given, stop):
    sys.stderr.write("waiting\\n")
    sys.stderr.flush()
    for _ in range(30_000):
        if stop():
            break
        time.sleep(0.01)
    return run(self, shards, given, stop)
def counted(solver, state):
    steps.append(1)
    Program.run = waiting if len(steps) == 2 else run
    try:
        return step(solver, state)
    finally:
        Program.run = run
loop._finite_step = counted
main()
"""


def launch(tmp_path, script, sign, *arguments):
    """Start a fit, and wait for a line that starts with `sign`."""
    command = [sys.executable, "-c", script, "fit", "r.zarr", "--resume", *map(str, arguments)]
    process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    next(line for line in process.stderr if line.startswith(sign))
    return process


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_a_checkpoint(tmp_path, stop):
    store_of(low_rank(200, 150, 3, 20_000, noise=0.3)[1], tmp_path / "r.zarr", shard_size=500)
    arguments = "--method", "fpca", "--rank", 6, "--checkpoint-every", 1000
    process = launch(tmp_path, WAITING, "waiting", *arguments)
    process.send_signal(stop)
    said = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert "go on with --resume" in said and "Traceback" not in said
    assert sorted(os.listdir(tmp_path)) == ["r.model.zarr.checkpoint", "r.zarr"]


@pytest.mark.parametrize("method", METHODS)
def test_a_driver_killed_at_random_moments(tmp_path, store, cli, method):
    """With a checkpoint at each step, most of the time goes to writing them."""
    arguments, rng = ["--method", method, "--rank", 4, "--checkpoint-every", 0], random.Random(0)
    for _ in range(2):
        process = launch(tmp_path, UNENDING, "step", *arguments)
        time.sleep(rng.uniform(0, 0.015))
        process.kill()
        process.communicate()
        assert process.returncode == -signal.SIGKILL
    result = json.loads(cli("fit", "r.zarr", "--resume", "--json", *arguments).stdout)
    expected = bigrank.fit(store, rank=4, method=method)
    assert result["iterations"] == expected.iterations
    assert_same(bigrank.load(tmp_path / "r.model.zarr"), expected)


def test_a_driver_killed_in_mid_checkpoint(tmp_path, store):
    script = """
import os, bigrank
from bigrank.fitting import checkpoint
seal, calls = checkpoint.seal, []
def dying(*arguments):
    calls.append(1)
    return os.kill(os.getpid(), 9) if len(calls) == 3 else seal(*arguments)
checkpoint.seal = dying
bigrank.fit("r.zarr", rank=4, output="m", checkpoint_every=0)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    steps = []
    model = bigrank.fit(store, rank=4, output=tmp_path / "m", resume=True, progress=steps.append)
    assert steps[0]["iteration"] == 3
    assert_same(model, bigrank.fit(store, rank=4))
    assert sorted(os.listdir(tmp_path)) == ["m", "r.zarr"]


def test_a_finished_fit_repeats_its_warnings(tmp_path):
    for _ in range(2):
        with pytest.warns(bigrank.BigrankWarning, match="all the values are equal"):
            bigrank.fit(np.ones((3, 3)), rank=1, output=tmp_path / "m.zarr", resume=True)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_stopped_warm_start_resumes(tmp_path, noise):
    """More noise makes it start afresh on its way."""
    observed = low_rank(60, 50, 3, 2000, noise=0.3)[1]
    start = bigrank.fit(observed[:59])
    more = noise * np.random.default_rng(1).normal(size=observed.shape)
    store = store_of(observed + more, tmp_path / "s", shard_size=700)
    expected, options = bigrank.fit(store, start=start), {"output": tmp_path / "m", "resume": True}
    while (model := stopped(2, store, start=start, **options)) is None:
        pass
    assert_same(model, expected)
    assert ("change_since_search" in model.details) == (not noise)
    np.testing.assert_allclose(model.frame, expected.frame, atol=1e-3)
