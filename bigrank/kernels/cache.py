"""Machine code on disk that is never stale, never damaged, and never another processor's.

Numba names a function's cache files after the function. It checks only the function's own source
file, trusts what it reads, and numbers the entries of one name without a lock, so two processes
can leave one's code under the other's signature. Here each compilation has a name of its own,
made from all that its code depends on, and a checksum beside its files.
"""

import hashlib
import logging
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
from llvmlite import binding

_MARK = "bigrank_"
# Numba's settings that change the machine code.
_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "BOUNDSCHECK", "OPT")


def _digest(parts: Iterable[Any]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:16]


# A kernel includes code and constants from the other files here.
_FILES = sorted(resources.files("bigrank.kernels").iterdir(), key=lambda file: file.name)
_SOURCES = _MARK + _digest(f.read_bytes() for f in _FILES if f.name.endswith(".py") and f.is_file())


def compiled(function: Any, signature: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
    """`function` for these types. A cache that fails costs a compilation, and nothing else."""
    if vars(numba.config)["DISABLE_JIT"]:
        return function
    name = f"{_SOURCES}_{_digest([function.__qualname__, signature, *_target()])}"
    dispatcher = None
    try:
        dispatcher = numba.njit(cache=True, **options)(_renamed(function, name))
        _load_or_compile(dispatcher, signature, name)
    except (OSError, RuntimeError) as error:  # Numba raises the second if no folder is writable.
        _note_uncached(getattr(error, "strerror", None) or "no folder is writable")
    # Numba keeps the code that it could not save.
    return dispatcher if dispatcher and dispatcher.signatures else numba.njit(**options)(function)


def _load_or_compile(dispatcher: Any, signature: tuple[Any, ...], name: str) -> None:
    folder = Path(dispatcher.stats.cache_path)
    record, pattern = folder / f"{name}.sum", f"*{name}*.nb[ic]"

    def checksum() -> bytes:
        files = sorted(folder.glob(pattern))
        return _digest(hashlib.sha256(file.read_bytes()).digest() for file in files).encode()

    if not record.exists() or record.read_bytes() != checksum():
        for file in folder.glob(pattern):
            file.unlink(missing_ok=True)
    dispatcher.compile(signature)
    if dispatcher.stats.cache_misses:
        record.write_bytes(checksum())
        _remove_stale(folder)


def _remove_stale(folder: Path) -> None:
    """Remove what was compiled from other sources."""
    for file in folder.glob(f"*{_MARK}*"):
        if _SOURCES not in file.name and file.suffix in (".nbi", ".nbc", ".sum"):
            with suppress(OSError):
                file.unlink()


def _renamed(function: Any, name: str) -> FunctionType:
    copy = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    copy.__qualname__ = f"{function.__name__}_{name}"
    return copy


@cache
def _target() -> list[Any]:
    """The compiler, and the processor that it compiles for."""
    host = [binding.get_process_triple(), binding.get_host_cpu_name()]
    with suppress(RuntimeError):  # LLVM cannot list the features of every processor.
        host.append(binding.get_host_cpu_features().flatten())
    settings = [getattr(numba.config, name) for name in _SETTINGS]
    return [sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, *host, *settings]


@cache
def _note_uncached(reason: str) -> None:
    logging.getLogger("bigrank").info(
        "Compiled kernels cannot be kept (%s), so each run compiles them again; "
        "set NUMBA_CACHE_DIR to a folder that you can write.",
        reason,
    )
