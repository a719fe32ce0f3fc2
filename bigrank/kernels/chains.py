"""Symmetric matrices with five diagonals, one for each column of a table, along its rows.

`bands[t, k]` holds the entry (t, t - k). Shared `bands` have one column in place of many.
"""

import numpy as np

from bigrank.kernels.compile import kernel


@kernel
def add_product(out: np.ndarray, bands: np.ndarray, x: np.ndarray) -> None:
    """Add the product of shared bands, of shape (m, 3), with each column of x."""
    m, n = x.shape
    for t in range(m):
        a, b = max(t - 1, 0), max(t - 2, 0)
        c, d = min(t + 1, m - 1), min(t + 2, m - 1)
        own, p, q = bands[t, 0], bands[t, 1], bands[t, 2]
        r, s = bands[c, 1] * (t + 1 < m), bands[d, 2] * (t + 2 < m)
        for j in range(n):
            out[t, j] += own * x[t, j] + p * x[a, j] + q * x[b, j] + r * x[c, j] + s * x[d, j]


@kernel
def factor(out: np.ndarray, bands: np.ndarray, gaps: np.ndarray) -> None:
    """Cholesky factors of shared bands, each restricted to its column's gaps.

    `out` is (m, 3, n) and starts as zeros. It gets the diagonal's reciprocal, or 0 outside a gap.
    """
    m, n = gaps.shape
    for t in range(m):
        a, b = max(t - 1, 0), max(t - 2, 0)
        for j in range(n):
            if gaps[t, j]:
                far = bands[t, 2] * out[b, 0, j]
                near = (bands[t, 1] - far * out[a, 1, j]) * out[a, 0, j]
                rest = max(bands[t, 0] - far * far - near * near, 1e-12 * bands[t, 0])
                out[t, 0, j], out[t, 1, j], out[t, 2, j] = 1 / np.sqrt(rest), near, far


@kernel
def solve_lower(x: np.ndarray, factors: np.ndarray) -> None:
    m, n = x.shape
    for t in range(m):
        row, near, far, f = x[t], x[max(t - 1, 0)], x[max(t - 2, 0)], factors[t]
        for j in range(n):
            row[j] = (row[j] - f[1, j] * near[j] - f[2, j] * far[j]) * f[0, j]


@kernel
def solve_upper(x: np.ndarray, factors: np.ndarray) -> None:
    m, n = x.shape
    for t in range(m - 1, -1, -1):
        a, b = min(t + 1, m - 1), min(t + 2, m - 1)
        row, near, far = x[t], x[a], x[b]
        own, p, q = factors[t, 0], factors[a, 1], factors[b, 2]
        has_near, has_far = 1.0 * (t + 1 < m), 1.0 * (t + 2 < m)
        for j in range(n):
            row[j] = (row[j] - has_near * p[j] * near[j] - has_far * q[j] * far[j]) * own[j]


@kernel
def invert_diagonal(out: np.ndarray, factors: np.ndarray) -> None:
    """The diagonal of each matrix's inverse, by Takahashi's recursion. `out` is (m, n)."""
    m, n = out.shape
    # The inverse's entries (t + 1, t + 1), (t + 1, t + 2) and (t + 2, t + 2).
    near, mixed, far = np.zeros(n), np.zeros(n), np.zeros(n)
    for t in range(m - 1, -1, -1):
        for j in range(n):
            own = factors[t, 0, j]
            p = factors[t + 1, 1, j] * own if t + 1 < m else 0.0
            q = factors[t + 2, 2, j] * own if t + 2 < m else 0.0
            first, second = -p * near[j] - q * mixed[j], -p * mixed[j] - q * far[j]
            near[j], mixed[j], far[j] = own * own - p * first - q * second, first, near[j]
            out[t, j] = near[j]
