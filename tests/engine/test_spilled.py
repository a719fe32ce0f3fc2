"""Methods with a number for each entry: on many blocks, on a cluster, and across interruptions."""

import os
import shutil
import tempfile

import numpy as np
import pytest
from engine import rig
from problems import low_rank, store_of

import bigrank
from bigrank.sampling.spilled import Spilled, write_block

# The fits are cut short, and say so.
pytestmark = pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")
methods = pytest.mark.parametrize("method", ["svt", "multipliers"])
OBSERVED = low_rank(40, 30, 2, 800, noise=0.3, dtype=complex)[1]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(OBSERVED, tmp_path_factory.mktemp("spilled") / "r.zarr", block_size=300)


@pytest.fixture
def scratch(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def fit(data, method, **options):
    return bigrank.fit(data, 3, **{"method": method, "exact": True, "max_iter": 5, **options})


def assert_same(model, expected):
    assert expected.rank > 0
    assert model.iterations == expected.iterations
    np.testing.assert_allclose(model.to_dense(), expected.to_dense(), atol=1e-9)


def interrupt_after(steps):
    def progress(entry):
        if entry["iteration"] % steps == 0:
            raise KeyboardInterrupt

    return progress


@methods
def test_blocks_are_in_files_that_do_not_pile_up(store, method, scratch):
    held = []
    model = fit(store, method, progress=lambda _: held.append(len(list(scratch.rglob("c/0")))))
    assert_same(model, fit(OBSERVED, method))
    assert set(held) == {2 * store.blocks}
    assert not os.listdir(scratch)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("svt", {}),
        ("multipliers", {}),
        ("multipliers", {"exact": False, "max_iter": 12}),
        ("pursuit", {}),
        ("admira", {"max_residual": 12, "search": "bisection", "max_iter": 30}),
    ],
)
@pytest.mark.parametrize("blocks", [False, True])
def test_interruptions_change_nothing(store, tmp_path, method, options, blocks):
    data, stops = store if blocks else OBSERVED, 0
    saving = {"output": tmp_path / "m", "resume": True, "progress": interrupt_after(2)}
    while not (tmp_path / "m").exists():
        try:
            model = fit(data, method, **saving, **options)
        except KeyboardInterrupt:
            stops += 1
    assert stops >= 2
    assert_same(model, fit(data, method, **options))
    assert os.listdir(tmp_path) == ["m"]


def test_a_damaged_block_of_a_checkpoint_is_named(store, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fit(store, "svt", output=tmp_path / "m", progress=interrupt_after(2))
    next((tmp_path / "m.checkpoint").glob("spilled_*/1/2/c/0")).unlink()
    with pytest.raises(bigrank.InputError, match="1/2/c/0 is missing"):
        fit(store, "svt", output=tmp_path / "m", resume=True)


@pytest.mark.parametrize("method", ["pursuit", "multipliers"])
def test_workers_agree_with_threads(store, client, method):
    assert_same(fit(store, method, client=client, max_iter=2), fit(store, method, max_iter=2))


def test_lost_workers_lose_nothing_and_a_cluster_resumes(store, client, tmp_path):
    originals, beside = list(client.nthreads()), []
    with pytest.raises(KeyboardInterrupt):
        fit(store, "svt", output=tmp_path / "m", progress=interrupt_after(1))

    def doom(entry):
        """A worker dies in its next task, which writes the vector's blocks."""
        beside.extend(tmp_path.glob(".m.bigrank/spill/*"))
        if entry["iteration"] == 2:
            client.run(rig.die_at_task, 1, workers=originals[:1])

    model = fit(store, "svt", client=client, output=tmp_path / "m", resume=True, progress=doom)
    assert_same(model, fit(store, "svt"))
    assert originals[0] not in client.nthreads()
    assert beside
    assert os.listdir(tmp_path) == ["m"]


def test_a_worker_that_cannot_see_the_folder_says_so():
    vector = Spilled()
    shutil.rmtree(vector.folder.path)
    with pytest.raises(bigrank.InputError, match="file system that the workers share"):
        write_block(vector.folder, np.ones(3))
