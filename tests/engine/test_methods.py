"""The checks that every method must pass. A new one is tested as soon as it has a name."""

import json
import subprocess
import sys

import dask
import numpy as np
import pytest
from engine import rig
from problems import low_rank, plays, store_of

import bigrank
from bigrank.fitting.methods import METHODS, solver_class
from bigrank.synth import synth

# The fits are cut short, and say so.
pytestmark = pytest.mark.filterwarnings("ignore::bigrank.BigrankWarning")
every_method = pytest.mark.parametrize("method", METHODS)
# Small enough for the dense methods.
OBSERVED = low_rank(16, 8, 2, 115, noise=0.05)[1]


def fit(data, method, steps=4, threads=2, **options):
    """On noisy data, unless the method takes only exact data."""
    with dask.config.set(num_workers=threads):
        try:
            return bigrank.fit(data, 2, method=method, max_iter=steps, **options)
        except bigrank.InputError as error:
            if "--exact" not in str(error) or "exact" in options:
                raise
    return fit(data, method, steps, threads, exact=True, **options)


def assert_same(model, expected, transposed=False):
    assert expected.to_dense().std() > 0.1
    assert (model.status, model.iterations) == (expected.status, expected.iterations)
    found = model.to_dense().T if transposed else model.to_dense()
    np.testing.assert_allclose(found, expected.to_dense(), atol=1e-5 * np.nanstd(OBSERVED))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return store_of(OBSERVED, tmp_path_factory.mktemp("methods") / "s", shard_size=30)


@every_method
def test_shards_and_threads_change_nothing(store, method):
    whole = fit(OBSERVED, method, precision="double")
    assert len(store.shards[0]) >= 4
    for threads in (1, 3):
        assert_same(fit(store, method, threads=threads, precision="double"), whole)


@every_method
def test_workers_agree_with_threads(store, client, tmp_path, method):
    model = fit(store, method, 3, client=client, output=tmp_path / "m")
    assert_same(model, fit(store, method, 3))
    rig.assert_tidy(tmp_path, model)


@every_method
def test_a_wide_matrix_is_fitted_as_its_transpose(store, method):
    wide = store_of(OBSERVED.T, shard_size=30)
    if not solver_class(method).symmetric:
        return assert_same(fit(wide, method), fit(OBSERVED.T, method))
    # The validation entries depend on the user's rows and columns, and an exact fit has none.
    options = {} if solver_class(method).self_tuning else {"exact": True}
    model, expected = fit(wide, method, **options), fit(store, method, **options)
    assert_same(model, expected, transposed=True)
    assert model.col_counts.tolist() == np.isfinite(OBSERVED).sum(axis=1).tolist()
    if expected.posterior:
        np.testing.assert_allclose(model.predict(3, 13, True), expected.predict(13, 3, True), 1e-5)


@every_method
@pytest.mark.parametrize("wide", [False, True])
def test_an_interrupt_after_every_step_changes_nothing(tmp_path, method, wide):
    def interrupt(entry):
        raise KeyboardInterrupt

    store = store_of(OBSERVED.T if wide else OBSERVED, shard_size=30)
    expected, stops = fit(store, method, 5), 0
    while not (tmp_path / "m").exists():
        try:
            model = fit(store, method, 5, output=tmp_path / "m", resume=True, progress=interrupt)
        except KeyboardInterrupt:
            stops += 1
    assert stops == expected.iterations
    assert_same(model, expected)
    rig.assert_tidy(tmp_path, model)


@pytest.fixture(scope="module")
def long_store(tmp_path_factory):
    """At rank 8, one factor of its rows takes 38 MB in single precision, and the entries 29 MB."""
    return synth(tmp_path_factory.mktemp("long") / "s", 1_200_000, 10, 3_600_000, 4, "ratings")


MEASURED = """
import json, logging, pathlib, sys, warnings, bigrank
from bigrank.budget import LIBRARIES
from bigrank.engine import Engine

def peak():
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])

warnings.simplefilter("ignore")
logging.basicConfig(level="INFO")
path, budget, options = sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3])
reserve, plans = Engine.reserve, []
Engine.reserve = lambda engine, needs: plans.append(needs) or reserve(engine, needs)
bigrank.fit(path, memory=budget, output="m", force=True, **options)
print(json.dumps([peak(), LIBRARIES + plans[0].resident + plans[0].task]))
"""


@every_method
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_measured_memory_keeps_to_the_plan(long_store, store, tmp_path, method):
    budget, small = 460_000_000, fit(store, method, 2)
    options = {"method": method, "exact": small.settings["exact"], "max_iter": 2}
    try:
        bigrank.fit(long_store, 8, memory="1MB", **options)
    except bigrank.InputError as error:
        path, rank = (store.path, 2) if "is dense" in str(error) else (long_store.path, 8)
    arguments = path, str(budget), json.dumps({**options, "rank": rank})
    command = [sys.executable, "-c", MEASURED, *arguments]
    # Whether a kernel is yet to be compiled depends on the tests before. That is not in the plan.
    for _ in range(2):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        if "Compiling kernels" not in done.stderr:
            break
    peak, planned = json.loads(done.stdout)
    assert planned <= budget
    assert peak <= budget


@pytest.mark.parametrize("exchange", [False, True])
def test_workers_give_the_lists_of_threads(client, tmp_path, monkeypatch, exchange):
    monkeypatch.setattr("bigrank.factorize.sweep._should_exchange", lambda *_: exchange)
    monkeypatch.setattr("bigrank.factorize.ials._MOST_TRIALS", 2)
    store = store_of(plays(120, 60), tmp_path / "s", shard_size=400)
    options = {
        "implicit": True,
        "row_damping": 0.25,
        "max_iter": 2,
        "holdout": 0.1 * (not exchange),
    }
    models = [bigrank.fit(store, 4, client=given, **options) for given in (client, None)]
    assert models[0].details["trials"] == 2 * (not exchange)
    assert models[0].recommend()["col"].equals(models[1].recommend()["col"])
