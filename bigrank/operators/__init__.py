"""Linear measurements of a matrix, for `bigrank.recover`. See docs/recover.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bigrank.operators.ensembles import Bernoulli, Gaussian, Projection, Ternary
    from bigrank.operators.given import as_operator
    from bigrank.operators.linear import Operator
    from bigrank.operators.structured import Fourier, RankOne

__all__ = [
    "Bernoulli",
    "Fourier",
    "Gaussian",
    "Operator",
    "Projection",
    "RankOne",
    "Ternary",
    "as_operator",
]

# Names load on first use: the modules that completion needs import this package too.
_HOMES = {
    "Fourier": "structured",
    "RankOne": "structured",
    "Operator": "linear",
    "as_operator": "given",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'bigrank.operators' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'ensembles')}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
