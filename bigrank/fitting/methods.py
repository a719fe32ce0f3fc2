"""The methods, by name."""

from importlib import import_module
from typing import TYPE_CHECKING

from bigrank.errors import InputError

if TYPE_CHECKING:
    from bigrank.solver.base import Solver

# Each is a module in that package, with a `Solver` of its name. They load on use, since `--help`
# reads this list.
_PACKAGES = {
    "bayes": "factorize",
    "als": "factorize",
    "ppca": "factorize",
    "admira": "spectral",
    "fpca": "spectral",
    "pursuit": "spectral",
    "fpc": "spectral",
    "bregman": "spectral",
    "svt": "spectral",
    "multipliers": "factorize",
    "subgradient": "spectral",
    "sdp": "spectral",
}
METHODS = tuple(_PACKAGES)
# It solves another problem, so it is chosen by `implicit` and not by `method`.
IMPLICIT = "ials"


def solver_class(method: str) -> "type[Solver]":
    package = "factorize" if method == IMPLICIT else _PACKAGES[check_method(method)]
    return getattr(import_module(f"bigrank.{package}.{method}"), method.capitalize())


def check_method(method: str) -> str:
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    return method
