"""Small models with closed forms."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_indirect as pmi
from pymc_indirect._fitting.density import Density
from pymc_indirect._graph.space import Space
from pymc_indirect.likelihoods import GMM, IndirectInference

TESTS = Path(__file__).parent
REFERENCE = TESTS / "reference"

allows_coverage_warnings = pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")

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


def iv_data(seed=0, n=500, strength=1.0):
    """y = 1 + 2 x + u, with x endogenous, three instruments besides the constant, and heteroskedastic errors."""
    rng = np.random.default_rng(seed)
    z, u = rng.standard_normal((n, 3)), rng.standard_normal(n)
    x = strength * z @ [1.0, 0.5, 0.3] + 0.8 * u + 0.6 * rng.standard_normal(n)
    return {"y": 1 + 2 * x + u * np.sqrt(0.5 + 0.5 * z[:, 0] ** 2), "x": x, "z": np.column_stack([np.ones(n), z])}


def iv_moments(data, a, b):
    return data["z"] * (data["y"] - a - b * data["x"])[:, None]


def iv_model(data=None, *, symbolic=False, **options):
    data = iv_data() if data is None else data
    options.setdefault("covariance", "iid")
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 30), pm.Normal("b", 0, 30)
        if symbolic:
            block = GMM("iv", iv_moments(data, a, b), **options)
        else:
            block = GMM("iv", iv_moments, a, b, observed=data, **options)
    return model, block


def check_gradient(model, rtol=1e-6, point=None):
    """The gradient of the model's terms against central differences, away from the priors' centre."""
    space = Space.of(model)
    density = Density(space, model.observed_RVs, model.potentials)
    x = space.initial_point + 0.01 * space.box.scale if point is None else np.array(point, dtype=float)
    (value, gradient), steps = density(x), np.diag(1e-4 * space.box.scale)
    assert density.differentiable and np.isfinite(value) and gradient.all()
    numeric = (density.values(x + steps) - density.values(x - steps)) / (2 * np.diag(steps))
    np.testing.assert_allclose(gradient, numeric, rtol=rtol, atol=rtol * np.abs(numeric).max() / 100)
