"""Factored matrices, and decompositions that never form an m x n array."""

from bigrank.linalg.factored import Factored
from bigrank.linalg.implicit import (
    Implicit,
    Sum,
    gaussian,
    projected_svd,
    randomized_svd,
    right_vectors,
)

__all__ = [
    "Factored",
    "Implicit",
    "Sum",
    "gaussian",
    "projected_svd",
    "randomized_svd",
    "right_vectors",
]
