"""Checkpoints: a run's state as a Zarr group of arrays and JSON. See docs/resuming.md."""

import logging
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bigrank.engine import Partition
from bigrank.errors import BigrankError, InputError, warn
from bigrank.fitting.loop import Run, count_steps
from bigrank.fitting.records import Decoder, encode
from bigrank.io import Output, kind_of, read_attrs, remove_group
from bigrank.io.group import Group, seal
from bigrank.io.output import tidy
from bigrank.io.places import UNFINISHED, Local, Place, place
from bigrank.linalg.sharded import Tall, partition_of
from bigrank.model import Lines
from bigrank.store import Store
from bigrank.store.fingerprint import matches

VERSION = 2
_KIND = "checkpoint"
# By default a checkpoint is written this many seconds after the last, and takes at most this
# share of the time.
_INTERVAL = 10.0
_SHARE = 0.05

log = logging.getLogger("bigrank")


@dataclass
class Identity:
    """What must stay the same for a fit to go on. The limit on its steps may change."""

    store: Store
    settings: Mapping[str, Any]
    memory: str | int | None
    transposed: bool = False

    def record(self) -> dict[str, Any]:
        settings = {name: value for name, value in self.settings.items() if name != "max_iter"}
        return {"data": self.store.fingerprint, **settings}

    def differences(self, before: Mapping[str, Any]) -> list[str]:
        same = matches(self.store, before.get("data"), self.memory)
        return ["the entries differ"] * (not same) + [
            f"{name} was {before.get(name)}, and is {value}"
            for name, value in self.record().items()
            if name != "data" and before.get(name) != value
        ]

    def require_same(self, before: Mapping[str, Any], what: str) -> None:
        """Refuse to go on with other data or settings, naming each difference."""
        if differences := self.differences(before):
            raise InputError(
                f"{what} is from another fit: {'; '.join(differences)}. "
                "To start afresh, use --force without --resume"
            )


class Checkpoint:
    """The checkpoint of the fit whose model goes to `output`.

    A *final* one holds the last step of a fit that ran out of steps. It stays beside the model,
    to spare a longer fit those steps, and never stands in the way of another fit.
    """

    def __init__(self, output: str, every: float | None) -> None:
        self.path = f"{output.rstrip('/')}.checkpoint"
        self._every = every
        self._due = time.monotonic() + (_INTERVAL if every is None else every)
        # The step that this run last saved or loaded, and whether as a final checkpoint.
        self._saved, self._final = -1, False
        # Whether this run has ended with a final checkpoint.
        self.kept = False

    def exists(self) -> bool:
        return kind_of(self.path) == _KIND

    def is_unfinished(self) -> bool:
        """Whether it holds the work of a fit that was cut off."""
        try:
            return self.exists() and not self._attrs().get("final")
        except InputError:  # Loading it names the damage.
            return True

    def leads_to(self, identity: Identity, limit: int) -> bool:
        """Whether this fit, from its start, would reach the saved step within `limit` steps."""
        if not self.exists():
            return False
        attrs = self._attrs()
        within = count_steps(attrs.get("history", [])) <= limit
        return within and not identity.differences(attrs.get("identity", {}))

    def transposed(self) -> bool:
        """Version 1 never fitted the transpose."""
        return bool(self._attrs().get("transposed"))

    def _attrs(self) -> dict[str, Any]:
        return read_attrs(self.path, _KIND, VERSION)

    def load(self, identity: Identity, rows: Partition) -> Run:
        group = Group(self.path, _KIND, VERSION)
        attrs = group.attrs
        identity.require_same(attrs.get("identity", {}), f"the checkpoint {self.path}")
        try:
            # Earlier versions named no phase in an exact fit.
            history = [{"phase": "fit", **entry} for entry in attrs["history"]]
            run = Run(Decoder(group.arrays, rows).decode(attrs["state"]), history)
        except InputError:
            raise
        except (
            KeyError,
            TypeError,
            ValueError,
            AttributeError,
            IndexError,
            StopIteration,
        ) as error:
            raise InputError(f"the checkpoint {self.path} is damaged: {error!r}") from error
        self._saved, self._final = len(run.history), bool(attrs.get("final"))
        log.info("Resuming after %s, from %s.", run.latest, self.path)
        return run

    def save_if_due(self, run: Run, identity: Identity) -> None:
        started = time.monotonic()
        if started < self._due:
            return
        self.save(run, identity)
        ended = time.monotonic()
        automatic = max(_INTERVAL, (ended - started) / _SHARE)
        self._due = ended + (automatic if self._every is None else self._every)

    def save(self, run: Run, identity: Identity, final: bool = False) -> bool:
        """Whether `run` is now saved. A failure is a warning: the fit itself may yet succeed."""
        if self._saved != len(run.history) or (final and not self._final):
            arrays: dict[str, Any] = {}
            attrs = {
                "identity": identity.record(),
                "transposed": identity.transposed,
                "final": final,
            }
            attrs |= {"history": run.history, "state": encode(run.state, arrays)}
            try:
                with Output(self.path, force=True, kind=_KIND) as output:
                    _write(place(output.staging), attrs, arrays)
            except (BigrankError, OSError) as error:
                warn(f"no checkpoint was saved: {error}")
                return False
            self._saved, self._final = len(run.history), final
        self.kept = final
        return True

    def remove(self) -> None:
        clear_remains(self.path)
        if self.exists():
            remove_group(self.path)


def clear_remains(path: str) -> None:
    """Remove what a run left of the output at `path` if it was killed as it wrote or removed it."""
    folder = place(path)
    if (folder / UNFINISHED).is_file():
        with suppress(OSError, BigrankError), Output(path, force=True):
            pass
    tidy(path)
    folder.staging_directory().prune()
    if isinstance(folder, Local) and not folder.files():
        for empty, _, _ in os.walk(folder.path, topdown=False):
            Local(empty).prune()


def _write(folder: Place, attrs: dict[str, Any], arrays: dict[str, Any]) -> None:
    """The tasks write the long side."""
    talls = {name: array for name, array in arrays.items() if isinstance(array, Tall)}
    shards = partition_of(*talls.values())
    arrays = arrays | (shards.engine.write(talls, folder) if shards else {})
    records = {name: Lines.of(array).write(folder / name) for name, array in arrays.items()}
    seal(folder, _KIND, VERSION, attrs, records)
