"""Run by ``test_jax.py``: every Op's value and gradient under JAX are PyTensor's, and a JAX sampler is right."""

import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import pymc_indirect as pmi
from pymc_indirect import likelihoods
from pymc_indirect.errors import StaleBlockError

Y = np.random.default_rng(0).normal(1, 2, 200)


def location_scale(shocks, mu, sigma):
    return mu + sigma * shocks


def moments(y, mu, sigma):
    return [y - mu, (y - mu) ** 2 - sigma**2, (y - mu) ** 3]


def indirect(mu, sigma, observed=Y):
    simulator = pmi.Simulator(location_scale, shocks=len(Y))
    return likelihoods.IndirectInference(
        "y", simulator, mu, sigma, auxiliary=pmi.auxiliary.Moments(), observed=observed, random_seed=1
    )


def state_space(mu, sigma):
    model = pmi.dsge.Model("x = rho * x(-1) + sigma * e", variables=["x"], shocks=["e"])
    solution = model.solve(rho=pm.math.tanh(mu) / 2, sigma=sigma)
    likelihoods.StateSpace("y", solution, observed=pd.DataFrame({"x": Y - Y.mean()}))


BLOCKS = [
    indirect,
    lambda mu, sigma: likelihoods.GMM("y", moments, mu, sigma, observed=Y),
    lambda mu, sigma: likelihoods.GMM("y", moments(Y, mu, sigma), weights="cue"),
    lambda mu, sigma: likelihoods.ETEL("y", moments(Y, mu, sigma)),
    lambda mu, sigma: likelihoods.ExponentialTilting(
        "y", lambda z, mu: z - mu, mu, base=pm.Normal.dist(1, sigma), observed=Y
    ),
    state_space,
]


def model_with(block):
    with pm.Model() as model:
        block(pm.Normal("mu", 1, 5), pm.HalfNormal("sigma", 2))
    return model


def check_values_and_gradients(model):
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    point = [np.array(0.9), np.array(0.7)]
    graphs = [model.logp(), model.dlogp()]
    value, gradient = pytensor.function(model.value_vars, graphs, mode="FAST_COMPILE")(*point)
    by_jax = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(point)
    np.testing.assert_allclose(np.hstack([by_jax[0], *by_jax[1]]), [value, *gradient], rtol=1e-6)
    by_pytensor = pytensor.function(model.value_vars, graphs, mode="JAX")(*point)
    np.testing.assert_allclose(np.hstack(by_pytensor), [value, *gradient], rtol=1e-6)


def check_sampler(model):
    options = {"tune": 200, "chains": 2, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
    posterior = pm.sample(300, nuts_sampler="numpyro", model=model, **options).posterior
    result = pmi.fit(model=model)
    assert float(posterior["mu"].mean()) == pytest.approx(result.params["mu"], abs=0.03)
    assert float(posterior["mu"].std()) == pytest.approx(result.std_errors["mu"], rel=0.15)


def check_stale_data():
    from pymc.sampling.jax import get_jaxified_logp

    model = model_with(lambda mu, sigma: indirect(mu, sigma, pm.Data("data", Y)))
    pm.set_data({"data": Y + 1}, model=model)
    with pytest.raises(StaleBlockError):
        get_jaxified_logp(model)


if __name__ == "__main__":
    models = [model_with(block) for block in BLOCKS]
    assert "jaxlib" not in sys.modules
    for model in models:
        check_values_and_gradients(model)
    check_sampler(models[0])
    check_stale_data()
