"""One model under each of PyMC's own routines. Warnings are errors, so none may be stray."""

import numba
import numpy as np
import pymc as pm
import pytest
from toys import N, exact_estimate, location_scale, mean_and_sd, normal_model

import pymc_indirect as pmi

OPTIONS = {"chains": 2, "cores": 2, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def built():
    simulator = pmi.Simulator(lambda e, mu, sigma: mu + sigma * e, shocks=N, vectorized=True)
    return normal_model(simulator, auxiliary=lambda y: [y.mean(), y.std()], replications=2)


def check(idata, block):
    errors = np.sqrt(np.diag(block.covariance) / N)
    for name, estimate, error in zip(["mu", "sigma"], exact_estimate(block), errors, strict=True):
        assert float(idata.posterior[name].mean()) == pytest.approx(estimate, abs=0.25 * error)
        assert float(idata.posterior[name].std()) == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nuts_sampler": "nutpie"},
        {"nuts_sampler": "pymc", "mp_ctx": "fork"},
        {"nuts_sampler": "pymc", "mp_ctx": "spawn"},
    ],
    ids=["default", "nutpie", "fork", "spawn"],
)
def test_sample(built, options):
    model, block = built
    check(pm.sample(400, tune=300, model=model, **OPTIONS, **options), block)


def test_nutpie_on_native_code():
    model, block = normal_model(pmi.Simulator(numba.njit(location_scale), shocks=N), auxiliary=numba.njit(mean_and_sd))
    check(pm.sample(400, tune=300, nuts_sampler="nutpie", model=model, **OPTIONS), block)


def test_sample_smc(built):
    model, block = built
    check(pm.sample_smc(400, model=model, **OPTIONS), block)


def test_find_map(built):
    model, block = built
    found = pm.find_MAP(model=model, progressbar=False)
    found = found.posterior if hasattr(found, "posterior") else found
    np.testing.assert_allclose([np.squeeze(found["mu"]), np.squeeze(found["sigma"])], exact_estimate(block), atol=2e-3)
