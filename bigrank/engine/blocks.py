"""A shard's part of an array: in memory while the budget has room, and else on scratch disk."""

import os
import threading
import uuid
import weakref
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from bigrank.engine.cache import CACHE
from bigrank.io.scratch import no_room, scratch_folder

# A file would not save as much as it costs.
_ALWAYS_KEPT = 2**16


class Folder:
    """A scratch folder that lasts as long as this object."""

    def __init__(self) -> None:
        stack = ExitStack()
        self.path = str(stack.enter_context(scratch_folder()))
        weakref.finalize(self, stack.close)


class HeldBlock:
    """Dask's threads never spill, and its workers only at their own limit, so a block does it."""

    _shared: Any = staticmethod(lambda: None)
    _lock = threading.Lock()

    def __init__(self, array: np.ndarray, spills: bool = True) -> None:
        self._array: np.ndarray | None = array
        if array.nbytes <= _ALWAYS_KEPT:
            return
        if CACHE.claim(array.nbytes, force=not spills):
            # A view would keep all of its base.
            if spills and getattr(array.base, "nbytes", 0) > 1.1 * array.nbytes:
                self._array = array.copy()
            weakref.finalize(self, CACHE.give_back, array.nbytes)
            return
        with HeldBlock._lock:
            folder = HeldBlock._shared() or Folder()
            HeldBlock._shared = weakref.ref(folder)
        self._array, self._file = None, os.path.join(folder.path, f"{uuid.uuid4().hex}.block")
        self._dtype, self._shape = array.dtype, array.shape
        weakref.finalize(self, _remove, self._file, folder)
        try:
            np.ascontiguousarray(array).tofile(self._file)
        except OSError as error:
            raise no_room(str(error.strerror or error)) from error

    def read(self) -> np.ndarray:
        if self._array is not None:
            return self._array
        return np.fromfile(self._file, self._dtype).reshape(self._shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.read()

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldBlock, (self.read(),)

    def __sizeof__(self) -> int:
        return 0 if self._array is None else self._array.nbytes


def _remove(file: str, folder: Folder) -> None:
    """Holding `folder` keeps it until its last file has gone."""
    with suppress(OSError):
        os.unlink(file)
