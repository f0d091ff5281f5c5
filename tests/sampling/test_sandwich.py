import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from toys import allows_coverage_warnings, iv_data, iv_model, iv_moments

import pymc_indirect as pmi
from pymc_indirect._compat import from_groups, to_groups
from pymc_indirect.errors import IdentificationWarning, StaleBlockError
from pymc_indirect.likelihoods import GMM, MinimumDistance

QUICK = {"method": "tempering", "random_seed": 1, "progressbar": False}


def flat(group, names=("a", "b")):
    return np.column_stack([group[name].values.ravel() for name in names])


@pytest.mark.parametrize(("weights", "scale"), [("identity", 1), ("optimal", 1000), ("diagonal", 0.1), ("cue", 20)])
def test_corrected_draws_have_the_estimators_variance(weights, scale, caplog):
    model, _ = iv_model(symbolic=True, weights=weights, scale=scale)
    result, idata = pmi.fit(model=model), pmi.sample(500, model=model, **QUICK)
    assert "Applying the sandwich correction" in caplog.text
    draws = flat(idata.posterior)
    np.testing.assert_allclose(draws.std(axis=0), result.std_errors, rtol=0.07)
    np.testing.assert_allclose(draws.mean(axis=0), result.params, atol=0.4 * result.std_errors.min())
    again = pmi.sandwich(idata, model=model)
    np.testing.assert_array_equal(flat(again.posterior), draws)
    np.testing.assert_array_equal(flat(again.quasi_posterior), flat(idata.quasi_posterior))


def test_efficient_weights_need_no_correction():
    model, _ = iv_model(symbolic=True)
    idata = pmi.sample(200, model=model, **QUICK)
    assert "quasi_posterior" not in to_groups(idata)
    np.testing.assert_array_equal(flat(pmi.sandwich(idata, model=model).posterior), flat(idata.posterior))


def test_draws_from_nuts_are_corrected_and_deterministics_follow():
    with pm.Model():
        a, b = pm.Normal("a", 0, 30), pm.HalfNormal("b", 30)
        pm.Deterministic("ratio", a / b)
        GMM("iv", iv_moments(iv_data(), a, b), weights="identity", scale=50)
        raw = pm.sample(
            500, tune=300, chains=2, cores=1, random_seed=1, progressbar=False, compute_convergence_checks=False
        )
        before = flat(raw.posterior)
        result, idata = pmi.fit(), pmi.sandwich(raw)
    np.testing.assert_allclose(flat(idata.posterior).std(axis=0), result.std_errors, rtol=0.1)
    np.testing.assert_allclose(idata.posterior["ratio"], idata.posterior["a"] / idata.posterior["b"])
    np.testing.assert_array_equal(flat(raw.posterior), before)


@pytest.mark.parametrize("scale", [1, 1000])
def test_an_unidentified_parameter_keeps_its_prior(scale):
    with pm.Model():
        a, left, right = pm.Normal("a", 0, 30), pm.Normal("left", 1, 2), pm.Normal("right", 1, 2)
        pm.Uniform("idle", 0, 1)
        weak = pm.Uniform("weak", 0, 1)
        with pytest.warns(IdentificationWarning, match='"weak" has no effect'):
            GMM("iv", iv_moments(iv_data(), a + 0 * weak, left + right), weights="identity", scale=scale)
        with pytest.warns(IdentificationWarning, match='do not identify "left", "right" and "weak"'):
            draws = pmi.sample(**QUICK).posterior
    errors = pmi.fit(model=iv_model(weights="identity", covariance="hac")[0]).std_errors
    for name in ("idle", "weak"):
        assert float(draws[name].std()) == pytest.approx(12**-0.5, rel=0.06)
        assert 0 < draws[name].min() < draws[name].max() < 1
    assert float((draws["left"] - draws["right"]).std()) == pytest.approx(8**0.5, rel=0.08)
    assert float((draws["left"] + draws["right"]).std()) == pytest.approx(errors["b"], rel=0.08)


def test_several_blocks_beside_a_likelihood():
    """Three independent readings of one mean, under weights that are wrong for two of them."""
    y = np.random.default_rng(0).standard_normal(100)
    with pm.Model():
        mu = pm.Flat("mu")
        MinimumDistance("first", mu, observed=0.1, covariance=0.04, nobs=50, weights="identity", scale=4)
        MinimumDistance("second", mu, observed=-0.1, covariance=0.01, nobs=10, scale=3)
        pm.Normal("y", mu, 1, observed=y)
        result, draws = pmi.fit(), pmi.sample(**QUICK).posterior["mu"]
    shares = np.array([200, 300, 100]) / 600
    error = np.sqrt(shares**2 @ [0.04, 0.01, 0.01])
    assert (result.params["mu"], result.std_errors["mu"]) == pytest.approx((shares @ [0.1, -0.1, y.mean()], error))
    assert float(draws.std()) == pytest.approx(error, rel=0.05)


@allows_coverage_warnings  # the mode is near a bound
def test_corrected_draws_stay_in_the_support():
    with pm.Model():
        MinimumDistance("md", pm.Uniform("p", 0, 1), observed=0.97, covariance=0.01, nobs=1, scale=100)
        draws = pmi.sample(300, **QUICK).posterior["p"]
    assert 0 < draws.min() < 0.8 < draws.max() < 1


def test_draws_of_another_target_are_refused():
    model, block = iv_model(symbolic=True, scale=5)
    idata = from_groups(to_groups(pmi.sample(100, model=model, **QUICK)))
    block.update(scale=6)
    with pytest.raises(StaleBlockError, match="scale changed"):
        pmi.sandwich(idata, model=model)


def test_scale_scan():
    model, block = iv_model(symbolic=True, weights="identity", scale=2)
    scan = pmi.scale_scan([1e-6, 1, 30, 1000], random_seed=1, progressbar=False, model=model)
    assert block.scale == 2
    assert scan.stable == (1, 1000)  # at the smallest scale the prior takes over
    variance = pmi.fit(model=model).std_errors ** 2
    np.testing.assert_allclose(scan.corrected.loc[1:] / variance, 1, atol=0.1)
    np.testing.assert_allclose(scan.equation_7.loc[1:] / variance, 1, atol=0.2)
    np.testing.assert_allclose(scan.raw.loc[1] / scan.raw.loc[1000], 1000, rtol=0.15)
    assert "from 1 to 1000" in repr(scan)
    assert "prior outweighs" in scan._repr_html_()
    assert [axes.get_title() for axes in scan.plot().axes] == ["a", "b"]
    plt.close("all")
