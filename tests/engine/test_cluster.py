"""Passes on worker processes that come and go."""

import os
import warnings

import numpy as np
import psutil
import pytest
from engine import rig

from bigrank.engine import Engine, cluster, history, roster, transfer
from bigrank.errors import BigrankError


def test_a_job_stays_with_its_worker(client):
    with Engine(client) as engine:
        first, second = (list(engine.map(rig.pid, range(9))) for _ in range(2))
    assert first == second
    assert set(first) == rig.pids(client) != {os.getpid()}


def test_workers_hold_nothing_after_a_fit_even_a_failed_one(client):
    with pytest.raises(ValueError, match="chunk 7"), Engine(client) as engine:
        list(engine.map(rig.misses, range(4)))
        assert min(client.run(rig.cache_bytes).values()) >= 2 << 20
        list(engine.map(rig.damaged, [np.ones(100_000)] * 20))
    assert set(client.run(rig.cache_bytes).values()) == {0}
    rig.until(lambda: not client.cluster.scheduler.tasks)
    rig.until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))


@pytest.mark.parametrize("source", ["option", "worker's limit"])
def test_each_worker_has_its_own_budget(client, source):
    def set_limit(limit, dask_worker):
        manager = dask_worker.memory_manager
        before, manager.memory_limit = manager.memory_limit, limit
        return before

    budget = max(psutil.Process(pid).memory_info().rss for pid in rig.pids(client)) + (200 << 20)
    before = client.run(set_limit, 2 * budget if source == "worker's limit" else 0)
    try:
        with Engine(client, memory=budget if source == "option" else None) as engine:
            first, second = (sum(engine.map(rig.misses, range(24), 20)) for _ in range(2))
            assert 0 < second < first
            assert all(psutil.Process(pid).memory_info().rss < budget for pid in rig.pids(client))
    finally:
        client.run(set_limit, max(before.values()))


def test_large_arrays_stay_out_of_the_graph(client):
    big = np.arange(2_000_000.0)
    with warnings.catch_warnings(), Engine(client) as engine:
        warnings.simplefilter("error")
        assert list(engine.map(np.dot, [big, big[::-1]], np.ones_like(big))) == [big.sum()] * 2


def test_nothing_grows_with_the_steps(client, monkeypatch):
    monkeypatch.setattr(history, "_TRIM_EVERY", 30)

    def held_after(passes):
        for _ in range(passes):
            list(engine.map(len, [np.ones(5000)] * 10))
        rig.until(lambda: not client.cluster.scheduler.tasks)
        return np.array([rig.held_items(), *client.run(rig.held_items).values()])

    with Engine(client) as engine:
        start = held_after(4)
        driver, *workers = held_after(60) - start
    # Untrimmed, Dask's records of these 600 tasks come to 2,400 items, and 700 on a worker.
    assert driver < 1200
    assert max(workers) < 400


def test_arrays_go_through_the_scheduler_if_workers_are_out_of_reach(client, monkeypatch):
    monkeypatch.setattr(roster, "_DIRECT_SECONDS", 0)
    monkeypatch.setattr(transfer, "gather_from_workers", None)
    slices, right, expected = rig.problem()
    with Engine(client) as engine:
        assert np.array_equal(np.vstack(list(engine.map(rig.product, slices, right))), expected)


@pytest.mark.parametrize(("deaths", "fan_out"), [({4: "a", 5: "b"}, 3), ({4: "a", 9: "b"}, 1)])
def test_killed_workers_change_nothing(client, tmp_path, monkeypatch, deaths, fan_out):
    monkeypatch.setattr(transfer, "_FAN_OUT", fan_out)
    slices, right, expected = rig.problem(20)
    jobs = [(deaths.get(n), left) for n, left in enumerate(slices)]
    before = rig.pids(client)
    with Engine(client) as engine:
        results = list(engine.map(rig.deadly_product, jobs, right, tmp_path))
        assert np.array_equal(np.vstack(results), expected)
        rig.until(lambda: len(set(engine.map(rig.pid, range(4)))) == 2)
    assert len(before - rig.pids(client)) == len(deaths)


def test_workers_leave_and_join(client):
    slices, right, expected = rig.problem(20)
    with Engine(client) as engine:
        results = engine.map(rig.product, slices, right)
        first = next(results)
        client.cluster.scale(1)
        rig.until(lambda: len(client.nthreads()) == 1)
        assert np.array_equal(np.vstack([first, *results]), expected)
        assert len(set(engine.map(rig.pid, range(4)))) == 1
        client.cluster.scale(2)
        rig.until(lambda: len(set(engine.map(rig.pid, range(4)))) == 2)


def test_a_job_that_kills_every_worker_is_given_up(client, monkeypatch):
    monkeypatch.setattr(cluster, "_MOST_LOSSES", 2)
    with Engine(client) as engine, pytest.raises(BigrankError, match="lost 2 times"):
        list(engine.map(rig.die, range(2)))
