"""Points in space from a quarter of the distances between them.

For points in d dimensions, the matrix of squared distances has rank at most d + 2.
"""

import numpy as np
from scipy.spatial.distance import pdist, squareform

import bigrank

POINTS, DIMENSIONS, KNOWN = 120, 3, 0.25


def main() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    points = rng.standard_normal((POINTS, DIMENSIONS))
    pairs = pdist(points, "sqeuclidean")
    known = squareform(np.where(rng.random(len(pairs)) < KNOWN, pairs, np.nan))

    squared = bigrank.fit(known, rank=DIMENSIONS + 2, exact=True).to_dense()

    # Centred on both sides, -D / 2 is the Gram matrix of the points.
    centring = np.eye(POINTS) - 1 / POINTS
    values, vectors = np.linalg.eigh(-centring @ squared @ centring / 2)
    found = vectors[:, -DIMENSIONS:] * np.sqrt(values[-DIMENSIONS:])
    print(f"Largest error in any distance: {abs(pdist(found) - pdist(points)).max():.1e}")
    return points, found


if __name__ == "__main__":
    main()
