"""An ingest that is cut off goes on with `resume`, and ends in the same store."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import fsspec
import numpy as np
import pandas as pd
import pytest
from s3_server import s3_url  # noqa: F401

import bigrank
from bigrank import synth as synthetic
from bigrank.errors import BigrankWarning, InputError
from bigrank.ingest import ReadOptions, files, ingest, parsing, planning
from bigrank.io.places import place
from bigrank.store import Store, executor

RANDOM = np.random.default_rng(0)
TEXT = pd.DataFrame(
    {
        "user": [f"u{n}" for n in RANDOM.integers(60, size=1200)],
        "item": RANDOM.integers(40, size=1200),
        "rating": RANDOM.integers(1, 6, 1200),
    }
).to_csv(index=False)
SMALL_PIECES = [(files, "BLOCK", 1500), (files, "_HEAD", 1500), (planning, "LEAST_PIECE", 3500)]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    for setting in SMALL_PIECES:
        monkeypatch.setattr(*setting)


@contextmanager
def interrupted_at(number):
    """As by Ctrl-C or SIGTERM, just before the result of that number is recorded."""
    result = executor.Executor._result

    def interrupting(self, asked):
        if self._results == asked == number:
            raise KeyboardInterrupt
        return result(self, asked)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(executor.Executor, "_result", interrupting)
        yield


def run(source, path, **options):
    return ingest(source, path, shard_size=500, **options)


def remains(path):
    return place(path).staging_directory().files()


@pytest.mark.parametrize("replacing", [False, True])
def test_it_goes_on_after_any_task(write, tmp_path, monkeypatch, replacing):
    source, path = write(TEXT + "u1,1,x\n"), tmp_path / "s"
    options = {"options": ReadOptions(skip_bad_lines=True)}
    parsed, parse = [], parsing._parse
    monkeypatch.setattr(parsing, "_parse", lambda *given: parsed.append(1) or parse(*given))
    expected, pieces = run(source, tmp_path / "whole", **options), len(parsed)
    # Three pieces and their three runs, two tasks for each axis's ids, and six shards.
    for number in range(0, 16, 3 if replacing else 1):
        before = replacing and bigrank.ingest(([1], [1], [1]), path, force=True).fingerprint
        with interrupted_at(number):
            run(source, path, force=True, **options)
        assert (Store(path).fingerprint if replacing else path.exists()) == before
        parsed.clear()
        resumed = run(source, path, resume=True, **options)
        assert (resumed.fingerprint, resumed.source) == (expected.fingerprint, expected.source)
        assert len(parsed) == (pieces - number if number < 3 else 0)
        assert not remains(path)
        shutil.rmtree(path)


@pytest.mark.parametrize(("number", "replacing"), [(13, False), (2, True)])
def test_it_goes_on_in_an_object_store(s3_url, write, tmp_path, number, replacing):  # noqa: F811
    source, path = f"{s3_url}/in/a.csv", f"{s3_url}/s.zarr"
    fsspec.filesystem("s3").pipe_file(source, TEXT.encode())
    if replacing:
        bigrank.ingest(([1], [1], [1]), path)
    with interrupted_at(number):
        run(f"{s3_url}/in", path, force=True)
    assert any("result-1" in name for name in remains(path))
    resumed = run(f"{s3_url}/in", path, resume=True)
    assert resumed.fingerprint == run(write(TEXT), tmp_path / "s").fingerprint
    assert not remains(path)


def test_it_goes_on_after_sigkill(write, tmp_path):
    code = f"""
import os, sys
from bigrank.ingest import files, ingest, planning
from bigrank.store import layout
files.BLOCK, files._HEAD, planning.LEAST_PIECE = {[value for *_, value in SMALL_PIECES]}
layout.Summary.add = lambda *_: os.kill(os.getpid(), 9)
ingest(sys.argv[1], sys.argv[2], shard_size=500)
"""
    source, path = write(TEXT), tmp_path / "s"
    assert subprocess.run([sys.executable, "-c", code, source, path]).returncode == -9
    assert sum("result-" in name for name in remains(path)) == 10
    assert run(source, path, resume=True).fingerprint == run(source, tmp_path / "t").fingerprint


def test_other_input_or_no_resume_starts_afresh(write, tmp_path):
    source, path = write(TEXT), tmp_path / "s"
    with interrupted_at(12):
        run(source, path)
    write(TEXT.replace(",5\n", ",9\n"))
    os.utime(source, (0, 0))
    with pytest.warns(BigrankWarning, match="other files or options"):
        assert run(source, path, resume=True).max == 9
    with interrupted_at(12):
        run(source, path, force=True)
    assert run(source, path, duplicates="sum", force=True).max > 9
    assert not remains(path)
    with pytest.warns(BigrankWarning, match="only an ingest of files"):
        run(([1], [1], [1]), tmp_path / "t", resume=True)


def test_a_finished_ingest_is_kept_and_no_other(write, tmp_path, cli):
    source = write(TEXT)
    cli("ingest", source, "-o", "s", "--resume")
    written = (tmp_path / "s" / "zarr.json").stat().st_mtime_ns
    assert "60 rows" in cli("ingest", source, "-o", "s", "--resume").stdout
    assert (tmp_path / "s" / "zarr.json").stat().st_mtime_ns == written
    with pytest.raises(InputError, match="already exists"):
        bigrank.ingest(source, tmp_path / "s", duplicates="sum", resume=True)


def test_a_damaged_result_is_redone_and_a_damaged_run_is_told(write, tmp_path):
    source, path = write(TEXT), tmp_path / "s"
    with interrupted_at(6):
        run(source, path)
    (result,) = tmp_path.glob(".s.bigrank/*/result-1")
    result.write_bytes(result.read_bytes()[:50])
    assert run(source, path, resume=True).fingerprint == run(source, tmp_path / "t").fingerprint
    with interrupted_at(3):
        run(source, tmp_path / "u")
    for file in tmp_path.glob(".u.bigrank/*/" + "?" * 32):
        file.write_bytes(file.read_bytes()[:-40] + bytes(40))
    with pytest.raises(InputError, match=r"missing or damaged.*start again"):
        run(source, tmp_path / "u", resume=True)
    assert not remains(tmp_path / "u")


def test_synth_goes_on_too(tmp_path, monkeypatch):
    def make(name, **options):
        test = tmp_path / f"{name}-test", 50
        made = synthetic.synth(tmp_path / name, 70_000, 9, 900, 2, test=test, **options)
        return made.fingerprint, Store(test[0]).fingerprint

    expected = make("whole")
    monkeypatch.setattr(synthetic, "SMALL", 100)
    monkeypatch.setattr(synthetic, "_STRIPES", 1)
    with interrupted_at(2):
        make("s")
    assert make("s", resume=True) == make("s", resume=True) == expected
