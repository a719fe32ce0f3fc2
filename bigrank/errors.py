"""The errors and warnings that bigrank raises on purpose."""

import warnings
from importlib import import_module
from numbers import Integral
from types import ModuleType
from typing import Any


class BigrankError(Exception):
    """A run failed for a reason that the message states. Exit code 1."""


class InputError(BigrankError, ValueError):
    """The input or the usage is wrong, and the message says how. Exit code 2."""


class BigrankWarning(UserWarning):
    """The result is usable, but probably not what the caller hoped for."""


def warn(message: str) -> None:
    """Issue a `BigrankWarning`. The command line prints it as one line."""
    warnings.warn(message, BigrankWarning, stacklevel=3)


def whole(name: str, value: Any, least: int) -> int:
    """`value` as an int, or an error that names the argument."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra: "
            f'in the bigrank checkout, run pip install ".[{extra}]"'
        ) from error
