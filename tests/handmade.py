"""Models built from random parts, and dense references for them."""

import numpy as np
from click.testing import CliRunner

from bigrank.cli import cli
from bigrank.ingest import ingest
from bigrank.model import Posterior, SidePosterior
from bigrank.serve import Model
from bigrank.store import COLS, ROWS, Ids


def random_model(m=30, n=20, rank=3, seed=0, dtype=np.float64, **parts):
    random = np.random.default_rng(seed)

    def normal(*shape):
        real, imaginary = random.normal(size=(2, *shape))
        return real + 1j * imaginary if np.dtype(dtype).kind == "c" else real

    U, V = (np.linalg.qr(normal(lines, rank))[0].astype(dtype) for lines in (m, n))
    defaults = {
        "U": U,
        "s": np.sort(random.uniform(0.3, 0.6, rank))[::-1] * np.sqrt(m * n),
        "V": V,
        "mean": 3 + normal(1)[0],
        "row_bias": 0.3 * normal(m),
        "col_bias": 0.3 * normal(n),
        "row_ids": Ids.positions(m),
        "col_ids": Ids.positions(n),
        "method": "als",
        "status": "converged",
        "iterations": 1,
    }
    return Model(**defaults | parts)


def dense(model):
    """The unclipped predictions by the formula in Model's docstring."""
    low_rank = model.U.astype(np.result_type(model.U, float)) @ np.diag(model.s) @ model.V.conj().T
    return model.mean + model.row_bias[:, None] + model.col_bias + low_rank


def on_store(path, observed, rank=3, seed=0, shard_size=None, **parts):
    """A random model that claims a new store of the NaN-gapped array `observed`."""
    store = ingest(observed, path, shard_size=shard_size)
    return random_model(
        *store.shape,
        rank,
        seed,
        row_ids=store.row_ids,
        col_ids=store.col_ids,
        row_counts=store.counts(ROWS),
        col_counts=store.counts(COLS),
        data={**store.info(), "path": store.path, "fingerprint": store.fingerprint},
        **parts,
    )


def random_posterior(m, n, rank, seed=0):
    random = np.random.default_rng(seed)
    rows, cols = (
        SidePosterior(
            random.normal(size=(lines, rank + 1)),
            random.uniform(0.05, 0.3, (lines, rank + 1)),
            random.normal(size=rank + 1),
            random.uniform(0.5, 1, rank + 1),
        )
        for lines in (m, n)
    )
    return Posterior(3.0, 2.0, 0.4, rows, cols)


def ratings(m=120, n=40, share=0.5, seed=0):
    """A noisy matrix of rank 2 plus biases, and a copy with NaN for the unobserved entries."""
    random = np.random.default_rng(seed)
    truth = 3 + 0.5 * random.normal(size=(m, 2)) @ random.normal(size=(2, n))
    truth += 0.4 * random.normal(size=(m, 1)) + 0.4 * random.normal(size=n)
    truth += 0.1 * random.normal(size=(m, n))
    return truth, np.where(random.random((m, n)) < share, truth, np.nan)


def brute_force(scores, seen, top, thin=None):
    """(row, column, score) of each row's best unseen columns, by the documented rule."""
    lines = []
    for row, values in enumerate(scores):
        if thin is not None:
            values = np.where(thin, np.minimum(values, values[~thin].mean()), values)
        order = np.argsort(-values, kind="stable")
        lines += [(row, col, values[col]) for col in order[~seen[row, order]][:top]]
    return lines


def assert_lists(table, expected):
    rows, cols, scores = (column.to_pylist() for column in table.columns)
    assert list(zip(rows, cols, strict=True)) == [line[:2] for line in expected]
    np.testing.assert_allclose(scores, [line[2] for line in expected], rtol=1e-9, atol=1e-12)


def run(*args, code=0):
    """Run a command in this process."""
    result = CliRunner().invoke(cli, list(map(str, args)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result
