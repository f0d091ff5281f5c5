"""Which sampler the default takes, and that its draws are right where the density is not normal."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_indirect as pmi
from pymc_indirect._sampling import pymc_samplers
from pymc_indirect._sampling.emulator import chain
from pymc_indirect.likelihoods import GMM, MinimumDistance

QUIET = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


class ReachedNuts(Exception):
    """Holds the modes at which NUTS would have started, after half a minute of compiling."""


@pytest.fixture(autouse=True)
def stop_before_nuts(monkeypatch):
    def stop(problem, modes, options):
        raise ReachedNuts(modes)

    monkeypatch.setattr(pymc_samplers, "nuts", stop)


def ridge(width):
    a, b = pm.Normal("a", 0, 1), pm.Normal("b", 0, 5)
    MinimumDistance("m", [b - a**2], observed=[0.0], covariance=[width**2], nobs=100)


@pytest.mark.parametrize(("rows", "method"), [(200, "tempering"), (20_000, "emulator")])
def test_a_small_smooth_model_compiles_nothing(rows, method):
    y = np.random.default_rng(0).exponential(2.0, rows)
    with pm.Model():
        GMM("g", [y * pm.math.exp(-pm.Normal("log_mean", 0, 3)) - 1], covariance="iid")
        posterior = pmi.sample(500, **QUIET).posterior
    error = y.std() / y.mean() / np.sqrt(rows)
    assert posterior.attrs["sampling_method"] == method
    assert float(posterior["log_mean"].mean()) == pytest.approx(np.log(y.mean()), abs=0.25 * error)
    assert float(posterior["log_mean"].std()) == pytest.approx(error, rel=0.1)


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.IdentificationWarning")
@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")
def test_draws_reach_the_ends_of_a_curved_ridge():
    with pm.Model():
        ridge(0.1)
        posterior = pmi.sample(**QUIET | {"random_seed": 3}).posterior
    grid = np.linspace(0, 6, 6001)
    mass = np.cumsum(stats.norm.pdf(grid) * stats.norm.pdf(grid**2, 0, np.hypot(5, 0.1)))
    assert posterior.attrs["sampling_method"] == "tempering"
    assert np.quantile(np.abs(posterior["a"]), 0.95) == pytest.approx(np.interp(0.95, mass / mass[-1], grid), abs=0.1)


def test_a_ridge_that_no_mixture_follows_goes_to_nuts(monkeypatch):
    monkeypatch.setattr(chain, "_MOST_CURVED_ROUNDS", 1)
    with pm.Model(), pytest.raises(ReachedNuts):
        ridge(0.01)
        pmi.sample(**QUIET)


def test_a_funnel_goes_to_nuts_which_does_not_start_in_its_neck():
    with pm.Model(), pytest.raises(ReachedNuts) as reached:
        effects = pm.Normal("effects", np.zeros(3), pm.HalfNormal("scale", 2))
        MinimumDistance("m", effects, observed=[0.3, -0.3, 1.3], covariance=np.full(3, 4.0), nobs=100)
        pmi.sample(**QUIET)
    assert reached.value.args == ([],)
