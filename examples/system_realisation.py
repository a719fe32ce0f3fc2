"""The smallest linear system that explains a few outputs.

Each experiment feeds a random input to the system and reads one output, at time N. The system's
order is the rank of the Hankel matrix H[i, j] = h(i + j) of its impulse response h.
"""

import numpy as np
from scipy.linalg import orth

import bigrank

N, EXPERIMENTS = 15, 12
POLES, WEIGHTS = np.array([0.7 + 0.4j, 0.7 - 0.4j, -0.5]), np.array([1, 1, 1.5])


def main() -> np.ndarray:
    response = (WEIGHTS @ POLES[:, None] ** np.arange(N + 1)).real
    inputs = np.random.default_rng(0).standard_normal((EXPERIMENTS, N + 1))
    outputs = inputs @ response

    # Row t of `average` reads h(t) from H.ravel(), as the mean of an antidiagonal.
    times = np.add.outer(np.arange(N + 1), np.arange(N + 1)).ravel()
    on = times == np.arange(2 * N + 1)[:, None]
    average = on / on.sum(axis=1, keepdims=True)
    # H must give the outputs, and have no part outside the Hankel matrices.
    outside = orth(np.eye(len(times)) - average[times]).T
    A = np.vstack([inputs @ average[: N + 1], outside])
    b = np.concatenate([outputs, np.zeros(len(outside))])
    model = bigrank.recover(A, b, shape=(N + 1, N + 1), method="subgradient")

    # One step in time shifts H's column space by one row, and the poles are that map's eigenvalues.
    poles = np.linalg.eigvals(np.linalg.lstsq(model.U[:-1], model.U[1:])[0])
    print(f"Order {model.rank} from {EXPERIMENTS} outputs, with poles {poles.round(4)}")
    return poles


if __name__ == "__main__":
    main()
