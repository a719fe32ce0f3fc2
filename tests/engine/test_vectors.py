"""Methods with a number for each entry: on many shards, on a cluster, and across interruptions."""

import os
import tempfile

import numpy as np
import pytest
from engine import rig
from problems import low_rank, store_of

import bigrank

# The fits are cut short, and say so.
pytestmark = pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")
methods = pytest.mark.parametrize("method", ["svt", "multipliers"])
OBSERVED = low_rank(40, 30, 2, 800, noise=0.3, dtype=complex)[1]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(OBSERVED, tmp_path_factory.mktemp("spilled") / "r.zarr", shard_size=300)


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
def test_blocks_past_the_budget_do_not_pile_up(store, method, scratch, monkeypatch):
    def count(entry):
        rig.collected()
        held.append(len(list(scratch.rglob("*.block"))))

    monkeypatch.setattr("bigrank.engine.blocks._ALWAYS_KEPT", 0)
    held = []
    model = fit(store, method, progress=count, max_iter=12, memory="10MB")
    assert_same(model, fit(OBSERVED, method, max_iter=12))
    assert len(store.shards[0]) <= max(held[6:]) <= max(held[:6])
    rig.collected()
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
    rig.assert_tidy(tmp_path, model)


def test_a_damaged_block_of_a_checkpoint_is_named(store, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fit(store, "svt", output=tmp_path / "m", progress=interrupt_after(2))
    next((tmp_path / "m.checkpoint").glob("vector_*/c/0")).unlink()
    with pytest.raises(bigrank.InputError, match=r"vector_\d+/c/0 is missing"):
        fit(store, "svt", output=tmp_path / "m", resume=True)


def test_lost_workers_lose_nothing_and_a_cluster_resumes(store, client, tmp_path):
    originals, beside = list(client.nthreads()), []
    with pytest.raises(KeyboardInterrupt):
        fit(store, "svt", output=tmp_path / "m", progress=interrupt_after(1))

    def doom(entry):
        """A worker dies in its next task, and its part of the vector with it."""
        beside.extend(tmp_path.glob(".m.bigrank/spill/*"))
        if entry["iteration"] == 2:
            client.run(rig.die_at_task, 1, workers=originals[:1])

    model = fit(store, "svt", client=client, output=tmp_path / "m", resume=True, progress=doom)
    assert_same(model, fit(store, "svt"))
    assert originals[0] not in client.nthreads()
    assert beside
    rig.assert_tidy(tmp_path, model)
