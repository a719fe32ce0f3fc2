"""Outputs that appear whole or not at all, and that never cost the user what was there before."""

import errno
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from types import TracebackType
from typing import BinaryIO, NamedTuple, Self

from bigrank.errors import BigrankError, InputError
from bigrank.io import contents
from bigrank.io.group import OLD, kind_in
from bigrank.io.locks import Busy, Lock
from bigrank.io.places import UNFINISHED, Local, Memory, PathLike, Place, Remote, place, resolved
from bigrank.io.scratch import scratch_folder

_NEW, _WORK = "new", ".work"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Output:
    """A context in which to write a group at `.staging`. A clean exit publishes it at `.path`.

    Entering refuses an existing output, unless `force` is set and bigrank wrote it. With `kind`,
    it must also be of that kind, so that a model cannot replace the store it is fitted on.
    It also refuses one that holds a file of the user's. A file that is added later is kept.
    What an earlier writer left is removed, unless `resumes` accepts that writer's workspace.
    """

    def __init__(
        self,
        path: PathLike,
        force: bool = False,
        kind: str | None = None,
        resumes: Callable[[Place], bool] | None = None,
    ) -> None:
        named = place(path)
        self.path = named.path
        self._target = _resolved(named)
        self._force, self._kind = force, kind
        self._directory = self._target.staging_directory()
        self._old, self._new = self._directory / OLD, _new_in(self._directory)
        self._staging = self._new
        self._resumes, self._suspended = resumes, False

    @property
    def staging(self) -> str:
        return self._staging.path

    @contextmanager
    def workspace(self) -> Iterator[Callable[[], Place]]:
        """Gives a folder for the writer's own files, which whoever sees the output sees too."""
        with ExitStack() as stack:
            if isinstance(self._target, Memory):
                yield lambda: Local(str(stack.enter_context(scratch_folder())))
            else:
                yield lambda: self._work

    def suspend(self) -> None:
        """Leave what has been written, and the workspace, for a writer that `resumes`."""
        self._suspended = True

    @property
    def _work(self) -> Place:
        return self._directory / (os.path.basename(self._new.path) + _WORK)

    def __enter__(self) -> Self:
        self._lock = lock_of(self._target)
        try:
            if self._take_over():
                return self
            self._recover()
            if self._check():
                # A fit replaces its checkpoint again and again, and must not be kept from that.
                if self._kind != "checkpoint":
                    _refuse_additions(self.path, contents.of(self._target).foreign)
            elif isinstance(self._target, Remote):
                # With nothing to protect, spare the object store a copy of every chunk.
                self._staging = self._target
                (self._target / UNFINISHED).write(b"")
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            with explaining_full_disk(self.path, error):
                if error is None:
                    self._publish()
        finally:
            try:
                with suppress(OSError, BigrankError):  # The next writer finishes the tidying.
                    self._tidy(failed=error is not None)
            finally:
                self._lock.release()

    def _take_over(self) -> bool:
        """Go on with an earlier writer's work, and with its right to replace the output."""
        for name in self._directory.names() if self._resumes else ():
            if name.endswith(_WORK) and self._resumes and self._resumes(self._directory / name):
                self._new, self._force = self._directory / name.removesuffix(_WORK), True
                in_place = isinstance(self._target, Remote) and not kind_in(self._target)
                self._staging = self._target if in_place else self._new
                return True
        return False

    def _check(self) -> bool:
        """Whether there is an output to replace; an error if that is not allowed."""
        found = kind_in(self._target)
        if found is None:
            _refuse_foreign(self._target, self.path)
            return False
        if self._kind not in (None, found):
            raise InputError(
                f"{self.path} already exists and is a {found}, which even --force does not "
                f"replace with a {self._kind}; choose another output"
            )
        if not self._force:
            raise _exists(self.path)
        return True

    def _publish(self) -> None:
        require_held(self._lock, self.path)
        if kind_in(self._staging) is None:
            raise BigrankError(f"nothing complete was written for {self.path}")
        written = self._staging.files()
        contents.list_nodes(self._staging, written)
        if lost := contents.missing(self._staging, written):
            raise BigrankError(
                f"another program removed {contents.listed(lost)} from {self.staging} while this "
                f"run was writing there, so {self.path} was not published; run it again"
            )
        if self._staging is self._target:
            (self._target / UNFINISHED).unlink()
            return
        if self._check():
            own, added = contents.of(self._target)
            _refuse_additions(self.path, [name for name in added if (self._new / name).exists()])
            self._target.move(self._old, own)
        else:
            self._target.remove(contents.litter(self._target))
        self._new.move(self._target)

    def _tidy(self, failed: bool) -> None:
        if self._suspended:
            return
        self._work.remove()
        if not self._lock.is_held():
            self._new.remove()
        elif self._staging is not self._target:
            self._recover()
        elif failed or (self._target / UNFINISHED).is_file():
            contents.discard(self._target)

    def _recover(self) -> None:
        """Undo whatever a writer left half done, this one or an earlier one."""
        _remove_new(self._directory)
        marker = self._target / UNFINISHED
        if kind_in(self._target):
            marker.unlink()
        else:
            if marker.is_file():
                contents.discard(self._target)
            if kind_in(self._old):
                _refuse_foreign(self._target, self.path)
                self._target.remove(contents.litter(self._target))
                self._old.move(self._target)
        contents.discard(self._old, self._target)


def tidy(path: PathLike) -> None:
    """Remove what a killed writer of `path` left, as the next writer would."""
    if place(path).staging_directory().names():
        with suppress(OSError, BigrankError), Output(path, force=True):
            pass  # With nothing to publish, the output stays as it was.


@contextmanager
def output_file(path: PathLike, force: bool = False) -> Iterator[BinaryIO]:
    """Yield a binary file that a clean exit publishes at `path`."""
    with output_files([path], force) as (file,):
        yield file


@contextmanager
def output_files(paths: Sequence[PathLike], force: bool = False) -> Iterator[list[BinaryIO]]:
    """Yield a file for each path. None is published until all are written, closed and checked."""
    places = [place(path) for path in paths]
    with ExitStack() as claims:
        staged = {n: _claim(p, force, claims) for n, p in enumerate(places) if not _is_stream(p)}
        with explaining_full_disk(" and ".join(named.path for named in places)):
            with ExitStack() as files:
                yield [
                    files.enter_context(staged[n].new.open_for_writing())
                    if n in staged
                    else files.enter_context(open(named.path, "ab"))
                    for n, named in enumerate(places)
                ]
            for n, (target, new, lock) in staged.items():
                require_held(lock, places[n].path)
                _check_file(target, places[n].path, force)
                if isinstance(target, Local) and target.is_file():
                    shutil.copymode(target.path, new.path)
            for target, new, _ in staged.values():
                new.move(target)


class _Staged(NamedTuple):
    target: Place
    new: Place
    lock: Lock


def _claim(named: Place, force: bool, stack: ExitStack) -> _Staged:
    """Lock a file's place until `stack` closes, which also removes what was not published."""
    target = _resolved(named)
    _check_file(target, named.path, force)
    lock = lock_of(target)
    stack.callback(lock.release)
    new = _new_in(target.staging_directory())

    @stack.callback
    def discard() -> None:
        with suppress(OSError, BigrankError):
            new.remove()

    _remove_new(target.staging_directory())
    return _Staged(target, new, lock)


def _new_in(directory: Place) -> Place:
    """A name of this writer's own, so that one who has lost the lock spoils nothing of the next."""
    return directory / f"{_NEW}-{uuid.uuid4().hex[:12]}"


def _remove_new(directory: Place) -> None:
    for name in directory.names():
        if name.partition("-")[0] == _NEW:
            (directory / name).remove()


def _is_stream(named: Place) -> bool:
    """A device, a pipe or an inherited descriptor is written to, and never replaced."""
    if not isinstance(named, Local):
        return False
    inherited = named.path.startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/"))
    return inherited or (named.is_file() and not os.path.isfile(named.path))


def _resolved(named: Place) -> Place:
    """Write through a symbolic link, so that the link stays."""
    if isinstance(named, Remote) and named.is_bucket:
        raise InputError(f"{named.path} is a whole bucket; name an output inside it")
    return resolved(named)


def lock_of(target: Place) -> Lock:
    try:
        return Lock(target.staging_directory())
    except Busy:
        raise InputError(f"another bigrank run is already writing {target.path}") from None
    except OSError as error:
        failure = BigrankError if error.errno in NO_ROOM else InputError
        raise failure(f"cannot write {target.path}: {error.strerror or error}") from error


def require_held(lock: Lock, path: str) -> None:
    if not lock.is_held():
        raise BigrankError(f"this run lost its lock on {path}, and has not published its result")


def _refuse_foreign(target: Place, path: str) -> None:
    if target.is_file() or contents.is_occupied(target):
        raise InputError(
            f"{path} already exists and is not something that bigrank wrote, so even --force "
            "does not replace it; choose another output, or remove it yourself"
        )
    if isinstance(target, Local) and (os.path.ismount(target.path) or target.path == os.getcwd()):
        raise InputError(f"{path} cannot be replaced; name an output inside it")


def _refuse_additions(path: str, names: list[str]) -> None:
    if names:
        raise InputError(
            f"{path} holds {contents.listed(names)}, and even --force deletes nothing that bigrank "
            "did not write as part of it; move that elsewhere, or choose another output"
        )


def _check_file(target: Place, path: str, force: bool) -> None:
    if target.names() or (isinstance(target, Local) and os.path.isdir(target.path)):
        raise InputError(f"{path} is a folder; the output must be a file")
    if target.is_file() and not force:
        raise _exists(path)


def _exists(path: str) -> InputError:
    return InputError(f"{path} already exists; to replace it, use --force (in Python, force=True)")


@contextmanager
def explaining_full_disk(path: str, earlier: BaseException | None = None) -> Iterator[None]:
    try:
        if isinstance(earlier, OSError) and earlier.errno in NO_ROOM:
            raise earlier
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise BigrankError(
            f"not enough disk space to write {path} ({error.strerror}); "
            "any earlier output there is unchanged"
        ) from error
