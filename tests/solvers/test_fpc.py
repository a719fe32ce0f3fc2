"""`fpc` and `bregman` against their paper and the semidefinite program."""

from dataclasses import replace

import numpy as np
import pytest
from problems import low_rank, relative_error, store_of

import bigrank
from bigrank.engine import Engine
from bigrank.linalg import Factored
from bigrank.sampling.operator import Sampling
from bigrank.sampling.view import View
from bigrank.solver.base import Settings
from bigrank.spectral.fpc import Fpc

pytestmark = pytest.mark.filterwarnings("ignore:the answer is not unique")
# Too few entries, so that the optimum is not the matrix that they came from.
TRUTH, SPARSE = low_rank(10, 8, 3, 45, seed=1)


def fit(observed, method="fpc", **options):
    return bigrank.fit(observed, method=method, **{"exact": True, **options})


@pytest.mark.parametrize("variant", ["xtol", "gtol", "debias"])
def test_each_variant_reaches_the_papers_error(variant):
    truth, observed = low_rank(40, 40, 3, 800)
    model = fit(observed, variant=variant)
    assert (model.status, model.rank) == ("converged", 3)
    assert relative_error(model, truth) < 1e-8


@pytest.mark.parametrize(("rank", "dtype"), [(1, float), (2, float), (3, float), (2, complex)])
def test_bregman_reaches_rounding(rank, dtype):
    truth, observed = low_rank(40, 40, rank, 800, dtype=dtype)
    model = fit(observed, "bregman")
    assert (model.status, model.rank) == ("converged", rank)
    assert relative_error(model, truth) < 1e-14


@pytest.mark.parametrize("options", [{}, {"method": "bregman"}, {"method": "bregman", "reg": 0.5}])
def test_the_least_nuclear_norm(options):
    optimum, model = fit(SPARSE, "sdp"), fit(SPARSE, **options)
    assert relative_error(optimum, TRUTH) > 0.1
    assert model.status == "converged"
    assert model.s.sum() == pytest.approx(optimum.s.sum(), rel=1e-5)
    assert relative_error(model, optimum.to_dense()) < 1e-3


@pytest.mark.parametrize("method", ["als", "fpc", "fpca"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_optimum_at_a_penalty(method, dtype):
    observed = 7 * low_rank(10, 8, 4, 45, dtype=dtype)[1]
    optimum, model = (fit(observed, name, reg=2) for name in ("sdp", method))
    assert model.status == "converged"
    assert relative_error(model, optimum.to_dense()) < 1e-4


@pytest.mark.parametrize(
    ("variant", "rank", "ends"), [("xtol", 1, 1), ("gtol", 1, 0), ("gtol", 2, 1)]
)
def test_only_gtol_sees_a_missing_component(variant, rank, ends):
    """With every entry observed, the optimum is the shrunk SVD."""
    full = low_rank(8, 6, 2, 48)[1]
    U, s, Vh = np.linalg.svd(full, full_matrices=False)
    settings = Settings(method="fpc", exact=True, reg=0.1, options={"variant": variant})
    with Engine(None) as engine:
        solver = Fpc(Sampling(engine, View(store_of(full), full.dtype, 0.0, 1.0)), settings)
        state = solver.at(Factored(U, s - 0.1, Vh.T).truncate(rank), 0.1, 0.1, 6)
        assert solver._finished(replace(state, basis=Vh.T)) == ends


def test_debiasing_fits_the_singular_values():
    _, observed = low_rank(20, 15, 2, 200, noise=0.2)
    plain, debiased = (fit(observed, reg=3, variant=name) for name in ("xtol", "debias"))
    seen = ~np.isnan(observed)
    atoms = (plain.U[:, None] * plain.V)[seen]
    expected = np.linalg.lstsq(atoms, observed[seen])[0]
    assert (expected > plain.s + 1).all()
    np.testing.assert_allclose(debiased.s, np.sort(expected)[::-1], rtol=1e-6)


def test_bregman_refuses_noise():
    with pytest.raises(bigrank.InputError, match="give --exact, or use fpc"):
        fit(SPARSE, "bregman", exact=False)
