"""Which files in a group's folder bigrank wrote. It deletes no others."""

import json
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from bigrank.errors import InputError
from bigrank.io.arrays import files_of, is_record, read_json
from bigrank.io.group import OLD, header_in, kind_in, subgroups
from bigrank.io.places import METADATA, PathLike, Place, place, resolved

# The metadata or a chunk of a Zarr array or group.
_ZARR_FILE = re.compile(r"(?:(?P<node>.+)/)?(?:zarr\.json|c(?:/\d+)*)")
# What file managers, NFS, Zarr's consolidation and bigrank's own marks leave in a folder.
_LITTER = re.compile(
    r"(.*/)?(\.DS_Store|\._[^/]*|Thumbs\.db|desktop\.ini|\.directory|\.nfs[0-9a-f]+|\.zmetadata"
    r"|\.bigrank-(unfinished|seen))"
)
# Each revision of a group writes its arrays in a subgroup of its own.
REVISION = re.compile(r"revision_[0-9a-f]{12}")
# The nodes of a filled table that does not list them.
_TABLE = ("values", "row_ids", "col_ids")


class Contents(NamedTuple):
    """Relative paths: those of a group, with any litter and remains, and all others."""

    own: list[str]
    foreign: list[str]


def of(folder: Place) -> Contents:
    """The files of a folder in which bigrank has written a group, or part of one."""
    files, header = set(folder.files()), header_in(folder) or {}
    if (own := _promised(header)) is None:
        found = {name: node for name in files if (node := _node_of(name)) is not None}
        nodes = _own_nodes(folder, header, set(found.values()))
        own = {name for name, node in found.items() if node in nodes}
    own = own.union(filter(_LITTER.fullmatch, files), remains(header, files))
    return Contents(sorted(files & own), sorted(files - own))


def remains(header: dict[str, Any], files: Iterable[str]) -> list[str]:
    """The files of arrays that a revision has replaced, or wrote and did not publish."""
    promised, retired = _promised(header), header.get("retired")
    if promised is None:
        return []
    retired = set(map(str, retired)) if isinstance(retired, list) else set()
    nodes = {name: node for name in files if name not in promised and (node := _node_of(name))}
    return [
        name
        for name, node in nodes.items()
        if node in retired or REVISION.fullmatch(node.partition("/")[0])
    ]


def _promised(header: dict[str, Any]) -> set[str] | None:
    """The files that a manifest lists, or None if this is no sound one."""
    records = header.get("arrays")
    if not isinstance(records, dict) or not all(map(is_record, records.values())):
        return None
    arrays = {f"{name}/{file}" for name in records for file in files_of(records[name])}
    return {METADATA, *(f"{name}/{METADATA}" for name in subgroups(records)), *arrays}


def _node_of(name: str) -> str | None:
    """The array or group that a file of this name is part of; "" for the root."""
    match = _ZARR_FILE.fullmatch(name)
    return match and (match["node"] or "")


def _own_nodes(folder: Place, header: dict[str, Any], found: set[str]) -> set[str]:
    """Which of these arrays and groups are bigrank's, where no manifest says so."""
    if header.get("kind") == "table":
        nodes = header.get("nodes")
        return {"", *map(str, nodes if isinstance(nodes, list) else _TABLE)}
    # Half a group. Its names have no suffix, and it holds no finished output.
    tops = {node.partition("/")[0] for node in found} - {""}
    own = {"", *(top for top in tops if not kind_in(folder / top))}
    return {n for n in found if re.fullmatch(r"[\w/]*", n) and n.partition("/")[0] in own}


def list_nodes(folder: Place, files: list[str]) -> None:
    """A filled table is written by `zarr` and has no manifest, so note what it consists of."""
    if kind_in(folder) == "table" and (metadata := read_json(folder / METADATA)):
        nodes = sorted({node for name in files if (node := _node_of(name))})
        attributes, header = metadata["attributes"], {**(header_in(folder) or {}), "nodes": nodes}
        is_text = isinstance(attributes["bigrank"], str)
        attributes["bigrank"] = json.dumps(header) if is_text else header
        (folder / METADATA).write(json.dumps(metadata).encode())


def missing(folder: Place, files: list[str]) -> list[str]:
    """The files that the manifest of a new group promises, and that are not among `files`."""
    return sorted((_promised(header_in(folder) or {}) or set()).difference(files))


def litter(folder: Place) -> list[str]:
    return [name for name in folder.files() if _LITTER.fullmatch(name)]


def is_occupied(folder: Place) -> bool:
    """Whether the folder holds more than litter. Looks no deeper, since it may be of any size."""
    return not all(map(_LITTER.fullmatch, folder.names()))


def discard(folder: Place, heir: Place | None = None) -> None:
    """Delete bigrank's files in `folder`. The others stay, or move to the folder `heir`."""
    own, foreign = of(folder)
    if heir is not None:
        for name in foreign:
            if (heir / name).exists():
                raise InputError(
                    f"{(folder / name).path} was added to {heir.path} while that was being "
                    "replaced, and its name is now taken; move it elsewhere"
                )
            (folder / name).move(heir / name)
    folder.remove(own)


def remove_group(path: PathLike) -> None:
    """Delete the group that bigrank wrote at `path`. Anything else there is left alone."""
    folder = resolved(place(path))
    if kind_in(old := folder.staging_directory() / OLD):
        discard(old, folder)
    if kind_in(folder):
        discard(folder)


def listed(names: list[str]) -> str:
    """A few of these files, for a message."""
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more
