"""Checkpoints: a run's state as a Zarr group of arrays and JSON. See docs/resuming.md."""

import logging
import time
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from bigrank.errors import BigrankError, InputError, warn
from bigrank.fitting.loop import Run
from bigrank.fitting.registry import builder, name_of
from bigrank.io import Output, kind_of, remove_group, write_group
from bigrank.io.group import Group
from bigrank.io.output import tidy
from bigrank.model import Status
from bigrank.sampling.spilled import Spilled

VERSION = 1
_KIND = "checkpoint"
# By default a checkpoint is written this many seconds after the last, and takes at most this
# share of the time.
_INTERVAL = 10.0
_SHARE = 0.05

log = logging.getLogger("bigrank")


class Checkpoint:
    """The checkpoint of the fit whose model goes to `output`."""

    def __init__(self, output: str, every: float | None) -> None:
        self.path = f"{output.rstrip('/')}.checkpoint"
        self._every = every
        self._due = time.monotonic() + (_INTERVAL if every is None else every)
        self._saved = -1

    def exists(self) -> bool:
        return kind_of(self.path) == _KIND

    def load(self, identity: Mapping[str, Any]) -> Run:
        group = Group(self.path, _KIND, VERSION)
        # The blocks of a `Spilled` stay on disk.
        attrs, arrays = group.attrs, {**group.arrays, **group.read("array_")}
        require_same(attrs.get("identity", {}), identity, f"the checkpoint {self.path}")
        try:
            run = Run(_decode(attrs["state"], arrays), attrs["history"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the checkpoint {self.path} is damaged: {error!r}") from error
        self._saved = len(run.history)
        log.info("Resuming after step %d, from %s.", self._saved, self.path)
        return run

    def save_if_due(self, run: Run, identity: Mapping[str, Any]) -> None:
        started = time.monotonic()
        if started < self._due:
            return
        self.save(run, identity)
        ended = time.monotonic()
        automatic = max(_INTERVAL, (ended - started) / _SHARE)
        self._due = ended + (automatic if self._every is None else self._every)

    def save(self, run: Run, identity: Mapping[str, Any]) -> bool:
        """Whether `run` is now saved. A failure is a warning: the fit itself may yet succeed."""
        if self._saved != len(run.history):
            arrays: dict[str, np.ndarray] = {}
            state = _encode(run.state, arrays)
            attrs = {"identity": identity, "history": run.history, "state": state}
            try:
                with Output(self.path, force=True, kind=_KIND) as output:
                    write_group(output.staging, _KIND, VERSION, attrs, arrays)
            except (BigrankError, OSError) as error:
                warn(f"no checkpoint was saved: {error}")
                return False
            self._saved = len(run.history)
        return True

    def remove(self) -> None:
        tidy(self.path)
        if self.exists():
            remove_group(self.path)


def require_same(before: Mapping[str, Any], now: Mapping[str, Any], what: str) -> None:
    """Refuse to go on with other data or settings, naming each difference."""
    differences = [
        "the entries differ" if name == "data" else f"{name} was {before.get(name)}, and is {value}"
        for name, value in now.items()
        if before.get(name) != value
    ]
    if differences:
        raise InputError(
            f"{what} is from another fit: {'; '.join(differences)}. "
            "To start afresh, use --force without --resume"
        )


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, Spilled):
        prefix = f"spilled_{len(arrays)}"
        sides = [
            {f"{prefix}/{axis}/{number}": block for number, block in enumerate(blocks)}
            for axis, blocks in enumerate(value.blocks)
        ]
        arrays.update(sides[0] | sides[1])
        return {"spilled": [list(side) for side in sides]}
    if isinstance(value, np.ndarray):
        known = (name for name, array in arrays.items() if array is value)
        name = next(known, f"array_{len(arrays)}")
        arrays[name] = value
        return {"array": name}
    if is_dataclass(value):
        parts = {part.name: _encode(getattr(value, part.name), arrays) for part in fields(value)}
        return {"type": name_of(value), "fields": parts}
    if isinstance(value, Status):
        return {"status": value.value}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "spilled" in value:
        # A copy, because the next checkpoint replaces this one.
        return Spilled.copy_of([arrays[name] for name in side] for side in value["spilled"])
    if "status" in value:
        return Status(value["status"])
    parts = {name: _decode(part, arrays) for name, part in value["fields"].items()}
    return builder(value["type"])(**parts)
