"""One number for each entry of a store, kept block by block in files.

A vector never changes, and each task writes to a new name, so a task can be repeated anywhere.
Workers write and read the blocks themselves: a lost worker takes none with it.
"""

import uuid
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bigrank.errors import BigrankError, InputError
from bigrank.io import scratch_folder
from bigrank.io.arrays import Array, write_array
from bigrank.io.places import Local, Place, place
from bigrank.sampling.view import Entries, View

_MARK = "mark"
_PARENT: ContextVar[Place | None] = ContextVar("spill", default=None)


@contextmanager
def spilling(output: str | None, shared: bool) -> Iterator[None]:
    """If `shared`, keep vectors beside `output`, which other hosts see, and not in scratch space.

    The caller holds the output's lock. What a killed run left there is removed too.
    """
    parent = place(output).workshop() / "spill" if output else None
    token = _PARENT.set(parent if shared else None)
    try:
        yield
    finally:
        _PARENT.reset(token)
        if parent:
            _remove(parent)


class Spilled:
    """`blocks[axis][number]` goes with that block's entries. The files last as long as it does."""

    def __init__(self) -> None:
        self.blocks: tuple[list[Array], list[Array]] = [], []
        stack, parent = ExitStack(), _PARENT.get()
        if parent is None:
            self.folder: Place = Local(str(stack.enter_context(scratch_folder())))
        else:
            self.folder = parent / uuid.uuid4().hex
            stack.callback(_remove, self.folder)
        weakref.finalize(self, stack.close)
        with _explained(self.folder):
            (self.folder / _MARK).write(b"")

    @classmethod
    def copy_of(cls, blocks: Iterable[Iterable[Array]]) -> "Spilled":
        copy = cls()
        for kept, given in zip(copy.blocks, blocks, strict=True):
            kept.extend(write_block(copy.folder, block.read()) for block in given)
        return copy


def write_block(folder: Place, values: np.ndarray) -> Array:
    if not (folder / _MARK).is_file():
        raise InputError(
            f"a worker cannot see {folder.path}, where this method keeps a number for each entry; "
            "put the output on a file system that the workers share, or use als or fpca"
        )
    target = folder / uuid.uuid4().hex
    with _explained(folder):
        return Array(target, write_array(target, values))


@dataclass(frozen=True, eq=False)
class Mixed(View):
    """The entries of `base`, with weight * value + share * vector as their values.

    A store of one block has its vector as an array, with a row for each order.
    """

    base: View = field(kw_only=True)
    weight: float = field(kw_only=True)
    vector: Any = field(kw_only=True)
    share: float = field(kw_only=True)

    @classmethod
    def of(cls, base: View, weight: float, vector: Any, share: float) -> "Mixed":
        same = {part.name: getattr(base, part.name) for part in fields(View) if part.init}
        return cls(**same, base=base, weight=weight, vector=vector, share=share)

    def entries(self, axis: int, number: int) -> Entries:
        # Not cached: a vector is out of date within a step, and would crowd out the entries.
        entries, spilled = self.base.entries(axis, number), isinstance(self.vector, Spilled)
        values = self.vector.blocks[axis][number].read() if spilled else self.vector[axis]
        if self.share != 1:
            values = float(self.share) * values
        if self.weight:
            values = values + float(self.weight) * entries.values
        return entries._replace(values=values)


def _remove(folder: Place) -> None:
    # A task of an abandoned pass may still be writing.
    with suppress(OSError, BigrankError):
        folder.remove()


@contextmanager
def _explained(folder: Place) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BigrankError(
            f"cannot keep a number for each entry in {folder.path}: {error.strerror or error}"
        ) from error
