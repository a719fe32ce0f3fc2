"""Replaces some arrays of a group where it lies, in one step."""

import uuid
from collections.abc import Mapping
from typing import Any, Self

from bigrank.errors import BigrankError
from bigrank.io import contents
from bigrank.io.arrays import Record, damaged
from bigrank.io.group import Group, header_in, subgroups, write_manifest, write_subgroups
from bigrank.io.locks import LOCK
from bigrank.io.output import Output, lock_of, require_held
from bigrank.io.places import METADATA, PathLike


class InPlace(Output):
    """A context in which to write new arrays in the subgroup `name` of `folder`, and `publish`.

    No file of the group is altered but its manifest, which is replaced whole. Entering and
    leaving delete the arrays that the manifest does not list, whichever writer left them.
    """

    def __init__(self, path: PathLike, kind: str, version: int) -> None:
        # Before the lock, which would create the folders above a mistyped path.
        Group(path, kind, version)
        super().__init__(path, True, kind)
        self.folder, self.name = self._target, f"revision_{uuid.uuid4().hex[:12]}"
        self._format = kind, version

    def __enter__(self) -> Self:
        self._lock = lock_of(self.folder)
        try:
            self._recover()
            self._sweep()
            # Behind a link, a replaced array could not be deleted.
            if lost := contents.missing(self.folder, self.folder.files()):
                raise damaged(self.folder / lost[0], "is missing, or lies behind a link")
        except BaseException:
            self._lock.release()
            raise
        return self

    def publish(self, attrs: Mapping[str, Any], records: dict[str, Record]) -> None:
        """Make these the group's attributes and arrays. Each array is new, or the group's now."""
        kind, version = self._format
        before, groups = Group(self.folder.path, kind, version).arrays, subgroups(records)
        retired = {*before, *subgroups(before)} - {*records, *groups}
        header = {"kind": kind, "version": version, "arrays": records, "retired": sorted(retired)}
        write_subgroups(self.folder, groups - subgroups(before))
        staged = self.folder / self.name / "manifest"
        write_manifest(staged, header, attrs)
        require_held(self._lock, self.path)
        if lost := contents.missing(staged, self.folder.files()):
            raise BigrankError(
                f"another program removed {contents.listed(lost)} from {self.path} while this run "
                "was writing there, so nothing was published"
            )
        (staged / METADATA).move(self.folder / METADATA)

    def _publish(self) -> None:
        """On a clean exit the deleting is part of the work, so its failure is an error."""
        try:
            if self._lock.is_held():
                self._sweep()
        except (OSError, BigrankError) as error:
            raise BigrankError(
                f"{self.path} has been changed, but the arrays that it no longer uses could not "
                f"be deleted ({error}); run the same command again to delete them"
            ) from error

    def _tidy(self, failed: bool) -> None:
        # Without the lock, what is unlisted may be the work of a successor.
        if failed and self._lock.is_held():
            self._sweep()

    def _sweep(self) -> None:
        """Delete what is not of the group: in its folder, and in its staging directory."""
        Group(self.folder.path, *self._format)  # A manifest that fails its checksum is no guide.
        header = header_in(self.folder) or {}
        for name in contents.remains(header, self.folder.files()):
            (self.folder / name).unlink()
        retired = {name.partition("/")[0] for name in header.get("retired", ())}
        for name in self.folder.names():
            if name in retired or contents.REVISION.fullmatch(name):
                (self.folder / name).prune(below=True)
        for name in self._directory.names():
            if name.partition(".")[0] != LOCK:
                (self._directory / name).remove()
