"""A partial SVD by the Lanczos method, for matrices known only through products."""

import numpy as np

from bigrank.linalg.factored import Factored
from bigrank.linalg.implicit import Implicit, normal_product, randomized_svd

# The residual that an eigenvector of Y^H Y may have, as a share of its eigenvalue.
_TOLERANCE = 1e-4


def lanczos_svd(Y: Implicit, sketch: np.ndarray) -> Factored:
    """The leading triplets of Y, one for each column of the random `sketch` (n x k), by ARPACK.

    It multiplies one vector at a time, so it takes many more products than `randomized_svd`.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    n, rank = sketch.shape
    if min(Y.shape) <= 2 * rank + 1:
        # Lanczos would span the whole of the short side.
        return _whole(Y, sketch.dtype).truncate(rank)

    def product(vector: np.ndarray) -> np.ndarray:
        return normal_product(Y, vector.reshape(n, 1))

    gram = LinearOperator((n, n), product, dtype=sketch.dtype)
    try:
        vectors = eigsh(gram, rank, v0=sketch[:, 0], tol=_TOLERANCE)[1]
    except ArpackError:
        # It gives up on a matrix of zeros, and on some of lower rank than is asked for.
        return randomized_svd(Y, sketch, 4)
    return randomized_svd(Y, vectors, 0)


def _whole(Y: Implicit, dtype: np.dtype) -> Factored:
    m, n = Y.shape
    identity = np.eye(min(m, n), dtype=dtype)
    left, right = (identity, Y.rdot(identity)) if m < n else (Y.dot(identity), identity)
    return Factored.product(left, right).svd()
