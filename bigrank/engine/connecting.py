"""Finding a cluster, or starting one on this machine. Dask loads only if there is one."""

import asyncio
import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from bigrank.budget import memory_budget
from bigrank.engine.threads import local_threads
from bigrank.errors import BigrankError, InputError

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

# Ctrl-C reaches the whole process group, but it is for the driver to stop its workers.
_IGNORE_INTERRUPTS = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
_LOCAL_SETTINGS = {
    # There is no dashboard to show what the profiler samples.
    "distributed.worker.profile.enabled": False,
    # Dask would give up for good a worker that is still, or again, restarting after 15 seconds.
    "distributed.deploy.lost-worker-timeout": "365 days",
}
# Dask's housekeeping runs on the cores that do the work. These replace only its own defaults.
_CALM_SETTINGS: dict[str, object] = {
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.memory.monitor-interval": "250ms",
}


def current_client() -> "Client | None":
    """The distributed client that Dask would use now, if there is one."""
    if "distributed" not in sys.modules:
        return None
    from distributed import Client

    try:
        return Client.current()
    except ValueError:
        return None


def worker_timeout() -> float:
    """Seconds to wait when a scheduler has no workers."""
    return _seconds("bigrank.worker-timeout", 60)


@contextmanager
def connect(
    workers: int | None = None,
    scheduler: str | None = None,
    scheduler_file: str | os.PathLike[str] | None = None,
    memory: str | int | None = None,
) -> Iterator["Client | None"]:
    """Give a client for new local workers or for a running scheduler, or None for threads."""
    chosen = sum(option is not None for option in (workers, scheduler, scheduler_file))
    if chosen > 1:
        raise InputError("give only one of --workers, --scheduler and --scheduler-file")
    if not chosen:
        yield None
        return
    with ExitStack() as stack:
        target: LocalCluster | str | None
        if workers is not None:
            target = stack.enter_context(_local_cluster(workers, memory))
        else:
            target = scheduler if scheduler_file is None else _read_address(Path(scheduler_file))
        client = _open_client(target)
        stack.callback(client.close)
        yield client


def _open_client(target: "LocalCluster | str | None") -> "Client":
    if not target:
        raise InputError("the scheduler's address is empty")
    limit = _connect_timeout()
    try:
        return _client(target, limit)
    except OSError as error:
        reason = error.__cause__ or error
        raise BigrankError(
            f"cannot reach a scheduler at {target} within {limit:g} s ({reason})"
        ) from error
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot use the scheduler address {target}: {error}") from error


def _client(target: "LocalCluster | str", limit: float) -> "Client":
    """A client that fails to start is closed at once.

    It has a thread by then, and the garbage collector would join that from wherever it ran.
    """
    from distributed import Client

    client = Client.__new__(Client)
    try:
        # Only workers on this machine are sure to be within the driver's reach.
        direct = not isinstance(target, str) or None
        Client.__init__(
            client, target, timeout=limit, set_as_default=False, direct_to_workers=direct
        )
    except BaseException:
        with suppress(Exception):
            client.close()
        raise
    return client


def _read_address(path: Path) -> str:
    """Wait for the file, since a batch job starts the scheduler and the fit together."""
    limit, started = _connect_timeout(), time.monotonic()
    while True:
        try:
            return str(json.loads(path.read_bytes())["address"])
        except FileNotFoundError:
            failure = BigrankError(f"no scheduler wrote {path} within {limit:g} s")
        except (ValueError, KeyError, TypeError, OSError) as error:
            failure = InputError(f"{path} is not a Dask scheduler file ({error!r})")
        if time.monotonic() - started > limit:
            raise failure
        time.sleep(0.1)


@contextmanager
def _local_cluster(workers: int, memory: str | int | None) -> Iterator["LocalCluster"]:
    if workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}")
    import dask.config
    from distributed import LocalCluster
    from distributed.system import MEMORY_LIMIT

    # Dask kills a worker at its limit, so a small budget, which the libraries exceed, is not one.
    limit = max(MEMORY_LIMIT // workers, 0 if memory is None else 2 * memory_budget(memory))
    with (
        tempfile.TemporaryDirectory(
            prefix="bigrank-workers-",
            dir=dask.config.get("temporary-directory", None),
            ignore_cleanup_errors=True,
        ) as folder,
        _environment_restored(),
        dask.config.set(_LOCAL_SETTINGS | _where_default(_CALM_SETTINGS)),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, local_threads() // workers),
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=min(limit, MEMORY_LIMIT),
            local_directory=folder,
            silence_logs="CRITICAL",
            preload=[*dask.config.get("distributed.worker.preload"), _IGNORE_INTERRUPTS],
        ) as cluster,
    ):
        try:
            yield cluster
        finally:
            cluster.sync(_stop_workers, cluster)


def _where_default(settings: dict[str, object]) -> dict[str, object]:
    import dask.config

    defaults = dask.config.merge(*dask.config.defaults)
    return {
        name: value
        for name, value in settings.items()
        if dask.config.get(name, None) == dask.config.get(name, None, defaults)
    }


async def _stop_workers(cluster: "LocalCluster") -> None:
    """Closing the cluster would wait five seconds for a task that nobody needs any more."""
    closing = (nanny.close(timeout=1) for nanny in cluster.workers.values())
    await asyncio.gather(*closing, return_exceptions=True)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' variables in the parent's environment, and leaves them there."""
    import dask.config

    names = dask.config.get("distributed.nanny.pre-spawn-environ")
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _connect_timeout() -> float:
    return _seconds("distributed.comm.timeouts.connect", 30)


def _seconds(setting: str, default: float) -> float:
    import dask.config
    from dask.utils import parse_timedelta

    value = dask.config.get(setting, default)
    try:
        return float(parse_timedelta(value))
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise InputError(f"Dask's setting {setting} must be a duration, not {value!r}") from error
