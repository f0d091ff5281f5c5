"""Under a budget: the calls stay within it, and results are close to exact ones or say that they may not be."""

import warnings

import joblib
import numpy as np
import pymc as pm
import pytest
from costly.models import BOUNDS, OBSERVED, QUIET, SD, Calls, draws_of, exact_moments, on_grid, response, ridge
from scipy import optimize

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.errors import BudgetError, ConvergenceWarning, IdentificationWarning, IndirectWarning, InputError
from pymc_indirect.likelihoods import GMM, IndirectInference, SimulatedMoments

COVARIANCE = np.full(4, SD**2)
LEAST = optimize.least_squares(lambda x: (OBSERVED - response(*x)) / SD, [1, 1])


def test_one_budget_serves_the_fit_the_draws_and_every_check():
    calls = Calls()
    block = ridge(calls, budget=300)
    with block.model:
        result = pmi.fit(intervals="calibrated")
        idata = pmi.sample(1500, **QUIET)
        spent = len(calls)
        np.testing.assert_array_equal(draws_of(pmi.sample(1500, **QUIET)), draws_of(idata))
        assert len(calls) == spent + 1  # which asks whether the function has changed
        report = pmi.diagnose(idata)
        report.plot_slices()
        report.plot_binding()
        pmi.sandwich(idata, intervals="calibrated")
        robust = pmi.robust_set({"speed": np.linspace(0.1, 3.9, 15)})
    assert len(calls) <= 300
    assert result.criterion == pytest.approx(2 * LEAST.cost, abs=1e-3)
    mean, sd = exact_moments()
    np.testing.assert_allclose(draws_of(idata).mean(axis=0) / sd, mean / sd, atol=0.15)
    np.testing.assert_allclose(draws_of(idata).std(axis=0), sd, rtol=0.15)
    assert idata.posterior.attrs["emulator_error"] < 0.1
    assert "emulator" in str(report.summary())
    assert "emulator" in repr(robust)
    criterion, points = on_grid()
    inside = points[criterion < robust.critical_value, 1]
    np.testing.assert_allclose(robust.intervals[0], [inside.min(), inside.max()], atol=0.06)


@pytest.mark.parametrize("budget", [9, 12, 20, 33])
def test_a_small_budget_is_kept_and_warned_of_and_can_be_raised(budget):
    calls = Calls()
    block = ridge(calls, budget=budget)
    with block.model:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pmi.fit()
            pmi.sample(200, **QUIET)
        messages = [str(one.message) for one in caught if one.category is ConvergenceWarning]
        assert any("update(budget=60)" in text or "update(budget=66)" in text for text in messages)
        assert any("pmi.sample" in text and "update(budget=300)" in text for text in messages)
        assert len(calls) <= budget

        block.update(budget=70)
        assert pmi.fit().criterion == pytest.approx(2 * LEAST.cost, abs=0.01)
        assert len(set(calls.points)) + 5 == len(calls) <= 70  # a repeat when it is built, and in each later call
        with pytest.raises(InputError, match="counts what has been evaluated"):
            block.update(budget=9)


def test_a_rough_emulator_is_warned_of():
    def wavy(size, speed):
        return response(size, speed) + 1.5 * SD * np.sin(60 * size + np.arange(4)) * np.cos(50 * speed)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = pmi.sample(300, model=ridge(wavy, budget=150).model, **QUIET)
    assert any("too small for accurate draws" in str(one.message) for one in caught)
    assert idata.posterior.attrs["emulator_log_density_error"] > 0.5


def test_pymc_and_other_methods_cannot_pass_the_budget():
    calls = Calls()
    block = ridge(calls, budget=60)
    logp = block.model.compile_logp(mode="FAST_COMPILE")
    with pytest.raises(BudgetError, match="used up"):
        for z in np.linspace(-1, 1, 60):
            logp({"size_interval__": z, "speed_interval__": 0.3})
    assert len(calls) <= 60
    with pytest.raises(InputError, match="cannot keep within a budget"):
        pmi.sample(method="nuts", model=block.model)
    with pytest.raises(InputError, match="built without a budget"):
        ridge().update(budget=100)


def test_draws_and_studies_use_the_emulator_when_nothing_is_left_and_an_estimate_does_not():
    calls = Calls()
    block = ridge(calls, budget=200)
    with block.model:
        pmi.sample(100, **QUIET)
        with pytest.warns(IndirectWarning) as caught:
            study = pmi.monte_carlo(
                dict(zip(BOUNDS, LEAST.x, strict=True)), 6, n_jobs=1, random_seed=1, progressbar=False
            )
        assert "rest on its emulator" in str(caught[0].message)
        assert study.results["estimate"].notna().sum() >= 8

        block.update(budget=len(calls) + 8, observed=(observed := OBSERVED + np.array([0.01, 0, -0.01, 0])))
        spent = len(calls)
        with pytest.warns(ConvergenceWarning, match="only the best point evaluated"):
            unchecked = pmi.fit()
        draws = draws_of(pmi.sample(1000, **QUIET))
        assert len(calls) == spent + 2  # each has asked whether the function has changed
        assert not unchecked.converged
        assert tuple(unchecked.params) in calls.points

        block.update(budget=block.budget + 25)
        result = pmi.fit()
    assert result.converged
    expected = optimize.least_squares(lambda x: (observed - response(*x)) / SD, [1, 1]).x
    np.testing.assert_allclose(result.params / result.std_errors, expected / result.std_errors, atol=0.05)
    mean, sd = exact_moments(observed)
    np.testing.assert_allclose(draws.mean(axis=0) / sd, mean / sd, atol=0.15)


@pytest.mark.parametrize("budget", [None, 300])
def test_both_modes_are_found(budget):
    with pm.Model():
        theta, sd = pm.Uniform("theta", -4, 4), pm.Uniform("sd", 0.05, 3)
        moments = lambda theta, sd: sd**2 * np.array([1 + theta**2, theta])  # noqa: E731
        SimulatedMoments("m", moments, theta, sd, observed=[1.25, 0.5], covariance=[0.002, 0.001], budget=budget)
        with pytest.warns(IdentificationWarning, match="Another optimum"):
            pmi.fit()
        share = float((pmi.sample(1500, **QUIET).posterior["theta"] > 1).mean())
    # Each mode's mass is inverse to the Jacobian's determinant there, 2 sd^3 |1 - theta^2|.
    assert share == pytest.approx(2 / 3, abs=0.04)


def test_a_jagged_criterion():
    rng = np.random.default_rng(0)
    x = np.vstack([np.ones(800), rng.standard_normal((2, 800))])
    shocks = rng.standard_normal((5, 800))
    terms = x * ([-0.3, 0.8, 0.4] @ x + rng.standard_normal(800) > 0)
    results, draws = {}, {}
    for budget in (None, 400):
        calls = Calls(lambda beta: x @ (beta @ x + shocks > 0).mean(axis=0) / 800)
        with pm.Model():
            options = {"observed": terms.mean(axis=1), "covariance": np.cov(terms) / 800, "budget": budget}
            SimulatedMoments("m", calls, pm.Uniform("beta", -3, 3, shape=3), **options)
            results[budget] = pmi.fit()
            assert len(calls) <= (budget or 150 * 4)
            draws[budget] = pmi.sample(1000, **QUIET).posterior["beta"].values.reshape(-1, 3)
        assert "jagged" in results[budget].summary()
    sd = draws[None].std(axis=0)
    np.testing.assert_allclose(draws[400].std(axis=0), sd, rtol=0.15)
    np.testing.assert_allclose(draws[400].mean(axis=0) / sd, draws[None].mean(axis=0) / sd, atol=0.15)
    assert results[400].criterion < 0.3
    np.testing.assert_allclose(results[400].std_errors, results[None].std_errors, rtol=0.15)


def test_transformed_parameters_a_hierarchy_and_a_second_block():
    y = np.random.default_rng(0).normal(1.1, 1, 200)
    results = {}
    for budget in (None, 400):
        calls = Calls()
        with pm.Model():
            log_size = pm.Normal("log_size", 0, 1)
            speed = pm.LogNormal("speed", pm.Normal("centre", 0, 0.3), 0.5)
            size = pm.math.exp(log_size)
            SimulatedMoments("m", calls, size, speed, observed=OBSERVED, covariance=COVARIANCE, budget=budget)
            GMM("g", [y - speed], covariance="iid")
            with pytest.warns(IdentificationWarning, match="centre"):
                results[budget] = pmi.fit(priors=True)
            draws = pmi.sample(1000, **QUIET).posterior
        assert float(draws["speed"].std()) == pytest.approx(results[None].std_errors["speed"], rel=0.15)
    assert len(calls) <= 400
    np.testing.assert_allclose(results[400].params, results[None].params, atol=2e-3)


def test_a_model_that_fails_in_part_of_the_prior():
    block = ridge(lambda size, speed: response(size, speed) if size * speed < 2 else None, budget=200)
    assert pmi.fit(model=block.model).criterion == pytest.approx(2 * LEAST.cost, abs=1e-3)
    assert block.failures == (block.evaluations["failure"] != "").sum() > 0


def test_a_parameter_without_effect_is_named():
    with pm.Model():
        params = [pm.Uniform(name, 0.1, 4) for name in ("size", "idle")]
        with pytest.warns(IdentificationWarning, match='"idle" has no effect'):
            SimulatedMoments(
                "m", lambda a, b: response(a, 1), *params, observed=OBSERVED, covariance=COVARIANCE, budget=80
            )
        with pytest.warns(IdentificationWarning, match='do not identify "idle"'):
            assert np.isinf(pmi.fit().std_errors["idle"])


def indirect(solve, fn=lambda e, solution: solution["mean"] + solution["sd"] * e, **options):
    y = np.random.default_rng(1).normal(1, 2, 300)
    simulator = pmi.Simulator(fn, shocks=300, solve=solve)
    with pm.Model():
        params = pm.Uniform("mean", -5, 5), pm.Uniform("sd", 0.1, 5)
        options = {"auxiliary": aux.Moments(2), "observed": y, "random_seed": 1, "covariance_draws": 200} | options
        return IndirectInference("y", simulator, *params, **options)


@pytest.mark.parametrize("budget", [None, 200])
def test_a_model_is_solved_once_for_each_parameter_value(budget):
    buffer = [{}]

    def solve(mean, sd):
        buffer[0].update(mean=mean, sd=sd)
        return buffer[0]

    calls = Calls(solve)
    with joblib.parallel_config(n_jobs=1):  # calls that a busy machine sends to workers would not be counted
        block = indirect(calls, budget=budget)
        result = pmi.fit(model=block.model, intervals="calibrated")
        pmi.diagnose(pmi.sample(200, model=block.model, **QUIET), model=block.model)
    assert len(calls) <= (budget or np.inf)
    assert budget is None or len(calls) == len(set(calls.points)) + 4  # a repeat in each public call

    plain = indirect(None, lambda e, mean, sd: mean + sd * e)
    expected = pmi.fit(model=plain.model, intervals="calibrated")
    np.testing.assert_allclose(result.params, expected.params, atol=2e-3 if budget else 1e-7)
    np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=0.05)


def test_solutions_serve_tables_single_data_sets_and_exogenous_data():
    simulator = pmi.Simulator(lambda e, level: level + 0 * e, shocks=3, solve=lambda a: 2 * a if a > 0 else None)
    np.testing.assert_array_equal(simulator.simulate(1.5), [3, 3, 3])
    assert np.isnan(simulator.simulate(-1.0))

    x = np.linspace(0, 1, 100)
    with pm.Model():
        a = pm.HalfNormal("a")
        noisy = pmi.Simulator(lambda e, level: level + 1e-9 * e, shocks=3, solve=lambda a: 2 * a)
        table = pmi.ReferenceTable.simulate(noisy, a, auxiliary=np.mean, draws=60, n_jobs=1, progressbar=False)
        np.testing.assert_allclose(table.statistics.iloc[:, 0], 2 * table.parameters["a"], atol=1e-8)

        sloped = pmi.Simulator(
            lambda e, slope, exogenous: slope * exogenous + e / 100, shocks=100, solve=lambda a: a**2
        )
        y = sloped.fn(np.random.default_rng(0).standard_normal(100), 0.25, x)
        IndirectInference("y", sloped, a, auxiliary=np.mean, observed=y, exogenous=x, random_seed=1)
        assert pmi.fit().params["a"] == pytest.approx(0.5, abs=0.01)
