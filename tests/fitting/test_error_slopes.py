"""Standard errors that depend on the estimates, against closed forms and simulated coverage."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect._fitting.calibration.error_slopes import ErrorSlopes
from pymc_indirect.errors import CoverageWarning
from pymc_indirect.likelihoods import IndirectInference, MinimumDistance


def degrees_of_freedom(slope, *, own=False):
    return ErrorSlopes(by_axis=np.array([[slope]]), own=np.array([slope if own else 0.0])).df[0]


def calibrated(model):
    return pmi.fit(model=model, intervals="calibrated")


@pytest.mark.parametrize("slope", [0.1, 0.25, 0.4])
def test_t_quantiles_allow_for_a_lognormal_standard_error(slope):
    quantile = stats.t.ppf(0.975, degrees_of_freedom(slope))
    missed, _ = integrate.quad(lambda w: 2 * stats.norm.sf(quantile * np.exp(slope * w)) * stats.norm.pdf(w), -8, 8)
    assert missed == pytest.approx(0.05, abs=0.008)


@pytest.mark.parametrize(("slope", "tolerance"), [(0.1, 0.001), (0.25, 0.005), (0.4, 0.012), (0.8, 0.015)])
def test_t_quantiles_allow_for_a_lognormal_estimate(slope, tolerance):
    """The estimate is exp(slope Z), the truth one, and the standard error ``slope`` times the estimate."""
    margin = slope * stats.t.ppf(0.975, degrees_of_freedom(slope, own=True))
    too_low = stats.norm.cdf(-np.log1p(margin) / slope)
    too_high = stats.norm.sf(-np.log1p(-margin) / slope) if margin < 1 else 0.0
    assert too_low + too_high == pytest.approx(0.05, abs=tolerance)


def known_in_logs(error):
    """The standard error of b is ``error`` times b, so a move by one of them changes its log by ``error``."""
    with pm.Model() as model:
        b = pm.Uniform("b", 0.01, 50)
        MinimumDistance("m", [pm.math.log(b)], observed=[0.0], covariance=[error**2], nobs=100)
    return model


def test_the_change_in_the_jacobian():
    df = calibrated(known_in_logs(0.1)).calibration.loc["b", "df"]
    assert df == pytest.approx(degrees_of_freedom(0.1, own=True), rel=0.15)


def test_the_default_warns_of_a_curved_model():
    assert not pmi.fit(model=known_in_logs(0.4)).notes
    with pytest.warns(CoverageWarning, match="themselves uncertain"):
        pmi.fit(model=known_in_logs(0.9))


def test_an_error_that_changes_too_fast_for_t_quantiles_is_warned_of():
    with pm.Model() as model:
        MinimumDistance("m", [pm.math.exp(pm.Uniform("b", -1, 5))], observed=[1.0], covariance=[1.3**2], nobs=100)
    with pytest.warns(CoverageWarning, match="changes severalfold"):
        calibrated(model)


def test_a_change_in_sigma_that_only_undoes_the_jacobians_costs_nothing():
    y = np.random.default_rng(0).standard_normal(400)
    with pm.Model() as model:
        simulator = pmi.Simulator(lambda e, b: b + e, shocks=len(y), vectorized=True)
        statistic = aux.Function(lambda data: np.exp(6 * data.mean(axis=1)), vectorized=True)
        IndirectInference("y", simulator, pm.Uniform("b", -1, 1), auxiliary=statistic, observed=y, random_seed=1)
    assert calibrated(model).calibration.loc["b", "df"] > 1000


def autoregression(shocks, mean, rho):
    start = shocks[..., :1] / np.sqrt(1 - rho**2)
    return mean + lfilter([1], [1, -rho], np.concatenate([start, shocks[..., 1:]], axis=-1))


def persistent_mean(rho, size):
    observed = autoregression(np.random.default_rng(0).standard_normal(size), 0.0, rho)
    with pm.Model():
        params = pm.Uniform("mean", -30, 30), pm.Uniform("rho", -0.9, 0.999)
        simulator = pmi.Simulator(autoregression, shocks=size, vectorized=True)
        auxiliary = aux.Moments(1) + aux.Autocorrelations([1])
        return IndirectInference("y", simulator, *params, auxiliary=auxiliary, observed=observed, random_seed=1)


def test_the_error_of_a_mean_varies_as_one_over_one_less_the_persistence():
    result = calibrated(persistent_mean(0.9, 2000).model)
    slope = result.calibration.loc["rho", "asymptotic error"] / (1 - result.params["rho"])
    assert result.calibration.loc["mean", "df"] == pytest.approx(degrees_of_freedom(slope), rel=0.25)


def test_the_mean_of_a_persistent_simulated_series_is_warned_of_and_mended():
    block = persistent_mean(0.95, 150)
    records = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        block.reseed(rng)
        block.update(observed=autoregression(rng.standard_normal(150), 0.0, 0.95))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmi.errors.IndirectWarning)
            plain, mended = pmi.fit(model=block.model), calibrated(block.model)
        lower, upper = mended.conf_int().loc["mean"]
        records.append([any('"mean"' in note for note in plain.notes), lower < 0 < upper])
    warned, covered = np.mean(records, axis=0)
    assert warned > 0.7
    assert covered > 0.92
