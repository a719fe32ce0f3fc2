"""A moto S3 server on loopback. To use it: `from s3_server import s3_url  # noqa: F401`."""

import atexit
import functools
import logging
import os
import uuid

import pytest


@functools.cache
def _endpoint():
    """One server a test process, however many modules import the fixture."""
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    atexit.register(server.stop)
    return f"http://127.0.0.1:{server.get_host_and_port()[1]}"


@pytest.fixture
def s3_url(monkeypatch):
    """The URL of a new, empty bucket. Child processes reach it through their environment."""
    import s3fs

    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "BOTO_CONFIG": os.devnull,
        "NO_PROXY": "127.0.0.1,localhost",
        "no_proxy": "127.0.0.1,localhost",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("AWS_ENDPOINT_URL", _endpoint())
    s3fs.S3FileSystem.clear_instance_cache()
    system = s3fs.S3FileSystem()
    assert system.s3.meta.endpoint_url == _endpoint()
    bucket = f"bigrank-{uuid.uuid4().hex[:12]}"
    system.mkdir(bucket)
    yield f"s3://{bucket}"
    s3fs.S3FileSystem.clear_instance_cache()
