"""Matrices whose entries are observed in blocks."""

import numpy as np
from problems import normal


def chain(blocks, size, shared, rank, seed=0, dtype=float):
    """A matrix, and 80% of some diagonal blocks, each of which shares columns with the next."""
    rng = np.random.default_rng(seed)
    m, n = blocks * size, blocks * size + shared
    truth = normal(rng, (m, rank), dtype) @ normal(rng, (rank, n), dtype)
    seen = np.zeros((m, n), bool)
    for at in range(0, m, size):
        seen[at : at + size, at : at + size + shared] = rng.random((size, size + shared)) < 0.8
    return truth, np.where(seen, truth, np.nan)
