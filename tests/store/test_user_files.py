"""Replacing or removing an output deletes nothing that the user put in its folder."""

import io
import os
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zarr
from outputs import files, get, put, save, saved

import bigrank
from bigrank.errors import InputError
from bigrank.io import Output, contents, places, remove_group, write_group
from bigrank.synth import synth

MODEL = ["m/x/c/0", "m/x/zarr.json", "m/zarr.json"]
# Some of them look like parts of a Zarr.
THEIRS = ["c", "inner/zarr.json", "notes.txt", "x/c/1", "x/plot.png"]


def test_force_refuses_before_the_work_and_names_the_files(root):
    save(f"{root}/m", 1)
    for name in THEIRS:
        put(f"{root}/m/{name}")
    with pytest.raises(InputError, match=f"holds {', '.join(THEIRS)},"), Output(f"{root}/m", True):
        pytest.fail("the work began")
    assert saved(f"{root}/m") == 1
    remove_group(f"{root}/m")
    assert files(root) == [f"m/{name}" for name in THEIRS]


def test_a_file_that_is_added_during_the_run_stays_where_it_is(root):
    save(f"{root}/m", 1)
    with Output(f"{root}/m", force=True) as output:
        write_group(output.staging, "model", 1, {}, {"x": np.array([2])})
        put(f"{root}/m/x/deep/notes.txt")
    assert saved(f"{root}/m") == 2 and get(f"{root}/m/x/deep/notes.txt") == b"mine"
    assert files(root) == sorted([*MODEL, "m/x/deep/notes.txt"])


@pytest.mark.parametrize("root", ["local", "memory"], indirect=True)
def test_an_added_file_is_not_overwritten_by_a_new_array_of_its_name(root):
    save(f"{root}/m", 1)
    with pytest.raises(InputError, match="holds y,"), Output(f"{root}/m", force=True) as output:
        write_group(output.staging, "model", 1, {}, {"y": np.array([2])})
        put(f"{root}/m/y")
    assert saved(f"{root}/m") == 1 and get(f"{root}/m/y") == b"mine"


def test_a_failed_first_version_at_a_url_takes_only_its_own_files_with_it(s3_url):
    with pytest.raises(ZeroDivisionError), Output(f"{s3_url}/out") as output:
        put(f"{output.staging}/half/c/0")
        put(f"{s3_url}/out/ratings.csv")
        save(f"{s3_url}/out/m", 1)
        raise ZeroDivisionError
    assert files(f"{s3_url}/out") == [*MODEL, "ratings.csv"]


def test_the_next_writer_returns_a_file_that_a_killed_one_left_in_the_old_version(tmp_path):
    save(tmp_path / "m", 2)
    save(tmp_path / "earlier", 1)
    put(tmp_path / "earlier/notes.txt")
    os.renames(tmp_path / "earlier", tmp_path / ".m.bigrank/old")
    with pytest.raises(InputError, match=r"holds notes\.txt"):
        save(tmp_path / "m", 3, force=True)
    assert files(str(tmp_path)) == ["m/notes.txt", *MODEL]


def test_a_link_is_the_users_and_is_not_followed(tmp_path):
    save(tmp_path / "m", 1)
    put(tmp_path / "data/ratings.csv")
    (tmp_path / "m/data").symlink_to(tmp_path / "data")
    with pytest.raises(InputError, match="holds data,"):
        save(tmp_path / "m", 2, force=True)
    remove_group(tmp_path / "m")
    assert os.listdir(tmp_path / "m") == ["data"] and get(tmp_path / "m/data/ratings.csv")


@pytest.mark.parametrize("root", ["local", "memory"], indirect=True)
def test_litter_is_no_obstacle(root):
    put(f"{root}/m/.DS_Store")
    save(f"{root}/m", 1)
    for name in (".DS_Store", "x/._zarr.json", "x/c/Thumbs.db", ".zmetadata"):
        put(f"{root}/m/{name}")
    save(f"{root}/m", 2, force=True)
    assert saved(f"{root}/m") == 2 and files(root) == MODEL


def test_the_source_inside_a_store_is_not_deleted(tmp_path):
    store = synth(tmp_path / "s", 20, 20, 100, 2)
    put(tmp_path / "s/new.csv", b"user,item,rating\n1,2,3\n")
    with pytest.raises(InputError, match=r"new\.csv"):
        bigrank.ingest(tmp_path / "s/new.csv", store.path, force=True)
    assert get(tmp_path / "s/new.csv") and bigrank.open(store.path).entries == 100


def test_a_fit_goes_on_saving_checkpoints_around_a_file_and_leaves_it(tmp_path):
    store, folder, steps = synth(tmp_path / "s", 20, 20, 300, 2), tmp_path / "m.checkpoint", []

    def progress(step):
        if step["iteration"] == 1:
            put(folder / "notes.txt")
        steps.append(len(zarr.open_group(folder, mode="r").attrs["history"]))

    bigrank.fit(store, 2, output=tmp_path / "m", checkpoint_every=0, progress=progress)
    assert steps[:3] == [1, 2, 3] and os.listdir(folder) == ["notes.txt"]


def test_a_filled_table_is_replaced_unless_an_array_was_added_to_it(tmp_path):
    def write():
        with Output(tmp_path / "t", True, "table") as output:
            group = zarr.create_group(output.staging)
            group.create_array("any name", data=np.ones((2, 2)))
            group.attrs["bigrank"] = {"kind": "table", "version": 1}

    write()
    write()
    zarr.open_group(tmp_path / "t").create_array("values", data=np.ones(2))
    with pytest.raises(InputError, match="holds values/c/0, values/zarr"):
        write()


def test_everything_that_the_first_release_wrote_is_known_as_bigranks(tmp_path):
    archive = zipfile.Path(Path(__file__).parents[1] / "formats/release-0.1.0.zip", "files.tar")
    with tarfile.open(fileobj=io.BytesIO(archive.read_bytes())) as tar:
        tar.extractall(tmp_path, filter="data")
    # Its filled tables: an array, or a group with ids, and no list of what they hold.
    named = zarr.create_group(tmp_path / "named")
    for name in ("values", "row_ids", "col_ids"):
        named.create_array(name, data=np.ones(2))
    for table in (named, zarr.create_array(tmp_path / "plain", data=np.ones((2, 2)))):
        table.attrs["bigrank"] = {"kind": "table", "version": 1}
    groups = [file.parent for file in tmp_path.glob("*/zarr.json")]
    assert len(groups) > 10
    for group in groups:
        assert contents.of(places.place(group)).foreign == []
