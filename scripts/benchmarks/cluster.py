"""Steps on one-thread workers: their time, their traffic, and the cost of a slow one."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial

import psutil
from benchmarks.data import synthetic
from benchmarks.measuring import environment, heading, megabytes, row, running
from benchmarks.stepping import medians, stepper, steps_in_turn

# These addresses exist only in the namespaces that `_hosts` makes, which have no way out.
_ADDRESS = "10.77.0.{}"
# A slowed worker runs for this share of each period of these seconds.
_SHARE, _PERIOD = 0.25, 0.02


def _store(name, args):
    return synthetic(name, args) / "train.zarr"


def _loopback():
    return {"sent": psutil.net_io_counters(pernic=True)["lo"].bytes_sent}


def traffic(args):
    paths = [_store(name, args) for name in ("40M", "160M")]
    heading("method", "ranks", "sent in a step: 40M", "four times the rows", "ratio")
    for method in args.methods:
        # One fit at a time, since a paused cluster still sends heartbeats.
        cases = ({"path": path, "method": method, "workers": 2} for path in paths)
        a, b = (steps_in_turn([case], args.repeats, _loopback)[0] for case in cases)
        few, many, ranks = a["sent"], b["sent"], f"{a['rank']:g}, {b['rank']:g}"
        row(method, ranks, megabytes(few), megabytes(many), many / few if few else "")


def workers(args):
    heading(
        "data", "method", "rank", "2 threads", "1 worker", "2 workers", "2 workers over 2 threads",
        "speed-up from the second worker", "BLAS's",
    )  # fmt: skip
    for name in args.data:
        for method in args.methods:
            case = {"path": _store(name, args), "method": method}
            cases = [case, {**case, "workers": 1}, {**case, "workers": 2}]
            results = steps_in_turn(cases, args.repeats)
            threads, one, two = (result["seconds"] for result in results)
            ratios = two / threads, one / two, results[0]["control"]
            row(name, method, results[0]["rank"], threads, one, two, *ratios)


@contextmanager
def _slowed(process):
    """Stop and continue a process. Yields the seconds for which it was `stopped` and `running`."""
    done, spent = threading.Event(), {"stopped": 0.0, "running": 0.0}
    phases = ("stopped", process.suspend, 1 - _SHARE), ("running", process.resume, _SHARE)

    def cycle():
        while not done.is_set():
            for name, switch, share in phases:
                started = time.perf_counter()
                switch()
                # A sleep that overran is made up for, so that the shares hold on busy cores.
                time.sleep(max(0, share * (sum(spent.values()) + _PERIOD) - spent[name]))
                spent[name] += time.perf_counter() - started

    thread = threading.Thread(target=cycle)
    thread.start()
    try:
        yield spent
    finally:
        done.set()
        thread.join()


def slow(args):
    path = _store("40M", args)
    print(f"Work shared by speed gives a ratio of {2 / (1 + _SHARE):g}; by halves, {1 / _SHARE:g}.")
    heading("method", "undisturbed", "each slowed step", "ratio of medians", "the worker ran for")
    for method in args.methods:
        with stepper(path=path, method=method, workers=2) as fit:
            fit.wait()
            usual = statistics.median(fit.step()["seconds"] for _ in range(args.repeats))
            with _slowed(fit.workers[0]) as spent:
                steps = [fit.step()["seconds"] for _ in range(args.repeats + 2)]
        listed, share = ", ".join(f"{s:.3g}" for s in steps), spent["running"] / sum(spent.values())
        row(method, usual, listed, statistics.median(steps) / usual, f"{share:.0%}")


def _ip(line):
    return subprocess.run(["ip", *line.split()], check=True, stdout=subprocess.PIPE).stdout


@contextmanager
def _hosts(count):
    """Network namespaces on a bridge. Yields the bridge's namespace, and the hosts'."""
    hub, *hosts = names = [f"bigrank-{os.getpid()}-{count}-{n}" for n in ("hub", *range(count))]
    with ExitStack() as stack:
        for name in names:
            _ip(f"netns add {name}")
            stack.callback(_ip, f"netns delete {name}")
        _ip(f"-n {hub} link add name switch up type bridge")
        for n, host in enumerate(hosts):
            _ip(f"-n {hub} link add name host{n} type veth peer name eth0 netns {host}")
            _ip(f"-n {hub} link set host{n} master switch up")
            _ip(f"-n {host} address add {_ADDRESS.format(n + 1)}/24 dev eth0")
            _ip(f"-n {host} link set eth0 up")
            _ip(f"-n {host} link set lo up")
        yield hub, hosts


def _links(hub):
    """The bytes so far on each host's link, sent plus received, and all that were sent."""
    links = json.loads(_ip(f"-n {hub} -json -stats link show master switch"))
    counts = {link["ifname"]: link["stats64"] for link in links}
    both = {name: count["rx"]["bytes"] + count["tx"]["bytes"] for name, count in counts.items()}
    return {**both, "total": sum(count["rx"]["bytes"] for count in counts.values())}


@contextmanager
def _networked(path, method, count, args):
    """Yields a paused fit, and its links' counters.

    The first host has the scheduler and the driver, and each other one a worker.
    """
    scheduler = f"tcp://{_ADDRESS.format(1)}:8786"
    env = environment() | {"DASK_LOGGING__DISTRIBUTED": "error"}
    worker = "worker", scheduler, "--nthreads", 1, "--local-directory", args.folder
    with _hosts(count + 1) as (hub, hosts), ExitStack() as stack:
        inside = [("ip", "netns", "exec", host) for host in hosts]
        for n, role in enumerate([("scheduler",), *[worker] * count]):
            command = *inside[n], sys.executable, "-P", "-m", "dask", *role
            command += "--host", _ADDRESS.format(n + 1)
            command += "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
            stack.enter_context(running(command, env=env, stdout=subprocess.DEVNULL))
        case = {"path": path, "method": method, "workers": count, "scheduler": scheduler}
        fit = stack.enter_context(stepper(prefix=inside[0], **case))
        fit.wait()
        fit.step()
        yield fit, partial(_links, hub)


def _idle(fit):
    """The processor time that the workers use in a second with nothing to do."""
    before = sum(sum(worker.cpu_times()[:2]) for worker in fit.workers)
    time.sleep(2)
    return (sum(sum(worker.cpu_times()[:2]) for worker in fit.workers) - before) / 2


def network(args):
    if os.geteuid() or not shutil.which("ip"):
        sys.exit("This benchmark makes network namespaces, so it needs root and iproute2.")
    path = _store("100M", args)
    print("Figures are for a step. Each cluster takes turns with one of a single worker.")
    heading(
        "method", "workers", "busiest link", "driver's link", "total", "seconds",
        "workers' processor seconds", "of which idling", "one worker's", "ratio",
    )  # fmt: skip
    for method in args.methods:
        with _networked(path, method, 1, args) as (alone, _):
            for count in args.workers:
                with _networked(path, method, count, args) as (fit, links):
                    turns = [(fit.step(links), alone.step()) for _ in range(args.repeats)]
                    idle = _idle(fit)
                for step, one in turns:
                    step["busiest"] = max(step[f"host{n}"] for n in range(count + 1))
                    step["one"] = one["workers' cpu"]
                    step["ratio"] = step["workers' cpu"] / step["one"]
                step = medians([step for step, _ in turns])
                sizes = (megabytes(step[name]) for name in ("busiest", "host0", "total"))
                cpu = step["workers' cpu"], idle * step["seconds"], step["one"], step["ratio"]
                row(method, count, *sizes, step["seconds"], *cpu)
