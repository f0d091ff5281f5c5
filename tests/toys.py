"""Small models with closed forms."""

import numpy as np
import pymc as pm

import pymc_indirect as pmi
from pymc_indirect.likelihoods import IndirectInference

N = 300
Y = 1.0 + 2.0 * np.random.default_rng(0).standard_normal(N)


def location_scale(shocks, mu, sigma):
    return mu + sigma * shocks


def mean_and_sd(y):
    return np.array([y.mean(), y.std()])


def normal_model(simulator=None, *, observed=Y, auxiliary=mean_and_sd, **options):
    """The model and its block."""
    simulator = simulator or pmi.Simulator(location_scale, shocks=N)
    options.setdefault("random_seed", 1)
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 10)
        block = IndirectInference("y", simulator, mu, sigma, auxiliary=auxiliary, observed=observed, **options)
    return model, block


def exact_estimate(block, y=Y):
    shocks = block.get("shocks")
    sigma = y.std() / shocks.std(axis=1).mean()
    return np.array([y.mean() - sigma * shocks.mean(), sigma])


def potential(model, **values):
    """The blocks' log density, through PyTensor's own compiler."""
    return float(
        sum(model.potentials).eval({model[name]: value for name, value in values.items()}, mode="FAST_COMPILE")
    )
