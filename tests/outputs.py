"""Small outputs, on a disk or at a URL, and a look at the files that they leave."""

import subprocess
import sys
from contextlib import contextmanager

import fsspec
import numpy as np

from bigrank.io import Output, kind_of, read_group, write_group


def put(path, content=b"mine"):
    with fsspec.open(str(path), "wb") as file:
        file.write(content)


def get(path):
    system, key = fsspec.core.url_to_fs(str(path))
    return system.cat_file(key)


def files(root):
    system, key = fsspec.core.url_to_fs(root)
    system.invalidate_cache()
    return sorted(name[len(key) + 1 :] for name in system.find(key))


def save(path, number, force=False, **options):
    with Output(path, force, **options) as output:
        write_group(output.staging, "model", 1, {}, {"x": np.array([number])})


def saved(path):
    return read_group(path, "model", 1)[1]["x"].item() if kind_of(path) else None


@contextmanager
def process(code, *args):
    """Run `code` until it prints a line, and SIGKILL it when the context ends."""
    script = f"import sys\nfrom bigrank.io import *\n{code}"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-u", "-c", script, *args], **pipes) as child:
        try:
            yield child.stdout.readline().strip()
        finally:
            child.kill()
