"""Files and folders, on the local disk or at an fsspec URL, behind one small interface."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, Self

from bigrank.errors import BigrankError, InputError, require

PathLike = str | os.PathLike[str]

# A group is complete once this file exists, so it is written last and removed first.
METADATA = "zarr.json"
# Shows that a folder with no metadata is bigrank's own unfinished work.
UNFINISHED = ".bigrank-unfinished"
# The seconds before each further try of a change that conflicted with another.
_PAUSES = (0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 4.0)


class Place(ABC):
    """A file or folder that may not exist yet. `path` is absolute, or a URL."""

    path: str

    @abstractmethod
    def __truediv__(self, name: str) -> Self: ...

    @abstractmethod
    def staging_directory(self) -> Self:
        """The hidden sibling that holds this output's lock and its old and new versions."""

    @abstractmethod
    def read(self) -> bytes | None:
        """The file's content, or None if there is no such file."""

    @abstractmethod
    def read_ranges(self, ranges: Sequence[tuple[str, int, int]]) -> Iterator[bytes | None]:
        """For each (name, start, stop), those bytes of that file in this folder, or None."""

    @abstractmethod
    def write(self, data: bytes, exclusive: bool = False) -> None:
        """Write the file and its parents. If exclusive, an existing one is a FileExistsError."""

    @abstractmethod
    def open_for_writing(self) -> BinaryIO: ...

    @abstractmethod
    def is_file(self) -> bool: ...

    @abstractmethod
    def names(self) -> list[str]:
        """What the folder holds; nothing if there is no such folder."""

    @abstractmethod
    def files(self) -> list[str]:
        """The relative paths of the files at any depth in the folder. A link counts as a file."""

    @abstractmethod
    def unlink(self) -> None:
        """Remove the file, if it exists."""

    @abstractmethod
    def move(self, target: Any, only: list[str] | None = None) -> None:
        """Move the file or group. At every moment one of the two is complete.

        Where files move one by one, `only` names those that do. A disk renames the whole folder.
        """

    def write_parts(self, parts: Sequence[Any]) -> None:
        """Write these buffers as one file."""
        self.write(b"".join(parts))

    def exists(self) -> bool:
        return self.is_file() or bool(self.names())

    def remove(self, only: list[str] | None = None) -> None:
        """Remove the file or folder, or `only` these of its files.

        Half a group looks neither complete nor like a user's.
        """
        if self.is_file():
            self.unlink()
        elif names := set(self.files() if only is None else only):
            with suppress(OSError):  # A full disk must still let go of its files.
                (self / UNFINISHED).write(b"")
            # One at a time, because fsspec's bulk removal reads [, * and ? as patterns.
            for name in sorted(names - {UNFINISHED}, key=lambda name: name != METADATA):
                (self / name).unlink()
            (self / UNFINISHED).unlink()

    def prune(self, below: bool = False) -> None:  # noqa: B027
        """Remove the folder if it is empty, after any empty ones `below` it.

        Object stores have none to remove.
        """


class Local(Place):
    def __init__(self, path: str) -> None:
        self.path = path

    def __truediv__(self, name: str) -> Self:
        return type(self)(os.path.join(self.path, name))

    def staging_directory(self) -> Self:
        parent, name = os.path.split(os.path.realpath(self.path))
        return type(self)(os.path.join(parent, f".{name}.bigrank"))

    def read(self) -> bytes | None:
        try:
            with open(self.path, "rb", buffering=0) as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def read_ranges(self, ranges: Sequence[tuple[str, int, int]]) -> Iterator[bytes | None]:
        for name, start, stop in ranges:
            data = None
            with suppress(FileNotFoundError), open((self / name).path, "rb") as file:
                file.seek(start)
                data = file.read(stop - start)
            yield data

    def write(self, data: bytes, exclusive: bool = False) -> None:
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        file = open(self.path, "xb" if exclusive else "wb")  # noqa: SIM115
        try:
            with file:
                file.write(data)
        except OSError:
            if exclusive:  # Or an empty file would stand in the way of the next try.
                self.unlink()
            raise

    def write_parts(self, parts: Sequence[Any]) -> None:
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        with self.open_for_writing() as file:
            file.writelines(parts)

    def open_for_writing(self) -> BinaryIO:
        return open(self.path, "wb")

    def is_file(self) -> bool:
        return os.path.exists(self.path) and not os.path.isdir(self.path)

    def names(self) -> list[str]:
        try:
            return os.listdir(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files(self) -> list[str]:
        found = []
        with suppress(FileNotFoundError, NotADirectoryError), os.scandir(self.path) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    found += [f"{entry.name}/{name}" for name in (self / entry.name).files()]
                else:
                    found.append(entry.name)
        return found

    def unlink(self) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            os.unlink(self.path)

    def remove(self, only: list[str] | None = None) -> None:
        if os.path.islink(self.path):
            self.unlink()
            return
        super().remove(only)
        self.prune(below=True)

    def prune(self, below: bool = False) -> None:
        folders = (found[0] for found in os.walk(self.path, topdown=False))
        for folder in folders if below else [self.path]:
            with suppress(OSError):
                os.rmdir(folder)

    def move(self, target: "Local", only: list[str] | None = None) -> None:
        os.makedirs(os.path.dirname(target.path), exist_ok=True)
        os.replace(self.path, target.path)


class Remote(Place):
    """A key or a prefix in an object store, which has neither folders nor renames."""

    def __init__(self, path: str, system: Any, key: str) -> None:
        self.path, self._system, self._key = path, system, key

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.path}/{name}", self._system, f"{self._key}/{name}")

    def staging_directory(self) -> Self:
        def hide(path: str) -> str:
            parent, slash, name = path.rpartition("/")
            return f"{parent}{slash}.{name}.bigrank"

        return type(self)(hide(self.path), self._system, hide(self._key))

    @property
    def is_bucket(self) -> bool:
        return "/" not in self._key

    def read(self) -> bytes | None:
        with suppress(FileNotFoundError, IsADirectoryError), self._reaching():
            # s3fs would take a file for missing because an earlier listing did not have it.
            self._system.invalidate_cache(self._key)
            return self._system.cat_file(self._key)
        return None

    def read_ranges(self, ranges: Sequence[tuple[str, int, int]]) -> Iterator[bytes | None]:
        """An object store gets the requests all at once."""
        names, starts, stops = map(list, zip(*ranges, strict=True))
        with self._reaching():
            keys = [(self / name)._key for name in names]
            found = self._system.cat_ranges(keys, starts, stops, on_error="return")
            for error in found:
                if isinstance(error, Exception) and not isinstance(error, FileNotFoundError):
                    raise error
        return (None if isinstance(data, Exception) else data for data in found)

    def write(self, data: bytes, exclusive: bool = False) -> None:
        self._make_parent()
        mode = "create" if exclusive else "overwrite"
        self._change(lambda: self._system.pipe_file(self._key, data, mode=mode))

    def open_for_writing(self) -> BinaryIO:
        with self._reaching():
            return self._system.open(self._key, "wb")

    def is_file(self) -> bool:
        with self._reaching():
            self._system.invalidate_cache()
            return self._system.isfile(self._key)

    def names(self) -> list[str]:
        return sorted({name.partition("/")[0] for name in self.files()})

    def files(self) -> list[str]:
        with suppress(FileNotFoundError), self._reaching():
            self._system.invalidate_cache()
            return self._below(self._system.find(self._key))
        return []

    def glob(self) -> list[Self]:
        """The places that match this one as a pattern."""
        prefix = self.path.removesuffix(self._key)
        with self._reaching():
            self._system.invalidate_cache()
            keys = self._system.glob(self._key)
        return [type(self)(prefix + key, self._system, key) for key in keys]

    def unlink(self) -> None:
        with suppress(FileNotFoundError):
            self._change(lambda: self._system.rm_file(self._key))

    def move(self, target: "Remote", only: list[str] | None = None) -> None:
        if self.is_file():
            self._copy(target)
        else:
            only = self.files() if only is None else only
            (target / UNFINISHED).write(b"")
            for name in sorted(only, key=lambda name: name == METADATA):
                (self / name)._copy(target / name)
            (target / UNFINISHED).unlink()
        self.remove(only)

    def _copy(self, target: "Remote") -> None:
        target._make_parent()
        self._change(lambda: self._system.cp_file(self._key, target._key))

    def _make_parent(self) -> None:
        # Object stores, which are the asynchronous systems, would create a bucket instead.
        if not self._system.async_impl:
            with self._reaching():
                self._system.makedirs(self._key.rpartition("/")[0], exist_ok=True)

    def _change(self, request: Callable[[], Any]) -> None:
        """S3 answers 409 when two changes of a key cross, and leaves it to the caller to retry."""
        for pause in (*_PAUSES, None):
            try:
                with self._reaching():
                    request()
                return
            except OSError as error:
                reply = getattr(error.__cause__, "response", None)
                details = reply.get("ResponseMetadata", {}) if isinstance(reply, dict) else {}
                if pause is None or details.get("HTTPStatusCode") != 409:
                    raise
                time.sleep(pause)

    def _below(self, keys: list[str]) -> list[str]:
        prefix = f"{self._key}/"
        # A key that ends in a slash is how some tools show a folder.
        return [key[len(prefix) :] for key in keys if key.startswith(prefix) and key[-1] != "/"]

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        """Each client library has errors of its own for credentials and connections."""
        try:
            yield
        except OSError:
            raise
        except Exception as error:
            raise BigrankError(f"cannot reach {self.path}: {error}") from error


class Memory(Remote):
    """A memory:// URL. fsspec's own listings scan every file in Python, many times over."""

    def is_file(self) -> bool:
        return self._key in self._system.store

    def _make_parent(self) -> None:
        pass

    def files(self) -> list[str]:
        return self._below(list(self._system.store))

    def read(self) -> bytes | None:
        file = self._system.store.get(self._key)
        return None if file is None else file.getvalue()


def resolved(named: Place) -> Place:
    """The place that symbolic links lead to."""
    return Local(os.path.realpath(named.path)) if isinstance(named, Local) else named


def place(path: PathLike) -> Place:
    """The place that a user's path or URL names."""
    text = os.fspath(path)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path")
    if "://" not in text:
        return Local(os.path.abspath(os.path.expanduser(text)))
    import fsspec

    if text.startswith(("s3://", "s3a://")):
        require("s3fs", "s3", "an s3:// URL")
    try:
        system, key = fsspec.core.url_to_fs(text)
    except (ImportError, ValueError) as error:
        raise InputError(f"cannot use {text}: {error}") from error
    if text.startswith(("file://", "local://")):
        return Local(os.path.abspath(key))
    kind = Memory if text.startswith("memory://") else Remote
    return kind(text.rstrip("/"), system, key.rstrip("/"))
