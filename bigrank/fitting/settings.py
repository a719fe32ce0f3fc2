"""Checks on what the user asked for."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from bigrank.errors import InputError, whole
from bigrank.fitting.methods import IMPLICIT, check_method, solver_class
from bigrank.solver.base import Settings


def make_settings(
    *,
    method: str | None,
    rank: int | None,
    exact: bool,
    reg: float | None,
    holdout: float | None,
    max_iter: int | None,
    tol: float | None,
    seed: int,
    precision: str | None,
    options: Mapping[str, Any],
    implicit: bool = False,
) -> Settings:
    """Check all that needs no data."""
    # Before the method's module loads SciPy.
    if implicit and (exact or method not in (None, "als", IMPLICIT)):
        other = "--exact" if exact else f"--method {method}"
        raise InputError(f"--implicit has a method of its own, so it takes no {other}")
    method = IMPLICIT if implicit else check_method(method or ("als" if exact else "bayes"))
    solver = solver_class(method)
    if (own := options.keys() & {"loss", "nonnegative"}) and (exact or method != "bayes"):
        raise InputError(f"--{min(own)} needs the default method, bayes, without --exact")
    if reg is not None and not solver.regularised:
        raise InputError(f"{method} has no regularisation, so it takes no --reg")
    if holdout and exact:
        raise InputError("--exact fits every entry, so it takes no --holdout")
    if precision not in (None, "single", "double"):
        raise InputError(f"precision must be 'single' or 'double', not {precision!r}")
    # Rank 0 is biases alone, which only bayes fits.
    least_rank = 0 if solver.self_tuning and not exact else 1
    return Settings(
        method=method,
        rank=_integer("rank", rank, least_rank),
        exact=bool(exact),
        reg=_number("reg", reg, math.inf),
        holdout=_number("holdout", holdout, 1.0),
        max_iter=_integer("max_iter", max_iter, 1),
        tol=_number("tol", tol, math.inf),
        seed=_integer("seed", seed, 0) or 0,
        precision=precision or ("double" if exact else "single"),
        options=_own_options(method, solver.options, options),
    )


def check_loss(loss: str | None) -> None:
    if loss not in (None, "squared", "robust"):
        raise InputError(f"loss must be 'squared' or 'robust', not {loss!r}")


def check_rank(rank: int | None, shape: tuple[int, int]) -> None:
    if rank is not None and rank > min(shape):
        raise InputError(
            f"rank {rank} is above the size of the matrix, {shape[0]:,} x {shape[1]:,}; "
            f"use a rank of at most {min(shape):,}"
        )


def _own_options(
    method: str, known: Mapping[str, tuple[str, ...]], given: Mapping[str, Any]
) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name not in known:
            if name in solver_class(IMPLICIT).options:
                raise InputError(f"--{name.replace('_', '-')} needs --implicit")
            others = f"; it takes {', '.join(known)}" if known else ""
            raise InputError(f"{method} has no option {name!r}{others}")
        if not known[name]:
            options[name] = _number(name, value, math.inf)
        elif value not in known[name]:
            raise InputError(f"{method}'s {name} is one of {', '.join(known[name])}, not {value!r}")
    return options


def _integer(name: str, value: Any, least: int) -> int | None:
    return None if value is None else whole(name, value, least)


def _number(name: str, value: Any, below: float) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not 0 <= float(value) < below:
        bound = "" if below == math.inf else f" and below {below:g}"
        raise InputError(f"{name} must be a finite number of at least 0{bound}, not {value!r}")
    return float(value)
