"""What a pass promises, on threads and on a cluster alike."""

import os
import signal
import subprocess
import sys
import threading
import weakref
import zlib

import dask
import numpy as np
import pytest
from dask.callbacks import Callback
from engine import rig
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from bigrank.engine import Engine
from bigrank.engine.cluster import Cluster
from bigrank.engine.threads import Threads
from bigrank.errors import InputError


def test_results_match_numpy(engine):
    slices, right, expected = rig.problem()
    assert np.array_equal(np.vstack(list(engine.map(rig.product, slices, right))), expected)


def test_arguments_that_look_like_dask_graphs_stay_data(engine):
    jobs = [(len, "abc"), ["bigrank", ("bigrank-pass", 0)], {"a": range(3)}, None, b"x"]
    assert list(engine.map(rig.echo, jobs, (sum, [1]))) == [(job, (sum, [1])) for job in jobs]


def test_arrays_arrive_aligned_and_writable(engine):
    jobs = [(np.ones(n), np.ones(n + 1, np.float32)) for n in (3, 1000, 300_000)]
    for arrays in engine.map(rig.layout, jobs, np.ones(100_001)):
        assert arrays == [(0, True)] * 3


@pytest.mark.parametrize("length", [5001, 9_000_001])
def test_shared_arrays_arrive_whole_on_a_cache_line(client, length):
    shared = np.arange(length)
    with Engine(client) as engine:
        assert set(engine.map(rig.received, range(4), shared)) == {(0, True, zlib.crc32(shared))}


def test_no_job_and_one_job_need_no_graph(engine):
    assert list(engine.map(rig.pid, [])) == []
    assert list(engine.map(lambda _: threading.get_ident(), [0])) == [threading.get_ident()]


def test_a_pass_runs_only_a_little_ahead_of_its_caller(engine, tmp_path):
    for job in engine.map(rig.mark, range(30), tmp_path):
        ahead = min(30, job + 3 * engine.slots)
        rig.until(lambda ahead=ahead: len(os.listdir(tmp_path)) >= ahead)
        assert len(os.listdir(tmp_path)) == ahead


def test_results_are_not_kept(engine):
    seen = [weakref.ref(np.ones(1))]
    for result in engine.map(np.ones, [100] * 10):
        rig.until(lambda: seen[-1]() is None, 10)
        seen.append(weakref.ref(result))
    assert len(seen) == 11


@pytest.mark.parametrize("error", [InputError("chunk 7"), OSError(5, "disk"), MemoryError("big")])
def test_an_error_arrives_as_itself_and_quietly(engine, error, capfd, caplog):
    results = engine.map(rig.fail_at, range(20), 3, error)
    assert [next(results) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(type(error)) as caught:
        next(results)
    assert caught.value.args == error.args
    assert list(engine.map(abs, [-1, -2])) == [1, 2]
    assert capfd.readouterr().err == ""
    assert [r for r in caplog.records if r.levelname in ("WARNING", "ERROR")] == []


def test_an_interrupt_does_not_wait_for_tasks(engine, tmp_path):
    def interrupt():
        rig.until(lambda: os.listdir(tmp_path))
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            list(engine.map(rig.hang, range(20), tmp_path))
        assert len(os.listdir(tmp_path)) <= engine.slots
    finally:
        (tmp_path / "go").touch()
    assert list(engine.map(abs, [-1, -2])) == [1, 2]


def test_an_unfinished_pass_does_not_keep_the_process_alive():
    script = """
from bigrank.engine import Engine
with Engine(threads=2) as engine:
    results = engine.map(abs, range(100))
    print(next(results))
"""
    assert subprocess.check_output([sys.executable, "-c", script], timeout=60) == b"0\n"


def test_a_pass_that_is_interrupted_as_it_starts_leaves_no_threads():
    before = set(threading.enumerate())
    Threads(2).start(None, 10)
    assert set(threading.enumerate()) <= before


def test_passes_nest(engine):
    sums = [x + sum(engine.map(abs, [-1, -2])) for x in engine.map(abs, range(8))]
    assert sums == list(range(3, 11))


def test_blas_has_one_thread_in_tasks(engine):
    assert list(engine.map(rig.blas_threads, range(4))) == [{1}] * 4


def test_blas_gets_its_threads_back_after_the_last_engine():
    with threadpool_limits(2, user_api="blas"):
        before = rig.blas_threads(None)
        with Engine():
            with Engine():
                pass
            assert rig.blas_threads(None) == {1}
        assert rig.blas_threads(None) == before


def test_local_jobs_are_dask_tasks():
    keys = []
    with Callback(posttask=lambda key, *_: keys.append(key)), Engine(threads=2) as engine:
        list(engine.map(abs, range(5)))
        rig.until(lambda: len(keys) == 5, 10)


def test_threads_follow_dasks_setting():
    with dask.config.set(num_workers=5):
        assert (Engine().slots, Engine(threads=3).slots) == (5, 3)
    with pytest.raises(InputError, match="positive"):
        Engine(threads=0)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_a_local_run_follows_affinity_and_never_imports_distributed():
    script = """
import os, sys
from bigrank.engine import Engine, connect, current_client
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
with connect() as client, Engine(client or current_client()) as engine:
    print(engine.slots, list(engine.map(abs, [-1, -2])), "distributed" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "1 [1, 2] False\n"


@pytest.mark.parametrize("plan", [Threads.plan, Cluster.plan])
@given(blocks=st.integers(0, 40) | st.integers(0, 200_000), slots=st.integers(1, 200))
def test_runs_tile_the_blocks_and_balance(plan, blocks, slots):
    runs = plan.cut(blocks, slots)
    assert [block for run in runs for block in run] == list(range(blocks))
    assert all(runs)
    assert min(blocks, slots) <= len(runs) <= 80 * slots
    loads = [sum(map(len, runs[slot::slots])) for slot in range(slots)]
    assert max(loads) - min(loads) <= 1
