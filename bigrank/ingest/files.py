"""From what the user named to open streams: folders, globs, URLs, compression and archives."""

import bz2
import glob
import gzip
import io
import lzma
import os
import posixpath
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial
from typing import IO, Any

import pyarrow as pa

from bigrank.errors import InputError
from bigrank.ingest import foreign
from bigrank.ingest.batches import counted
from bigrank.ingest.job import Job
from bigrank.ingest.text import BLOCK
from bigrank.io.group import digest

_HEAD = 2**16
_DEEPEST = 4
# A store remembers so many files, and as many appended sources.
REMEMBERED = 10_000
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_PAPERWORK = re.compile(
    r"(readme|licen[cs]e|copying|notice|changelog|citation|manifest|checksums?|(md5|sha\d+)sums?)"
    r"([._-].*)?|thumbs\.db|desktop\.ini|.*\.(md|rst|pdf|html?|docx?|png|jpe?g|crc|md5|sha\d+|log)",
    re.IGNORECASE,
)
_RATINGS = re.compile(r"ratings?\..*|u\.data", re.IGNORECASE)
_COMPANIONS = re.compile(r"(movies|items|users|books|links|tags|genome-\w+)\..*", re.IGNORECASE)
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": partial(
        pa.CompressedInputStream, compression="zstd"
    ),
}
_FORMATS = {
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\x93NUMPY": "npy",
    rb"CDF[\x01\x02\x05]|\x89HDF\r\n": "netcdf",
}
# What the file systems of fsspec call the mark that changes with a file.
_VERSIONS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_ARRAY_DAMAGE = (ValueError, KeyError, TypeError, RuntimeError)


@dataclass
class File:
    """A file that is yet to be opened. Without `open`, it is a Zarr folder."""

    name: str
    open: Callable[[], AbstractContextManager[Any]] | None
    # Only a file that any process can open again and again has these. The version follows changes.
    size: int = 0
    version: str | None = None


class Stream(io.RawIOBase):
    """An open file whose first bytes are known. Reading starts at the beginning."""

    def __init__(self, name: str, raw: Any, rewinds: bool, format: str = "") -> None:
        self.name, self._raw, self._rewinds = name, raw, rewinds
        # The file that it is, unless it had to be unpacked or cannot be opened again.
        self.file: File | None = None
        self.head = b""
        while len(self.head) < _HEAD and (more := raw.read(_HEAD - len(self.head))):
            self.head += more.encode() if isinstance(more, str) else more
        self._unread = self.head
        self.format = format or next(
            (known for magic, known in _FORMATS.items() if re.match(magic, self.head)), "text"
        )

    @property
    def consumed(self) -> int:
        """How many bytes of its `file` have been read."""
        return self._raw.tell()

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if not self._unread:
            data = self._raw.read(size if size >= 0 else None)
            return data.encode() if isinstance(data, str) else data
        size = len(self._unread) if size < 0 else size
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    def pieces(self) -> Iterator[bytes]:
        return iter(partial(self.read, BLOCK), b"")

    @contextmanager
    def seekable_file(self) -> Iterator[IO[bytes]]:
        """The file for random access. A pipe or a compressed file is first copied to disk."""
        if self._rewinds:
            self._raw.seek(0)
            yield self._raw
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(self, copy, BLOCK)
            copy.seek(0)
            yield copy


@contextmanager
def failures(name: str) -> Iterator[None]:
    """Turn what the system and the libraries say of an unreadable file into one message."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{name}: no such file or folder") from None
    except _DAMAGE as error:
        if isinstance(error, MemoryError):
            raise
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(f"cannot read {name}: {reason}") from error


@contextmanager
def damage(name: str, errors: Any = _ARRAY_DAMAGE) -> Iterator[None]:
    """The same for the libraries of arrays, which have no errors of their own."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(f"cannot read {name}: {error}") from error


def find_files(source: Any, job: Job) -> list[File]:
    """The files that a path, a glob, a URL, "-" or an open file stands for, in natural order."""
    if hasattr(source, "read"):
        name = getattr(source, "name", None)
        return [File(name if isinstance(name, str) else "the stream", lambda: nullcontext(source))]
    name = os.fsdecode(source)
    if name == "-":
        return [File("standard input", lambda: nullcontext(sys.stdin.buffer))]
    with failures(name):
        if re.match(r"(\w+::)*[a-zA-Z][\w+.-]+://", name):
            return _remote_files(name, job)
        name = name if os.path.lexists(name) else os.path.expanduser(name)
        matched = [name] if os.path.exists(name) else glob.glob(name, recursive=True)
        if not (matched := _chosen(matched, name, os.path.isdir)):
            raise InputError(
                f"{name}: no {'file matches' if '*' in name else 'such file or folder'}"
            )
        files = [file for path in matched for file in _local_files(path, job)]
        folders = cache(os.path.realpath)
        parts = (os.path.split(file.name) for file in files)
        paths = [os.path.join(folders(folder), base).replace(os.sep, "/") for folder, base in parts]
        foreign.refuse_logged_tables(paths, partial(_names_in, os.listdir))
        return files


def _chosen(matched: Iterable[str], pattern: str, is_folder: Callable[[str], bool]) -> list[str]:
    """A glob's matches in natural order. With `**`, the files of a folder match by themselves."""
    paths = sorted(matched, key=_natural)
    paths = [path for path in paths if not is_folder(path)] if "**" in pattern else paths
    return [path for path in paths if not _is_clutter(os.path.basename(path))] or paths


def _names_in(listing: Callable[[str], list[str]], folder: str) -> list[str]:
    """What a folder holds, or nothing if it is absent or may not be listed."""
    try:
        return [posixpath.basename(path) for path in listing(folder)] if "/" in folder else []
    except OSError:
        return []


def _members_in(members: list[str], folder: str) -> list[str]:
    return [name[len(folder) + 1 :] for name in members if name.startswith(f"{folder}/")]


def _local_files(path: str, job: Job) -> list[File]:
    if not os.path.isdir(path):
        return [_local_file(path)]
    if any(os.path.exists(os.path.join(path, mark)) for mark in _ZARR_MARKS):
        return [File(path, None)]
    inside = []
    for folder, _, names in os.walk(path, onerror=_raise, followlinks=True):
        inside += [os.path.relpath(os.path.join(folder, name), path) for name in names]
    return [_local_file(os.path.join(path, name)) for name in _data_files(inside, path, job)]


def _local_file(path: str) -> File:
    # A worker has another working directory, and other descriptors.
    real = os.path.realpath(path)
    if (path.startswith("/dev/") and not path.startswith("/dev/shm/")) or not os.path.isfile(real):
        return File(path, partial(open, path, "rb"))
    status = os.stat(real)
    return File(path, partial(open, real, "rb"), status.st_size, f"{real} {status.st_mtime_ns}")


def _remote_file(name: str, system: Any, path: str, details: dict[str, Any]) -> File:
    marks = [details.get(key) for key in _VERSIONS]
    # The files of other systems, such as memory:// and archives, share one position.
    apart = system.async_impl or not {*system.protocol, system.protocol}.isdisjoint(
        ("file", "hdfs")
    )
    known = apart and "::" not in name and details.get("size") is not None and any(marks)
    version = str(next(filter(None, marks))) if known else None
    return File(name, partial(system.open, path, "rb"), details.get("size") or 0, version)


def marks_of(files: list[File]) -> list[str]:
    """Short hashes by which a store knows the last of these files again, if unchanged."""
    return [digest([file.name, file.size, file.version])[:16] for file in files[-REMEMBERED:]]


def is_packed(name: str) -> bool:
    """Whether a file is named as one that holds much more than its size."""
    return re.search(r"(?i)\.(gz|bz2|xz|zst|zip|parquet|pq)$", name) is not None


def _raise(error: OSError) -> None:
    raise error


def _remote_files(url: str, job: Job) -> list[File]:
    import fsspec

    try:
        system, path = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        hint = '; in the bigrank checkout, run pip install ".[s3]"' if "s3:" in url else ""
        raise InputError(f"cannot open {url}: {error}{hint}") from None
    if url.startswith(("http://", "https://")):
        if url.rstrip("/").endswith(".zarr"):
            return [File(url, None)]
        # Not every server serves ranges, so the file is read as a stream.
        return [File(url, partial(_download, system, path))]
    forget_listings(system)
    if system.isfile(path):
        files, paths = [_remote_file(url, system, path, system.info(path))], [path]
    else:
        kinds = (
            {path: {"type": "directory"}} if system.isdir(path) else system.glob(path, detail=True)
        )
        files, paths, details = [], [], dict(kinds)
        for match in _chosen(kinds, path, lambda name: kinds[name]["type"] == "directory"):
            name = url if match == path else system.unstrip_protocol(match)
            if kinds[match]["type"] != "directory":
                paths.append(match)
            elif any(system.exists(f"{match.rstrip('/')}/{mark}") for mark in _ZARR_MARKS):
                files.append(File(name, None))
            else:
                details |= (found := system.find(match, detail=True))
                inside = [posixpath.relpath(each, match) for each in found]
                paths += [posixpath.join(match, each) for each in _data_files(inside, name, job)]
        files += [
            _remote_file(system.unstrip_protocol(p), system, p, details.get(p, {})) for p in paths
        ]
    if not files:
        raise FileNotFoundError(url)
    listing = partial(_names_in, partial(system.ls, detail=False))
    foreign.refuse_logged_tables(paths, listing, system.unstrip_protocol(""))
    return files


def forget_listings(system: Any) -> None:
    """fsspec keeps names and sizes for the life of the process, also behind a cache or a prefix."""
    while hasattr(system, "invalidate_cache"):
        system.invalidate_cache()
        system = getattr(system, "fs", None)


@contextmanager
def _download(system: Any, url: str) -> Iterator[Any]:
    from aiohttp import ClientError

    try:
        with system.open(url, "rb", block_size=0) as response:
            yield response
    except ClientError as error:
        raise InputError(f"cannot read {url}: {error}") from error


def _natural(name: str) -> list[Any]:
    """Sorts part-2 before part-10."""
    parts = re.split(r"([0-9]+)", name)
    return [[int(part) if n % 2 else part for n, part in enumerate(parts)], name]


def _is_clutter(path: str) -> bool:
    parts = re.split(r"[/\\]", path)
    hidden = any(part.startswith((".", "_", "~$")) and "=" not in part for part in parts)
    return hidden or _PAPERWORK.fullmatch(parts[-1]) is not None


def _data_files(inside: list[str], container: str, job: Job) -> list[str]:
    """The members of a folder or an archive that hold entries."""
    base = os.path.basename
    kept = sorted((name for name in inside if not _is_clutter(name)), key=_natural)
    if any(_RATINGS.fullmatch(base(name)) for name in kept):
        kept = [name for name in kept if not _COMPANIONS.fullmatch(base(name))]
    # Earlier stores and models often lie beside the files that they were made from.
    zarrs = {name.removesuffix(base(name)) for name in inside if base(name) in _ZARR_MARKS}
    roots = tuple(zarr for zarr in zarrs if not zarr.startswith(tuple(zarrs - {zarr})))
    kept = [name for name in kept if not name.startswith(roots)]
    if not kept:
        hint = "; a Zarr is read unpacked, and by its own name" if roots else ""
        raise InputError(f"{container} holds no data files{hint}")
    left = sorted(
        {name for name in inside if not name.startswith(roots)}.difference(kept) | {*roots}
    )
    left = [n for n in left if not re.search(r"(^|/)(\.|_[A-Z]+(/|$)|__MACOSX|_\w*metadata$)", n)]
    if left:
        shown = ", ".join(left[:5]) + (", ..." if left[5:] else "")
        job.note(f"Left out {counted(len(left), 'file')} of {container}: {shown}.")
    return kept


def open_streams(file: File, job: Job) -> Generator[Stream, None, None]:
    """The file without its compression, or each data file of a zip archive."""
    assert file.open is not None
    with failures(file.name), file.open() as raw:
        binary = not isinstance(raw, io.TextIOBase) and "HTTP" not in type(raw).__name__
        rewinds = binary and hasattr(raw, "seekable") and raw.seekable() and raw.tell() == 0
        stream = Stream(file.name, raw, rewinds)
        stream.file = file if rewinds and file.version else None
        yield from _unpacked(stream, job, 0)


def _unpacked(stream: Stream, job: Job, depth: int) -> Iterator[Stream]:
    if depth > _DEEPEST:
        raise InputError(f"{stream.name} is packed more than {_DEEPEST} times over")
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, stream.head):
            with decompress(stream) as inner:
                yield from _unpacked(Stream(stream.name, inner, False), job, depth + 1)
            return
    if not stream.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if stream.format == "text":
            foreign.refuse_by_start(stream.name, stream.head)
        yield stream
        return
    with ExitStack() as stack:
        file = stack.enter_context(stream.seekable_file())
        archive = stack.enter_context(zipfile.ZipFile(file))
        members = [name for name in archive.namelist() if not name.endswith("/")]
        arrays = bool(members) and all(name.endswith(".npy") for name in members)
        if arrays or "xl/workbook.xml" in members:
            file.seek(0)
            yield Stream(stream.name, file, True, "npz" if arrays else "xlsx")
            return
        foreign.refuse_by_members(stream.name, members)
        foreign.refuse_logged_tables(members, partial(_members_in, members), f"{stream.name}/")
        members = _data_files(members, stream.name, job)
        job.found += len(members) - 1
        for member in members:
            try:
                inner = stack.enter_context(archive.open(member))
            except (RuntimeError, NotImplementedError) as error:
                raise InputError(f"cannot read {member} in {stream.name}: {error}") from None
            yield from _unpacked(Stream(f"{stream.name}/{member}", inner, False), job, depth + 1)
