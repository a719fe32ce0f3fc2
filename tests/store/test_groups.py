import json
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import zarr

from bigrank.errors import InputError
from bigrank.io import kind_of, read_attrs, read_group, remove_group, write_group
from bigrank.store import Ids, Store, StoreWriter


@pytest.fixture
def folder(tmp_path):
    with StoreWriter(tmp_path / "s", shard_size=8) as writer:
        writer.append(*np.divmod(np.arange(20), 5), np.arange(20.0))
        writer.finish(Ids(list("abcd")), Ids([5, 6, 7, 8, 9]))
    return tmp_path / "s"


def read_all(path):
    store = Store(path)
    blocks = [store.shard(axis, n) for axis in (0, 1) for n in range(len(store.shards[axis]))]
    return blocks, store.row_ids, store.col_ids


DAMAGE = {
    "missing": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:-3]),
    "altered": lambda file: file.write_bytes(
        bytes(byte ^ (at == 17) for at, byte in enumerate(file.read_bytes()))
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_to_any_file_is_an_error_that_names_it(folder, damage):
    subgroups = {*folder.glob("by_*/zarr.json"), *folder.glob("by_*/*/zarr.json")}
    files = {file for file in folder.rglob("*") if file.is_file()} - subgroups
    assert len(files) == 49
    for file in files:
        content = file.read_bytes()
        DAMAGE[damage](file)
        with pytest.raises(InputError, match=re.escape(file.relative_to(folder).as_posix())):
            read_all(folder)
        file.write_bytes(content)
    read_all(folder)


@pytest.mark.parametrize("source", ["by_row/1/values/c/0", "by_col/0/values/c/0"])
def test_a_sound_chunk_in_the_wrong_place_is_an_error(folder, source):
    (folder / "by_row/0/values/c/0").write_bytes((folder / source).read_bytes())
    with pytest.raises(InputError, match="by_row/0/values/c/0 is not the chunk"):
        read_all(folder)


def test_edited_attributes_and_newer_versions_are_refused(folder):
    metadata = json.loads((folder / "zarr.json").read_text())
    (folder / "zarr.json").write_text(json.dumps(metadata, indent=2, sort_keys=True))
    assert Store(folder).entries == 20
    metadata["attributes"]["entries"] = 19
    (folder / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="fails its checksum"):
        Store(folder)
    metadata["attributes"]["bigrank"]["version"] = 3
    (folder / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=r"version 3.*upgrade"):
        Store(folder)


def test_a_store_is_read_over_http_and_a_denial_is_not_a_store(folder):
    class Handler(SimpleHTTPRequestHandler):
        def send_error(self, code, *args):
            super().send_error(403, *args)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder.parent)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            kinds = [kind_of(f"{url}/{name}") for name in ("s", "a.csv", "s/zarr.json?key=1")]
            assert kinds == ["store", None, None]
            assert Store(f"{url}/s").shard(0, 3).values.tolist() == [15, 16, 17, 18, 19]
        finally:
            server.shutdown()


def test_other_things_are_not_stores(tmp_path):
    zarr.create_group(tmp_path / "plain")
    (tmp_path / "file").write_text("1,2,3")
    write_group(tmp_path / "model", "model", 1, {}, {})
    cases = {
        "absent": "does not exist",
        "file": "it is a file",
        "plain": "did not write",
        "model": "a bigrank model, not a store",
    }
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            Store(tmp_path / name)
        assert kind_of(tmp_path / name) == ("model" if name == "model" else None)
        remove_group(tmp_path / name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "plain"]


@pytest.mark.parametrize("in_memory", [False, True])
def test_groups_round_trip_and_plain_zarr_agrees(tmp_path, in_memory):
    path = f"memory://{tmp_path.name}/g" if in_memory else str(tmp_path / "g")
    random = np.random.default_rng(0)
    arrays = {
        "chunks": random.random((300_000, 3))[:, ::2],
        "deep/er/complex": random.random((2, 3, 4)) * 1j,
        "fortran": np.asfortranarray(random.random((5, 3), np.float32)),
        "big_endian": np.arange(3, dtype=">i4"),
        "flags": np.array([True, False]),
        "scalar": np.array(2.5),
        "no_rows": np.empty((0, 3)),
        "no_cols": np.empty((3, 0)),
    }
    write_group(path, "checkpoint", 1, {"step": np.int64(3), "name": "é"}, arrays)
    attrs, found = read_group(path, "checkpoint", 1)
    assert attrs == read_attrs(path, "checkpoint", 1) == {"step": 3, "name": "é"}
    plain = zarr.open_group(path, mode="r")
    assert found.keys() == arrays.keys()
    for name, array in arrays.items():
        assert found[name].dtype.name == array.dtype.name
        assert found[name].shape == array.shape and found[name].flags.writeable
        np.testing.assert_array_equal(found[name], array)
        np.testing.assert_array_equal(plain[name][...], array)
    remove_group(path)
    assert kind_of(path) is None
