import os
import pickle
import time

import joblib
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from toys import N, Y, allows_coverage_warnings, exact_estimate, location_scale, mean_and_sd, normal_model

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect._runtime.pool import can_fork
from pymc_indirect.errors import IdentificationWarning, IndirectWarning
from pymc_indirect.likelihoods import IndirectInference


@pytest.mark.parametrize("replications", [1, 10])
def test_closed_form_estimate_and_errors(replications):
    covariance = np.array([[4.0, 0.5], [0.5, 2.0]])
    model, block = normal_model(replications=replications, covariance=covariance, weights="identity", scale=7.0)
    result, shocks = pmi.fit(model=model), block.get("shocks")
    inverse = np.linalg.inv([[1, shocks.mean()], [0, shocks.std(axis=1).mean()]])
    np.testing.assert_allclose(result.params, exact_estimate(block), rtol=1e-8)
    np.testing.assert_allclose(result.cov, (1 + 1 / replications) * inverse @ covariance @ inverse.T / N, rtol=1e-6)
    np.testing.assert_allclose(result.conf_int(0.9)["upper"], result.params + stats.norm.ppf(0.95) * result.std_errors)
    assert result.j_test.df == 0
    assert np.isnan(result.j_test.pvalue)


def ma1(shocks, theta):
    return shocks[..., 1:] + theta * shocks[..., :-1]


def ma1_model(observed, **options):
    with pm.Model() as model:
        simulator = pmi.Simulator(ma1, shocks=len(observed) + 1, vectorized=True)
        block = IndirectInference(
            "y",
            simulator,
            pm.Uniform("theta", -1, 1),
            auxiliary=aux.AR(3, intercept=False, variance=False),
            observed=observed,
            random_seed=0,
            **options,
        )
    return model, block


def test_overidentified_fit_agrees_with_a_plain_computation():
    y = ma1(np.random.default_rng(0).standard_normal(501), 0.5)
    model, block = ma1_model(y)
    statistics = lambda data: sm.tsa.AutoReg(data, 3, trend="n").fit().params  # noqa: E731

    def criterion(theta):
        g = statistics(y) - np.mean([statistics(ma1(e, theta)) for e in block.get("shocks")], axis=0)
        return 500 * g @ block.get("weights") @ g

    plain, result = optimize.minimize_scalar(criterion, bracket=(0.3, 0.6)), pmi.fit(model=model)
    assert result.params["theta"] == pytest.approx(plain.x, abs=1e-6)
    assert (result.j_test.stat, result.j_test.df) == (pytest.approx(plain.fun), 2)
    assert result.j_test.pvalue == pytest.approx(stats.chi2.sf(plain.fun, 2))


@pytest.mark.parametrize("weights", ["optimal", [1.0, 30.0, 0.2]])
@allows_coverage_warnings  # over many data sets, a few are warned of
def test_coverage_and_size_of_the_j_test(weights):
    rng, repeats = np.random.default_rng(1), 250
    model, block = ma1_model(ma1(rng.standard_normal(401), 0.4), replications=4, weights=weights, covariance_draws=200)
    errors, pvalues = [], []
    for seed in range(repeats):
        block.update(observed=ma1(rng.standard_normal(401), 0.4), random_seed=seed)
        result = pmi.fit(model=model, starts=1)
        errors.append((result.params["theta"] - 0.4) / result.std_errors["theta"])
        pvalues.append(result.j_test.pvalue)
    assert 0.915 <= np.mean(np.abs(errors) < 1.96) <= 0.98
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_diffuse_priors_and_any_units(unit):
    y = unit * np.exp(0.5 + 0.3 * (Y - 1) / 2)
    with pm.Model():
        params = pm.Normal("mu", 0, 100), pm.HalfNormal("sigma", 30)
        simulator = pmi.Simulator(lambda e, mu, sigma: unit * np.exp(mu + sigma * e), shocks=N)
        IndirectInference("y", simulator, *params, auxiliary=aux.Moments(), observed=y, random_seed=1)
        result = pmi.fit()
    np.testing.assert_allclose(result.params, [0.5, 0.3], atol=0.03)
    assert result.std_errors["mu"] == pytest.approx(0.3 * np.sqrt(1.1 / N), rel=0.1)


def test_the_global_optimum_is_found_among_local_ones():
    simulator = pmi.Simulator(
        lambda e, mu, sigma: np.column_stack([3 * np.sin(mu) + e[:, 0], mu / 20 + sigma * e[:, 1]]), shocks=(N, 2)
    )
    observed = simulator.simulate(13.0, 0.1, random_seed=0)
    model, _ = normal_model(simulator, observed=observed, auxiliary=aux.Moments())
    assert pmi.fit(model=model).params["mu"] == pytest.approx(13.0, abs=0.1)


def test_a_jagged_criterion_gets_the_probit_estimate_and_errors():
    rng, n = np.random.default_rng(4), 1500
    x = sm.add_constant(rng.standard_normal(n))
    y = x @ [0.3, 0.8] + rng.standard_normal(n) > 0
    with pm.Model():
        simulator = pmi.Simulator(lambda e, beta: x @ beta + e > 0, shocks=n)
        IndirectInference(
            "y", simulator, pm.Normal("beta", 0, 5, shape=2), auxiliary=lambda y: y @ x / n, observed=y, random_seed=1
        )
        result = pmi.fit()
    probit = sm.Probit(y, x).fit(disp=False)
    assert "jagged" in result.summary()
    np.testing.assert_allclose(result.params, probit.params, atol=0.03)
    np.testing.assert_allclose(result.std_errors, np.sqrt(1.1) * probit.bse, rtol=0.12)


def test_bounds_hold_and_are_reported():
    with pm.Model():
        params = pm.Uniform("mu", 1.2, 5), pm.HalfNormal("sigma", 10)
        IndirectInference(
            "y", pmi.Simulator(location_scale, shocks=N), *params, auxiliary=mean_and_sd, observed=Y, random_seed=1
        )
        with pytest.warns(IndirectWarning, match='"mu" is at a bound'):
            result = pmi.fit()
    assert 1.2 < result.params["mu"] < 1.2 + 1e-6


def test_a_second_optimum_is_reported():
    model, _ = normal_model(pmi.Simulator(lambda e, mu, sigma: mu**2 + sigma * e, shocks=N))
    with pytest.warns(IdentificationWarning, match="Another optimum"):
        pmi.fit(model=model)


def test_priors_as_penalties_give_the_posterior_mode():
    with pm.Model():
        simulator = pmi.Simulator(lambda e, mu: mu + 2 * e, shocks=N)
        block = IndirectInference("y", simulator, pm.Normal("mu", 0, 0.3), auxiliary=np.mean, observed=Y, random_seed=1)
        plain, penalized = pmi.fit(), pmi.fit(priors=True)
    precision = N * block.get("weights")[0, 0]
    share = precision / (precision + 0.3**-2)
    assert penalized.params["mu"] == pytest.approx(share * plain.params["mu"], rel=1e-7)
    assert penalized.std_errors["mu"] == pytest.approx(share * plain.std_errors["mu"], rel=1e-6)


def test_a_simplex_is_reported_in_its_own_terms():
    observed = np.array([0.2, 0.3, 0.5]) + np.random.default_rng(0).standard_normal((N, 3)) / 10
    with pm.Model(coords={"good": ["tea", "milk", "rum"]}):
        shares = pm.Dirichlet("share", np.ones(3), dims="good")
        simulator = pmi.Simulator(lambda e, s: s + e / 10, shocks=(N, 3))
        IndirectInference("y", simulator, shares, auxiliary=aux.Moments(1), observed=observed, random_seed=1)
        result = pmi.fit()
    assert list(result.params.index) == ["share[tea]", "share[milk]", "share[rum]"]
    assert result.params.sum() == pytest.approx(1)
    np.testing.assert_allclose(result.std_errors, 0.1 * np.sqrt(1.1 / N * 2 / 3), rtol=0.06)


def test_summary_as_text_and_html():
    with pm.Model():
        params = pm.Normal("a<b", 0, 10), pm.HalfNormal("sigma", 10)
        IndirectInference("<y>", pmi.Simulator(location_scale, shocks=N), *params, auxiliary=aux.Moments(3), observed=Y)
        result = pickle.loads(pickle.dumps(pmi.fit()))
    text, page = " ".join(str(result.summary()).split()), result.summary()._repr_html_()
    for part in ["a<b", f"{result.params['sigma']:.4f}", "1 + 1/S", "sandwich", "on 1 df"]:
        assert part in text
    assert "a&lt;b" in page
    assert "<y>" not in page


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs two cores")
def test_a_slow_search_is_shared_among_workers_without_changing_the_result(tmp_path):
    def simulate(shocks, mu, sigma):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.012 * slow)
        return mu + sigma * shocks

    results = []
    for slow in (False, True):
        model, _ = normal_model(pmi.Simulator(simulate, shocks=N, vectorized=True))
        results.append(pmi.fit(model=model).params)
        assert (len(list(tmp_path.iterdir())) > 1) == (slow and can_fork())
    assert results[0].equals(results[1])
