import dask
import pytest

from bigrank.engine import Engine, connect


@pytest.fixture(scope="package")
def shared_cluster():
    # Short logs fill up at once, so that any further growth is a leak.
    short_logs = {"distributed.admin.low-level-log-length": 10}
    with dask.config.set(short_logs), connect(workers=2) as client:
        yield client


@pytest.fixture
def client(shared_cluster):
    """Two worker processes. One that a test kills is replaced."""
    shared_cluster.wait_for_workers(2, timeout=60)
    return shared_cluster


@pytest.fixture(params=["one thread", "two threads", "cluster"])
def engine(request):
    client = request.getfixturevalue("client") if request.param == "cluster" else None
    with Engine(client, threads=1 if request.param == "one thread" else 2) as running:
        yield running
