"""The methods, one a file, and the loop that drives them."""

from importlib import import_module
from typing import TYPE_CHECKING

from bigrank.errors import InputError

if TYPE_CHECKING:
    from bigrank.solvers.base import Solver

# Each is a module here, with a `Solver` of that name. They load on use: `--help` reads this list.
METHODS = (
    "bayes",
    "als",
    "ppca",
    "admira",
    "fpca",
    "pursuit",
    "fpc",
    "bregman",
    "svt",
    "multipliers",
    "subgradient",
    "sdp",
)


def solver_class(method: str) -> "type[Solver]":
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    return getattr(import_module(f"bigrank.solvers.{method}"), method.capitalize())
