"""Keeps a command from writing over what it reads, by whatever names it knows the two."""

import glob
import os
import stat
import sys
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any

from bigrank.errors import InputError
from bigrank.io import contents
from bigrank.io.group import kind_in
from bigrank.io.places import Local, PathLike, Place, Remote, place, resolved

# A report may lie among the data, since no reader takes a page from a folder.
_PAGES = (".html", ".htm")


def require_apart(output: PathLike | None, *inputs: Any, in_place: bool = False) -> None:
    """Refuse an output whose writing would replace one of `inputs`, or a part of one.

    An input is a path, a glob, a folder, a URL, "-", an open file, an object with a `path`, or a
    list of those. Others are in memory, and are ignored. The output "-" is standard output.

    A group may be read and then replaced by a new version of itself. With `in_place`, so may a
    file. A new output replaces nothing, so it may lie anywhere.
    """
    if output is None:
        return
    target = None if output == "-" else resolved(place(output))
    identity = None
    if target is None or target.is_file():
        identity = _identity(target or sys.stdout)

        def is_replaced(one: Any) -> bool:
            return identity is not None and identity in map(_identity, _files_read(one))

    elif kind_in(target):

        def is_replaced(one: Any) -> bool:
            return isinstance(one, Place) and _is_below(one, target)

    else:
        return
    for source in _flattened(inputs):
        found = _find(source, target)
        if in_place and target and identity and list(map(_identity, found)) == [identity]:
            continue
        if any(map(is_replaced, found)):
            name = source if isinstance(source, str | os.PathLike) else "an open file"
            raise InputError(
                f"writing {output if target else 'standard output'} would overwrite what is read "
                f"from {'standard input' if name == '-' else name}, which even --force does not "
                "allow; choose another output"
            )


def are_nested(first: PathLike, second: PathLike) -> bool:
    """Whether these are one place, or one lies in the other. They need not exist."""
    one, other = resolved(place(first)), resolved(place(second))
    return _address(one) == _address(other) or _is_below(one, other) or _is_below(other, one)


def _flattened(inputs: list[Any] | tuple[Any, ...]) -> Iterator[Any]:
    """The paths and open files among the inputs."""
    for one in inputs:
        if isinstance(one, list | tuple):
            # A list of anything else is data, and may be long.
            if one and not isinstance(one[0], list | tuple) and any(_flattened(one[:1])):
                yield from _flattened(one)
        elif isinstance(one, str | os.PathLike) or hasattr(type(one), "read"):
            yield one
        elif isinstance(path := getattr(one, "__dict__", {}).get("path"), str):
            yield path


def _find(source: Any, target: Place | None) -> list[Any]:
    """The places or the open file that `source` names. Asks no server but the output's own."""
    if not isinstance(source, str | os.PathLike):
        return [source]
    if (name := os.fsdecode(source)) == "-":
        return [sys.stdin]
    if "://" in name:
        # The last link of a chain such as zip://a.csv::s3://bucket/a.zip holds the bytes.
        name = name.rpartition("::")[2]
    if "://" in name and not name.startswith(("file://", "local://")):
        if not isinstance(target, Remote) or _server(name) != _server(target.path):
            return []
        named = place(name)
        assert isinstance(named, Remote)
        return [named] if named.exists() else [*named.glob()]
    if not name or "\0" in name:
        return []
    # As the readers do, take a name literally before taking it for a pattern.
    path = name if os.path.lexists(name) else place(name).path
    pattern = path if "://" in name else os.path.expanduser(name)
    paths = [path] if os.path.exists(path) else glob.glob(pattern, recursive=True)
    return [resolved(Local(path)) for path in paths]


def _files_read(source: Any) -> Iterator[Any]:
    """The source itself, and then its files if it is a folder."""
    yield source
    if not isinstance(source, Place) or source.is_file():
        return
    if kind_in(source):
        yield from (source / name for name in contents.of(source).own)
    elif isinstance(source, Local):
        for folder, _, names in os.walk(source.path, followlinks=True):
            yield from (Local(folder) / name for name in names if not name.endswith(_PAGES))
    else:
        yield from (source / name for name in source.files() if not name.endswith(_PAGES))


def _identity(file: Any) -> Hashable:
    """What all names of a file have in common; None for a device, a pipe or a missing file."""
    if isinstance(file, Remote):
        return _address(file)
    with suppress(OSError, ValueError, AttributeError):
        status = os.stat(file.path if isinstance(file, Local) else file.fileno())
        if stat.S_ISREG(status.st_mode):
            return status.st_dev, status.st_ino
    return None


def _address(named: Place) -> str:
    return named.path.replace(os.sep, "/").replace("s3a://", "s3://").replace("gcs://", "gs://")


def _server(url: str) -> list[str]:
    return _address(Local(url)).split("/")[:3]


def _is_below(inner: Place, outer: Place) -> bool:
    return _address(inner).startswith(f"{_address(outer)}/")
