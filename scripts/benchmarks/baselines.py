"""ADMiRA and FPCA as one would write them on SciPy's `svds`, on a row of FPCA's Table 6."""

import numpy as np
from benchmarks.measuring import heading, row, timed, warm_up
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, svds

import bigrank

SIZE, RANK, ENTRIES = 5000, 10, 600_000
# With so few entries ADMiRA takes about a thousand steps, so both versions are stopped early.
ADMIRA_STEPS = 30


def _residual(B, left, right):
    R = B.copy()
    R.data -= np.einsum("ij,ij->i", left[B.row], right[B.col])
    return R.tocsr()


def plain_admira(B):
    left = right = np.zeros((SIZE, 0))
    s, norms = np.zeros(0), [np.inf]
    while True:
        R = _residual(B, left * s, right)
        norms.append(np.linalg.norm(R.data))
        if len(norms) - 2 == ADMIRA_STEPS or norms[-1] >= norms[-2]:
            return len(norms) - 2, left * s, right
        U, _, Vt = svds(R, 2 * RANK, rng=0)
        left, right = np.hstack([left, U]), np.hstack([right, Vt.T])
        Z = left[B.row] * right[B.col]
        weights = np.linalg.lstsq(Z.T @ Z, Z.T @ B.data)[0]
        (P, S), (Q, T) = np.linalg.qr(left), np.linalg.qr(right)
        W, s, Zt = np.linalg.svd(S * weights @ T.T)
        left, s, right = P @ W[:, :RANK], s[:RANK], Q @ Zt[:RANK].T


def plain_fpca(B):
    """With tau = mn / 2p and five steps a stage. At the paper's tau it takes thousands of steps."""
    left = right = np.zeros((SIZE, 1))
    tau, mu = SIZE**2 / ENTRIES / 2, svds(B, 1, rng=0)[1][0] / 4
    for step in range(300):
        R = _residual(B, left, right)
        if np.linalg.norm(R.data) <= 1e-9 * np.linalg.norm(B.data):
            break
        Y = aslinearoperator(left) @ aslinearoperator(right.T) + tau * aslinearoperator(R)
        U, s, Vt = svds(Y, RANK, rng=0)
        left, right = U * np.maximum(s - tau * mu, 0), Vt.T
        mu /= 4 if step % 5 == 4 else 1
    return step, left, right


def _race(method, theirs, seed, path):
    """The steps, the seconds a step and the relative error of each version, on one draw."""
    rng = np.random.default_rng(seed)
    L, R = rng.normal(size=(2, SIZE, RANK))
    rows, cols = np.divmod(np.sort(rng.choice(SIZE**2, ENTRIES, replace=False)), SIZE)
    B = sparse.coo_array((np.einsum("ij,ij->i", L[rows], R[cols]), (rows, cols)), (SIZE, SIZE))
    store, truth = bigrank.ingest(B, path, force=True), L @ R.T

    def ours():
        limit = ADMIRA_STEPS if method == "admira" else None
        model = bigrank.fit(store, RANK, method=method, exact=True, max_iter=limit)
        return model.iterations, model.U * model.s, model.V

    return [
        (steps, seconds / steps, np.linalg.norm(left @ right.T - truth) / np.linalg.norm(truth))
        for seconds, (steps, left, right) in (timed(ours), timed(theirs, B))
    ]


def plain(args):
    """Each round has its own draw, since the error after a few steps varies widely with it."""
    heading("method", "version", "steps", "ms a step", "times bigrank's", "error", "by draw")
    for method, theirs in (("admira", plain_admira), ("fpca", plain_fpca)):
        warm_up(method=method, exact=True)
        path = args.folder / "table-6.zarr"
        rounds = np.array([_race(method, theirs, seed, path) for seed in range(args.repeats)])
        medians = np.median(rounds, axis=0)
        for n, version in enumerate(("bigrank", "SciPy")):
            steps, each, error = medians[n]
            draws = " ".join(f"{draw:.1e}" for draw in rounds[:, n, 2])
            row(
                method, version, int(steps), 1e3 * each, each / medians[0, 1], f"{error:.2e}", draws
            )
