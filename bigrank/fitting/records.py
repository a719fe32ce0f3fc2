"""A solver's state as JSON and arrays, and back. See docs/resuming.md."""

from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from bigrank.engine import Partition
from bigrank.engine.blocks import Folder
from bigrank.fitting.registry import builder, name_of
from bigrank.io.arrays import Array, ArrayWriter
from bigrank.io.places import Local
from bigrank.linalg.sharded import Tall, sharded
from bigrank.model import Status

# The fields with a number for each entry. Version 1 had a row of those for each order.
_VECTORS = ("y", "vector")
_VECTOR_CHUNK = 2**19


def encode(value: Any, arrays: dict[str, Any]) -> Any:
    """`value` as JSON, with its arrays added to `arrays`. They may be on disk, or a `Tall`."""
    if isinstance(value, Tall) and not value.nbytes:
        value = np.empty(value.shape, value.dtype)
    if isinstance(value, np.ndarray | Tall | Array):
        kind = "array" if isinstance(value, np.ndarray) else "vector"
        kind = "tall" if isinstance(value, Tall) and value.edges is value.partition.edges else kind
        name = next((n for n, array in arrays.items() if array is value), f"{kind}_{len(arrays)}")
        arrays[name] = value
        return {kind: name}
    if is_dataclass(value):
        parts = {part.name: encode(getattr(value, part.name), arrays) for part in fields(value)}
        return {"type": name_of(value), "fields": parts}
    if isinstance(value, Status):
        return {"status": value.value}
    if isinstance(value, tuple):
        return [encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


class Decoder:
    """Keeps no reference to the checkpoint's files, since the next checkpoint replaces them."""

    def __init__(self, arrays: dict[str, Array], rows: Partition) -> None:
        self._arrays, self._rows = arrays, rows
        self._made: dict[str, Any] = {}

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self.decode, value))
        if not isinstance(value, dict):
            return value
        if "status" in value:
            return Status(value["status"])
        if "spilled" in value:
            return _copied(self._arrays[name] for name in value["spilled"][0])
        if "type" not in value:
            return self._array(*next(iter(value.items())))
        parts = {name: self.decode(part) for name, part in value["fields"].items()}
        parts |= {n: parts[n][0] for n in _VECTORS if n in parts and len(parts[n].shape) == 2}
        return builder(value["type"])(**parts)

    def _array(self, kind: str, name: str) -> Any:
        if name not in self._made:
            readers = {
                "array": Array.read,
                "tall": lambda array: sharded(self._rows, array),
                "vector": lambda array: _copied([array]),
            }
            self._made[name] = readers[kind](self._arrays[name])
        return self._made[name]


def _copied(pieces: Iterable[Array]) -> Array:
    """One vector on the scratch disk. Only its own entries' operator can cut it into shards."""
    scratch, given = Folder(), list(pieces)
    writer = ArrayWriter(Local(scratch.path), given[0].dtype, _VECTOR_CHUNK)
    for piece in given:
        for chunk in piece.chunks():
            writer.append(chunk)
    return Array(Local(scratch.path), writer.close(), scratch)
