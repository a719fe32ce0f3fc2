"""A store that is changed in place: kills, other writers, and the runs that are reading it."""

import os
import pickle
import shutil
from pathlib import Path

import pytest
import s3fs
from outputs import files, get, process, put
from revised import as_dict, check, dying, entries_of, frame, grid, remains, stored

import bigrank
from bigrank import BigrankError, InputError
from bigrank.io import Output, in_place, places
from bigrank.store import ROWS

FORMATS = Path(__file__).parents[1] / "formats"
OLD = grid(3, 2)
MORE = [("u0", "i0", 2.0), ("u3", "i1", 3.0)]
NEW = {
    "remove": as_dict(OLD[2:]),
    "append": as_dict([*OLD, *MORE, ("u0", "i0", 3.0)]),
}
commands = pytest.mark.parametrize("command", ["remove", "append"])
# Of a command that is run again after it has published.
retrying = pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")


def change(command, path):
    if command == "remove":
        return bigrank.remove(path, rows="u0")
    return bigrank.append(path, frame(MORE))


def copied(source, target):
    for name in files(source):
        (places.place(target) / name).write(get(f"{source}/{name}"))
    return target


@commands
@retrying
@pytest.mark.parametrize("root", ["local", "memory"], indirect=True)
def test_a_kill_at_any_write_leaves_one_store_and_a_retry_the_new_one(root, command):
    first = stored(f"{root}/first", OLD, duplicates="sum").path
    path, seen = copied(first, f"{root}/whole"), []
    with dying(10**6) as changes:
        change(command, path)
    for count in range(len(changes)):
        path = copied(first, f"{root}/{count}")
        with pytest.raises((OSError, BigrankError), match="killed"), dying(count):
            change(command, path)
        seen.append([as_dict(OLD), NEW[command]].index(entries_of(path)))
        check(change(command, path), NEW[command])
    assert seen == sorted(seen) and set(seen) == {0, 1}


@commands
def test_a_failed_write_leaves_no_remains(tmp_path, command):
    old = stored(tmp_path / "s", OLD)
    for count in (0, 3, 12):
        with pytest.raises(OSError, match="killed"), dying(count, for_good=False):
            change(command, old.path)
        check(old, as_dict(OLD))


def test_the_lock_of_a_writer_keeps_others_out_until_it_is_killed(tmp_path):
    path = stored(tmp_path / "s", OLD).path
    code = """
import bigrank, bigrank.io.places as places
places.Local.move = lambda *_: print("about to publish") or input()
bigrank.remove(sys.argv[1], rows="u1")
"""
    with process(code, path) as said:
        assert said == "about to publish"
        for other in (lambda: change("remove", path), Output(path, True).__enter__):
            with pytest.raises(InputError, match="already writing"):
                other()
    assert entries_of(path) == as_dict(OLD) and remains(bigrank.open(path))
    check(change("remove", path), NEW["remove"])


def test_a_writer_that_has_lost_its_lock_publishes_nothing(tmp_path, monkeypatch):
    path, write = stored(tmp_path / "s", OLD).path, in_place.write_manifest

    def taken_over(*args):
        write(*args)
        put(tmp_path / ".s.bigrank/lock.1")

    monkeypatch.setattr(in_place, "write_manifest", taken_over)
    with pytest.raises(BigrankError, match="lost its lock"):
        change("remove", path)
    assert entries_of(path) == as_dict(OLD)


@pytest.mark.parametrize("root", ["local", "memory"], indirect=True)
@pytest.mark.parametrize("published", [False, True])
def test_force_replaces_a_revised_store_with_the_remains_of_a_killed_revision(root, published):
    path = stored(f"{root}/s", grid(4, 2)).path
    bigrank.remove(path, cols="i1")
    twin = copied(path, f"{root}/twin")
    with dying(10**6) as changes:
        change("remove", twin)
    publishing = next(n for n, (name, _) in enumerate(changes) if name in ("move", "_copy"))
    with pytest.raises((OSError, BigrankError)), dying(publishing + 2 * published):
        change("remove", path)
    assert remains(store := bigrank.open(path)) and store.entries == 4 - published
    check(bigrank.ingest(frame(OLD), path, force=True), as_dict(OLD))


@commands
def test_the_files_of_the_user_stay(tmp_path, command):
    path = stored(tmp_path / "s", OLD, duplicates="sum").path
    theirs = ["by_row/0/notes.txt", "mine/c/0", "mine/zarr.json", "revision_0123456789ab/notes.txt"]
    for name in theirs:
        put(f"{path}/{name}")
    os.mkdir(f"{path}/empty")
    assert remains(change(command, path)) == theirs and os.path.isdir(f"{path}/empty")


def test_nothing_is_deleted_on_the_word_of_a_damaged_manifest_or_behind_a_link(tmp_path):
    path = change("remove", stored(tmp_path / "s", OLD).path).path
    manifest, before = get(f"{path}/zarr.json"), files(path)
    put(f"{path}/zarr.json", manifest.replace(b"by_row/0/values", b"by_row/0/valves"))
    with pytest.raises(InputError, match="fails its checksum"):
        bigrank.remove(path, rows="u1")
    assert files(path) == before
    stored(tmp_path / "t", OLD)
    (tmp_path / "t/by_row").rename(tmp_path / "elsewhere")
    (tmp_path / "t/by_row").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="behind a link"):
        change("remove", tmp_path / "t")


@commands
def test_a_reader_of_the_old_store_is_told_what_happened(tmp_path, command):
    old = stored(tmp_path / "s", OLD)
    sent = pickle.dumps(old)
    change(command, old.path)
    reads = (lambda: old.shard(ROWS, 0), lambda: old.row_ids, lambda: pickle.loads(sent))
    for read in (*reads, lambda: bigrank.fit(old, 1)):
        with pytest.raises(InputError, match=f"was changed by `bigrank {command}`"):
            read()


def test_damage_to_a_revised_store_is_still_called_that(tmp_path):
    store = change("remove", stored(tmp_path / "s", OLD).path)
    os.unlink(f"{store.path}/{store.shard_group(ROWS, 0)}/values/c/0")
    with pytest.raises(InputError, match="is missing; the data is damaged"):
        store.shard(ROWS, 0)


def test_a_checkpoint_of_the_old_store_is_refused(tmp_path):
    path, options = stored(tmp_path / "s", grid(20, 6)).path, {"output": tmp_path / "m"}

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bigrank.fit(path, 2, checkpoint_every=0, progress=interrupt, **options)
    change("remove", path)
    with pytest.raises(InputError, match="the entries differ"):
        bigrank.fit(path, 2, resume=True, **options)


def test_version_1_is_refused_with_the_command_that_converts_it(tmp_path):
    path = shutil.copytree(FORMATS / "store-v1.zarr", tmp_path / "s")
    with pytest.raises(InputError, match=f"bigrank ingest {path} -o {path} --force"):
        bigrank.remove(path, rows="ann")
    bigrank.ingest(path, path, force=True)
    check(bigrank.remove(path, rows="zoë"), {("ann", 10): 4, ("ann", 30): 0})


def test_a_file_that_another_process_wrote_after_a_listing_is_found(s3_url):
    folder, other = places.place(f"{s3_url}/s"), s3fs.S3FileSystem(skip_instance_cache=True)
    (folder / "first").write(b"1")
    assert folder.files() == ["first"]
    other.pipe_file(f"{s3_url}/s/second", b"2")
    assert (folder / "second").read() == b"2"
