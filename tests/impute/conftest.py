import importlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def people():
    """Columns whose spreads differ by 10^7, and noise of a twentieth of each."""
    rng = np.random.default_rng(0)
    mixing = np.array([[1, 0], [0.8, 0.6], [0, 1], [-0.6, 0.8], [0.7, -0.7], [0.6, 0.8]])
    scores = rng.normal(size=(200, 2)) @ mixing.T + 0.05 * rng.normal(size=(200, 6))
    values = scores * [8, 2e4, 0.1, 2e-3, 5, 12] + [45, 9e4, 1.7, 0.02, -3, 80]
    whole = pd.DataFrame(values, columns=["age", "income", "height", "rate", "balance", "mass"])
    hidden = rng.random(whole.shape) < 0.1
    frame = whole.mask(hidden)
    frame.insert(0, "name", [f"p{n}" for n in range(200)])
    frame.insert(3, "town", rng.choice(["Oslo", "=1+1", "a, b", None], 200))

    def check(filled):
        """Observed cells are unchanged, and each column is filled far better than by its mean."""
        got = pd.DataFrame(filled)[whole.columns].to_numpy(float)
        np.testing.assert_allclose(got[~hidden], values[~hidden], rtol=1e-12)
        errors = np.sqrt(((got - values) ** 2).sum(axis=0) / hidden.sum(axis=0))
        assert (errors < 0.15 * values.std(axis=0)).all()

    return SimpleNamespace(frame=frame, check=check, gaps=int(hidden.sum()))


@pytest.fixture
def low_rank():
    """A matrix of rank 3 with slight noise, and a copy with gaps."""

    def make(m, n, hidden=0.3):
        rng = np.random.default_rng(1)
        whole = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + 0.01 * rng.normal(size=(m, n))
        return whole, np.where(rng.random((m, n)) < hidden, np.nan, whole)

    return make


@pytest.fixture
def benchmarks(monkeypatch):
    """The benchmarks' gaps and baselines. Their scripts can be imported too."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    return importlib.import_module("benchmarks.gaps")
