"""``pmi.check_coverage``, and the simulations and intervals behind it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.signal import lfilter
from statsmodels.stats.proportion import proportion_confint

import pymc_indirect as pmi
from pymc_indirect.errors import CoverageWarning, InputError
from pymc_indirect.likelihoods import GMM, MinimumDistance, MomentInequalities, StateSpace

QUIET = {"random_seed": 1, "progressbar": False, "n_jobs": 1}


def persistent(rng, size=100):
    return lfilter([1], [1, -0.8], rng.standard_normal(size + 100))[100:]


def test_intervals_that_cover():
    with pm.Model():
        MinimumDistance("m", [pm.Normal("b")], observed=[0.3], covariance=[0.01], nobs=100)
        check = pmi.check_coverage(pmi.fit(), 300, **QUIET)
    row = check.table.loc["asymptotic", "b"]
    assert row["verdict"] == "covers" and row["warned"] == 0
    assert row["median width"] == pytest.approx(2 * 1.96 * 0.1, rel=1e-3)
    wilson = proportion_confint(round(300 * row["coverage"]), 300, method="wilson")
    np.testing.assert_allclose(row[["lower", "upper"]].astype(float), wilson)


def test_intervals_that_do_not():
    with pm.Model():
        GMM("g", lambda y, b: y - b, pm.Normal("b", 0, 10), observed=persistent(np.random.default_rng(0)))
        with pytest.warns(CoverageWarning):
            result = pmi.fit()
        with pytest.raises(InputError, match=r"check_coverage: .*Pass data="):
            pmi.check_coverage(result)
        check = pmi.check_coverage(result, 200, data=lambda rng: result.params["b"] + persistent(rng), **QUIET)
    assert check.table["verdict"]["asymptotic", "b"] == "too short"
    assert check.table["warned"]["asymptotic", "b"] > 0.9
    assert check.table["coverage"]["calibrated", "b"] > 0.9
    assert "cover less often than they claim" in str(check)


def test_draws_are_checked_by_sampling_again_and_bars_stay_below_100():
    with pm.Model():
        MinimumDistance("m", [pm.Normal("b")], observed=[0.3], covariance=[0.01], nobs=100)
        draws = pmi.sample(200, repeated=True, random_seed=1, progressbar=False)
        check = pmi.check_coverage(draws, 10, prob=0.999, **QUIET)
    assert check.study.table["truth"].item() == pytest.approx(float(draws.posterior["b"].mean()))
    (bar,) = check.plot().axes[0].collections[0].get_segments()
    np.testing.assert_allclose(bar[:, 0], [72.2, 100], atol=0.1)


ECONOMY = pmi.dsge.Model("x = 1 + rho*x(-1) + e", variables="x", shocks="e")


def test_a_filter_simulates_its_own_model_from_the_stationary_law():
    observed = pd.DataFrame({"x": [0.0, np.nan, 0.0]})
    run = ECONOMY.solve(rho=0.8).filter(observed, measurement_error={"x": 1.0})
    draws = np.array([run.simulate(seed)["x"] for seed in range(2000)])
    assert np.isnan(draws[:, 1]).all()
    np.testing.assert_allclose(draws[:, ::2].mean(axis=0), 5, atol=0.15)
    np.testing.assert_allclose(np.cov(draws[:, ::2].T), np.array([[1, 0.64], [0.64, 1]]) / 0.36 + np.eye(2), rtol=0.12)


def test_a_state_space_is_checked_on_its_own_simulations():
    with pm.Model():
        data = ECONOMY.solve(rho=0.5).simulate(200, random_seed=0)
        StateSpace("data", ECONOMY.solve(rho=pm.Uniform("rho", -0.9, 0.9)), observed=data)
        result = pmi.fit()
        check = pmi.check_coverage(result, 12, **QUIET)
    assert check.study.table["sd"].item() == pytest.approx(result.std_errors["rho"], rel=0.5)


def test_a_calibrated_identified_set():
    y = persistent(np.random.default_rng(1), 200)
    with pm.Model():
        theta = pm.Uniform("theta", -8, 8)
        MomentInequalities("y", [theta - (y - 1), y + 1 - theta])
        draws = pmi.sample(200, cores=1, random_seed=1, progressbar=False)
        with pytest.warns(CoverageWarning, match='persistent. Pass intervals="calibrated"'):
            plain = pmi.identified_set(draws).loc["theta"]
        mended = pmi.identified_set(draws, intervals="calibrated").loc["theta"]
    with pm.Model():
        GMM("g", [y - pm.Normal("b", 0, 10)])
        interval = pmi.fit(intervals="calibrated").conf_int().loc["b"]
    # Both ends move with the mean of y, so the region is its interval, widened by the set's own half width.
    np.testing.assert_allclose(mended[["lower", "upper"]], interval + np.array([-1, 1]), atol=0.06)
    assert mended["upper"] > plain["upper"]
