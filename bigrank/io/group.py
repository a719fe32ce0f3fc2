"""Versioned Zarr v3 groups whose metadata vouches for every chunk: stores, models, checkpoints."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from bigrank.errors import BigrankError, InputError
from bigrank.io.arrays import Array, Record, damaged, is_record, read_json, write_array
from bigrank.io.places import METADATA, PathLike, Place, place

# Where an output waits, inside its staging directory, while its replacement is moved in.
OLD = "old"
_KINDS = ("store", "model", "checkpoint", "table")


class Edition(NamedTuple):
    """The group that a folder held at some moment, known by the checksum of its manifest."""

    folder: Place
    checksum: str

    def is_current(self) -> bool:
        return (header_in(self.folder) or {}).get("checksum") == self.checksum


class Group:
    """A complete group of the given kind and of a version that this bigrank knows."""

    def __init__(self, path: PathLike, kind: str, newest: int) -> None:
        named = place(path)
        self.path = named.path
        self._folder, metadata = _locate(named)
        header = _header(metadata)
        if header is None:
            raise _not_a_group(named, kind, metadata)
        if header["kind"] != kind:
            raise InputError(f"{self.path} is a bigrank {header['kind']}, not a {kind}")
        if isinstance(header.get("version"), int) and header["version"] > newest:
            raise InputError(
                f"{self.path} has {kind} format version {header['version']}, and this bigrank "
                f"reads up to version {newest}; upgrade to a newer bigrank"
            )
        attributes = metadata["attributes"]
        self.edition = Edition(self._folder, header.pop("checksum", None))
        if self.edition.checksum != digest(attributes) or metadata["node_type"] != "group":
            raise damaged(self._folder / METADATA, "fails its checksum")
        records = header.get("arrays")
        if not isinstance(records, dict) or not all(map(is_record, records.values())):
            raise damaged(self._folder / METADATA, "has a malformed list of arrays")
        self.attrs = {key: value for key, value in attributes.items() if key != "bigrank"}
        self.arrays = {name: Array(self._folder / name, records[name]) for name in records}

    @contextmanager
    def interpreting(self) -> Iterator[None]:
        """A context for code that trusts the attributes and arrays to be those of the format."""
        try:
            yield
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            problem = f"lacks {error}" if isinstance(error, KeyError) else f"is malformed ({error})"
            raise damaged(self._folder / METADATA, problem) from error

    def is_current(self) -> bool:
        """Whether the folder still holds the group that was opened."""
        return self.edition.is_current()

    def read(self, prefix: str = "") -> dict[str, np.ndarray]:
        """The arrays whose names start with `prefix`."""
        return {name: a.read() for name, a in self.arrays.items() if name.startswith(prefix)}


def kind_of(path: PathLike) -> str | None:
    """Whether bigrank wrote a "store", a "model" or a "checkpoint" at `path`; otherwise None.

    Metadata that is not even Zarr's is an error, since nothing could read that folder.
    """
    text = os.fspath(path)
    if text.startswith(("http://", "https://")):
        # A URL with a query has nothing below it, and web servers deny a missing file in many ways.
        with suppress(BigrankError, OSError):
            return None if "?" in text else kind_in(place(text))
        return None
    named = place(path)
    header = _header(_read_node(named)) or header_in(named.staging_directory() / OLD)
    # A filled table is marked only so that --force may replace it. It is read as any other Zarr.
    return None if header is None or header["kind"] == "table" else header["kind"]


def kind_in(folder: Place) -> str | None:
    """The kind of the complete group in exactly this folder, if there is one."""
    header = header_in(folder)
    return None if header is None else header["kind"]


def header_in(folder: Place) -> dict[str, Any] | None:
    """The manifest of the complete group in exactly this folder, if there is one. Not checked."""
    try:
        return _header(_read_node(folder))
    except InputError:
        return None


def write_group(
    path: PathLike,
    kind: str,
    version: int,
    attrs: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
) -> None:
    """Write numeric arrays and JSON attributes to a new folder, such as `Output.staging`."""
    folder = place(path)
    records = {name: write_array(folder / name, array) for name, array in arrays.items()}
    seal(folder, kind, version, attrs, records)


def seal(
    folder: Place, kind: str, version: int, attrs: Mapping[str, Any], records: dict[str, Record]
) -> None:
    """Make a group of arrays already written. The last write marks it complete."""
    write_subgroups(folder, subgroups(records))
    write_manifest(folder, {"kind": kind, "version": version, "arrays": records}, attrs)


def write_subgroups(folder: Place, names: Iterable[str]) -> None:
    for name in sorted(names):
        (folder / name / METADATA).write(json.dumps(_node({})).encode())


def write_manifest(folder: Place, header: Mapping[str, Any], attrs: Mapping[str, Any]) -> None:
    """Write a group's own metadata, with its checksum."""
    attributes = json.loads(json.dumps({**attrs, "bigrank": header}, default=_plain))
    attributes["bigrank"]["checksum"] = digest(attributes)
    (folder / METADATA).write(json.dumps(_node(attributes)).encode())


def subgroups(arrays: Iterable[str]) -> set[str]:
    """The groups that lie between the root and the arrays of these names."""
    return {name[:at] for name in arrays for at, letter in enumerate(name) if letter == "/"}


def read_group(
    path: PathLike, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A group's attributes and all its arrays, checked."""
    group = Group(path, kind, newest)
    return group.attrs, group.read()


def read_attrs(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """A group's attributes, checked."""
    return Group(path, kind, newest).attrs


def digest(value: Any) -> str:
    """SHA-256 of a JSON value, whatever its spacing and the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _locate(named: Place) -> tuple[Place, Any]:
    """The group, or its old version if a writer died while it was replacing that."""
    for folder in (named, named.staging_directory() / OLD):
        try:
            metadata = _read_node(folder)
        except PermissionError as error:
            raise InputError(f"cannot read {folder.path}: {error.strerror or error}") from error
        if metadata is not None:
            return folder, metadata
    return named, None


def _read_node(folder: Place) -> dict[str, Any] | None:
    """The folder's Zarr metadata, or None if it has none."""
    file = folder / METADATA
    metadata = read_json(file)
    if metadata is not None and not (
        metadata.get("zarr_format") == 3
        and metadata.get("node_type") in ("group", "array")
        and isinstance(metadata.get("attributes", {}), dict | None)
    ):
        raise damaged(file, "is not Zarr metadata")
    return metadata


def _node(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _header(metadata: Any) -> dict[str, Any] | None:
    try:
        header = metadata["attributes"]["bigrank"]
        # That of a cube is text, so that xarray can save the cube again as NetCDF.
        header = json.loads(header) if isinstance(header, str) else header
        return header if header["kind"] in _KINDS else None
    except (KeyError, TypeError, ValueError):
        return None


def _not_a_group(named: Place, kind: str, metadata: Any) -> InputError:
    if metadata is not None:
        reason = f"its {METADATA} is damaged, or bigrank did not write it"
    elif named.is_file():
        reason = "it is a file"
    elif named.names():
        reason = f"it has no {METADATA}, so it is unfinished, damaged or something else"
    else:
        return InputError(f"there is no {kind} at {named.path}: it does not exist, or is empty")
    return InputError(f"{named.path} is not a bigrank {kind}: {reason}")


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, complex):
        return [value.real, value.imag]
    raise TypeError(f"cannot store a {type(value).__name__} as an attribute")
