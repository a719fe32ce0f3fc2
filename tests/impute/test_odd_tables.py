"""Whatever a small table holds, its layers are finite, agree with it, and raise no warning."""

import warnings

import numpy as np
import pytest

import bigrank

COLUMNS = (
    lambda rng, m: rng.normal(size=m),
    lambda rng, m: rng.normal(size=m).cumsum() + 1e6,
    lambda rng, m: rng.lognormal(0, 4, m),
    lambda rng, m: rng.poisson(0.3, m),
    lambda rng, m: np.zeros(m),
    lambda rng, m: np.full(m, 0.3),
    lambda rng, m: -np.arange(m),
    lambda rng, m: np.full(m, np.nan),
)


def odd_case(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.choice([1, 2, 3, 5, 12, 70], 2)
    kinds = rng.integers(len(COLUMNS), size=n if rng.random() < 0.7 else 1)
    table = np.column_stack([COLUMNS[k](rng, m) for k in np.resize(kinds, n)]).astype(float)
    table[rng.random(table.shape) < rng.choice([0.05, 0.3, 0.8])] = np.nan
    table[0, 0] = np.nan_to_num(table[0, 0])
    choices = {
        "ordered": [None, "rows", "columns"],
        "loss": [None, None, "robust"],
        "method": [None, None, "ppca", "bayes"],
        "whole_numbers": [False, True],
    }
    options = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    return table * rng.choice([1, 1, 1e-150, 1e150]), options


@pytest.mark.parametrize("seed", [*range(60), 875])
def test_layers_are_sound(seed):
    table, options = odd_case(seed)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", bigrank.BigrankWarning)
        filled, std = bigrank.complete(table, return_std=True, max_iter=30, **options)
        (draw,) = bigrank.complete(table, draws=1, max_iter=30, **options)
    seen = ~np.isnan(table)
    fillable = np.broadcast_to(
        seen.any(int(options["ordered"] == "columns"), keepdims=True), seen.shape
    )
    for layer in (filled, draw, std):
        np.testing.assert_array_equal(np.isfinite(layer), fillable)
        np.testing.assert_array_equal(layer[seen], 0 if layer is std else table[seen])
    assert (std[fillable] >= 0).all()
