import errno
import itertools
import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import fsspec
import numpy as np
import pytest
from outputs import files, process, save, saved

from bigrank.errors import BigrankError, InputError
from bigrank.io import (
    Output,
    output_file,
    places,
    remove_group,
    scratch_folder,
    write_group,
)
from bigrank.store import Store
from bigrank.synth import synth


def test_an_output_is_replaced_only_by_force_and_by_a_finished_run(root):
    path = f"{root}/m[1]"
    save(path, 1)
    with pytest.raises(InputError, match="--force"), Output(path):
        pytest.fail("the work began")
    with pytest.raises(InputError, match="is a model"):
        save(path, 2, force=True, kind="store")
    for target in (path, f"{root}/other"):
        with pytest.raises(KeyboardInterrupt), Output(target, force=True) as output:
            write_group(output.staging, "model", 1, {}, {"y": np.ones(1)})
            raise KeyboardInterrupt
    with pytest.raises(BigrankError, match="nothing complete"), Output(path, force=True):
        pass
    assert saved(path) == 1
    save(path, 3, force=True)
    assert saved(path) == 3
    assert files(root) == ["m[1]/x/c/0", "m[1]/x/zarr.json", "m[1]/zarr.json"]


def test_force_never_deletes_what_bigrank_did_not_write(root):
    theirs = ["file", "folder/thesis.txt", "plain/zarr.json"]
    for name in theirs:
        with fsspec.open(f"{root}/{name}", "wb") as file:
            file.write(b'{"zarr_format": 3, "node_type": "group"}')
    for name in ("file", "folder", "plain"):
        with pytest.raises(InputError, match="not something that bigrank wrote"):
            save(f"{root}/{name}", 1, force=True)
    with pytest.raises(InputError, match="is a folder"), output_file(f"{root}/folder", True):
        pass
    assert files(root) == theirs


def test_a_folder_that_appears_during_the_run_is_kept(tmp_path):
    with pytest.raises(InputError, match="not something"), Output(tmp_path / "m", True) as output:
        write_group(output.staging, "model", 1, {}, {})
        (tmp_path / "m").mkdir()
        (tmp_path / "m" / "thesis.txt").touch()
    assert files(str(tmp_path)) == ["m/thesis.txt"]


def test_links_stay_links_and_an_empty_folder_is_used(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "real")
    save(tmp_path / "link", 1)
    save(f"file://{tmp_path}/link/", 2, force=True)
    assert (tmp_path / "link").is_symlink() and saved(tmp_path / "real") == 2


def test_output_files(root):
    path = f"{root}/out.csv"
    with output_file(path) as file:
        file.write(b"old")
    with pytest.raises(InputError, match="--force"), output_file(path):
        pytest.fail("the work began")
    with pytest.raises(BigrankError, match="disk space"), output_file(path, True) as file:
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")
    system, key = fsspec.core.url_to_fs(path)
    assert system.cat_file(key) == b"old"
    with output_file(path, force=True) as file:
        file.write(b"new")
    assert system.cat_file(key) == b"new"
    assert files(root) == ["out.csv"]


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with output_file(tmp_path / "pipe") as file:
        file.write(b"through")
    assert os.read(reader, 99) == b"through"
    os.close(reader)


class Killed(BaseException):
    pass


@contextmanager
def dying_after(changes):
    """As if killed: after so many changes to files, no other change takes effect."""
    counter = itertools.count()

    def mortal(method):
        def wrapper(*args, **options):
            if next(counter) >= changes:
                raise Killed
            return method(*args, **options)

        return wrapper

    class Unlocked:
        def is_held(self):
            return True

        def release(self):
            pass

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bigrank.io.output.Lock", lambda folder: Unlocked())
        for kind, third in ((places.Local, "move"), (places.Remote, "_copy")):
            for name in ("write", "unlink", third):
                patch.setattr(kind, name, mortal(getattr(kind, name)))
        yield


@pytest.mark.parametrize("root", ["local", "memory"], indirect=True)
@pytest.mark.parametrize(("before", "after"), [(None, 2), (1, 2), (1, None)])
def test_death_at_any_step_leaves_one_whole_version_and_no_obstacle(root, before, after):
    path, seen = f"{root}/m", []
    for changes in itertools.count():
        if before:
            save(path, before)
        finished = False
        try:
            with dying_after(changes):
                save(path, after, force=True) if after else remove_group(path)
            finished = True
        except Killed:
            pass
        seen.append(saved(path))
        with pytest.raises(ZeroDivisionError), Output(path, force=True):
            raise ZeroDivisionError
        assert saved(path) == seen[-1]
        remove_group(path)
        assert files(root) == []
        if finished:
            break
    assert [version for version, _ in itertools.groupby(seen)] == [before, after]


@pytest.mark.parametrize("memory", ["4GB", "1MB"])
def test_a_disk_that_takes_no_more_leaves_the_earlier_store_whole(tmp_path, memory):
    code = """
import resource
from bigrank.errors import BigrankError
from bigrank.synth import synth
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    synth(sys.argv[1], 2000, 2000, 300_000, 2, memory=sys.argv[2], force=True)
except BigrankError as error:
    print(error)
"""
    before = synth(tmp_path / "s", 20, 20, 100, 2)
    with process(code, before.path, memory) as line:
        assert "disk space to write" in line
    assert os.listdir(tmp_path) == ["s"]
    assert Store(before.path).fingerprint == before.fingerprint
    assert len(before.shard(0, 0).values) == 100


def test_a_short_disk_is_found_before_the_work(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(BigrankError, match="24 GB is needed, and 1 GB is free"):
        synth(tmp_path / "s", 10**6, 10**5, 10**9, 2, "ratings")
    assert not os.listdir(tmp_path)


def test_scratch_is_removed_and_only_a_dead_runs_is_swept(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    code = "with scratch_folder() as folder:\n (folder / 'big').touch()\n input(f'{folder}\\n')"
    with process(code) as theirs, scratch_folder() as own:
        assert os.listdir(own) == [] and os.listdir(theirs) == ["big"]
    assert Path(theirs).exists() and not own.exists()
    with pytest.raises(ZeroDivisionError), scratch_folder() as own:
        (own / "big").touch()
        raise ZeroDivisionError
    assert not os.listdir(tmp_path)


def test_s3_names_a_missing_chunk_and_a_missing_bucket(s3_url):
    store = synth(f"{s3_url}/deep/s.zarr", 20, 20, 100, 2, shard_size=60)
    fsspec.filesystem("s3").rm_file(f"{store.path}/by_col/1/indices/c/0")
    assert 50 < len(store.shard(1, 0).values) <= 60
    with pytest.raises(InputError, match="by_col/1/indices/c/0 is missing"):
        store.shard(1, 1)
    with pytest.raises(InputError, match="bucket does not exist"):
        save(f"{s3_url}-absent/m", 1)
    with pytest.raises(InputError, match="whole bucket"):
        save(s3_url, 1)
