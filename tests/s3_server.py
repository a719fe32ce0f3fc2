"""A moto S3 server on loopback. To use it: `from s3_server import s3_url  # noqa: F401`."""

import atexit
import functools
import http.client
import logging
import os
import threading
import uuid
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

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


_ERRORS = {"conflict": (409, "ConditionalRequestConflict"), "denied": (403, "AccessDenied")}


@contextmanager
def faulty_link(choose):
    """Within a test that has `s3_url`, reach the server through a proxy on loopback.

    `choose(method, headers)` gives a request's fault: None, "lost reply", "conflict" or "denied".
    """
    import s3fs

    class Proxy(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            fault = choose(self.command, self.headers)
            if fault in _ERRORS:
                status, code = _ERRORS[fault]
                body = f"<Error><Code>{code}</Code><Message>{fault}</Message></Error>".encode()
                headers = [("Content-Length", len(body)), ("Connection", "close")]
            else:
                host = _endpoint().removeprefix("http://")
                with closing(http.client.HTTPConnection(host)) as server:
                    server.request(self.command, self.path, body, dict(self.headers))
                    reply = server.getresponse()
                    status, headers, body = reply.status, reply.getheaders(), reply.read()
            self.close_connection = True
            if fault != "lost reply":
                self.send_response_only(status)
                for header in headers:
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(body)

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    with (
        ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy,
        pytest.MonkeyPatch.context() as patch,
    ):
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{proxy.server_port}")
        s3fs.S3FileSystem.clear_instance_cache()
        try:
            yield
        finally:
            s3fs.S3FileSystem.clear_instance_cache()
            proxy.shutdown()
