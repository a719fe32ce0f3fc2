"""The one place that holds the kernels' compile options."""

import logging
import threading
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any

import numba
import numpy as np
from numba.core import event

from bigrank.kernels.cache import compiled

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_COMPILING = threading.Lock()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on its first call with each set of types, or load it from the cache.

    Only Python calls a kernel. What kernels share is a `helper`.
    """
    versions: dict[Hashable, Any] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        key = _types(arguments)
        if key not in versions:
            with _COMPILING:
                if key not in versions:
                    signature = tuple(map(numba.typeof, arguments))
                    versions[key] = compiled(function, signature, _OPTIONS)
        return versions[key](*arguments)

    return call


def _types(value: Any) -> Any:
    """Tells apart what `numba.typeof` does, in a twentieth of its time."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return value.dtype, value.ndim, layout, flags.writeable
    return (type(value), *map(_types, value)) if isinstance(value, tuple) else type(value)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It gets no Python wrapper, which saves time."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


class _Announcer(event.Listener):
    """Explains the pause, once, when a kernel is not in the cache."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__
        if not self.announced and module.startswith("bigrank."):
            self.announced = True
            logging.getLogger("bigrank").info("Compiling kernels; later runs reuse them.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
