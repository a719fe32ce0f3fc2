"""Linear measurements of a matrix, for `bigrank.recover`. See docs/recover.md."""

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


def __dir__() -> list[str]:
    return sorted(__all__)
