"""A fit ends at the constrained optimum, names what binds, and says how its errors and tests treat that."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_indirect as pmi
from pymc_indirect.errors import ConvergenceWarning, CoverageWarning
from pymc_indirect.likelihoods import MinimumDistance, SimulatedMoments

OBSERVED = {"observed": [0.25, 0.85, 0.55], "covariance": [4e-4] * 3}


def moments(a, b):
    return np.array([a, b, (a + b) / 2])


def shares():
    return pm.Uniform("a", 0, 1), pm.Uniform("b", 0, 1)


@pytest.mark.parametrize("budget", ["tensor", None, 60])
def test_a_potential_that_binds(budget):
    with pm.Model():
        a, b = shares()
        pm.Potential("stationary", pm.math.switch(a + b < 1, 0, -np.inf))
        pm.Potential("loose", pm.math.switch(a < 0.9, 0, -np.inf))
        if budget == "tensor":
            MinimumDistance("m", [a, b, (a + b) / 2], nobs=100, **OBSERVED)
        else:
            SimulatedMoments("m", moments, a, b, budget=budget, **OBSERVED)
        with pytest.warns(CoverageWarning, match='held by the potential "stationary", which restricts "a" and "b"'):
            result = pmi.fit()
    assert result.converged
    np.testing.assert_allclose(result.params, [0.2, 0.8], atol=2e-4)
    assert result.params.sum() < 1
    assert (result.j_test.stat, result.j_test.df) == (pytest.approx(18.75, abs=0.02), 2)
    assert "do not allow for it" in " ".join(result.to_table().to_text().split())


@pytest.mark.parametrize("budget", [None, 20, 60, 120, 300])
def test_the_estimate_is_a_point_at_which_the_model_has_a_solution(budget):
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SimulatedMoments("m", lambda a, b: moments(a, b) if a + b < 1 else None, *shares(), budget=budget, **OBSERVED)
        result = pmi.fit()
    assert result.params.sum() < 1
    assert result.criterion == pytest.approx(np.sum((moments(*result.params) - OBSERVED["observed"]) ** 2) / 4e-4)
    assert result.converged or budget <= 60
    if result.converged:
        np.testing.assert_allclose(result.params, [0.2, 0.8], atol=2e-4)
        assert any("in which the model has a solution" in str(one.message) for one in caught)
    else:
        assert any(one.category is ConvergenceWarning and "update(budget=" in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")
def test_draws_under_a_budget_stay_where_the_model_has_a_solution():
    with pm.Model():
        SimulatedMoments("m", lambda a, b: moments(a, b) if a + b < 1 else None, *shares(), budget=400, **OBSERVED)
        pmi.fit()
        draws = pmi.sample(chains=2, cores=1, random_seed=1, progressbar=False).posterior
    total = (draws["a"] + draws["b"]).values
    sd = 0.02 * np.sqrt(4 / 3)  # of the sum, whose density is a normal one that is cut off at one
    assert np.mean(total >= 1) < 0.02
    assert total.mean() == pytest.approx(stats.truncnorm(-np.inf, -0.1 / sd, 1.1, sd).mean(), abs=5e-4)
    assert float((draws["a"] - draws["b"]).std()) == pytest.approx(0.02 * np.sqrt(2), rel=0.1)


def test_a_likelihood_at_a_wall_has_errors_along_it():
    with pm.Model():
        a, b, c = pm.Normal("a"), pm.Normal("b"), pm.Normal("c")
        pm.Potential("fit", -((a - 0.25) ** 2 + (b - 0.85) ** 2 + (c - 2) ** 2) / (2 * 0.02**2))
        pm.Potential("stationary", pm.math.switch(a + b < 1, 0, -np.inf))
        with pytest.warns(CoverageWarning, match='"stationary".*take that as an equality'):
            result = pmi.fit()
    assert result.converged
    np.testing.assert_allclose(result.params, [0.2, 0.8, 2], atol=2e-4)
    np.testing.assert_allclose(result.std_errors, [0.02 / np.sqrt(2)] * 2 + [0.02], rtol=1e-3)


def test_a_parameter_at_its_bound_absorbs_none_of_a_statistics_noise():
    with pm.Model(), pytest.warns(CoverageWarning, match="at a bound"):
        share = pm.Uniform("share", 0, 1)
        observed = {"near": 1.03, "far": 6.0}
        MinimumDistance("m", {"near": share, "far": share}, observed=observed, covariance=[0.01**2, 1.0], nobs=100)
        report = pmi.diagnose(pmi.fit())
    np.testing.assert_allclose(report.statistics["z"], [3, 5], rtol=1e-4)
    assert report.fit.j_test.pvalue == pytest.approx(stats.chi2.sf(34, 2), rel=1e-3)


@pytest.mark.filterwarnings("ignore::pymc_indirect.errors.CoverageWarning")
def test_the_j_test_keeps_its_size_when_the_truth_is_at_a_bound():
    rng = np.random.default_rng(0)
    with pm.Model():
        mean = pm.Uniform("mean", 0, 10)
        block = MinimumDistance("m", [mean, mean], observed=[1.0, 1.0], covariance=[0.01, 0.01], nobs=100)
        pvalues = [block.update(observed=rng.normal(0, 0.1, 2)) and pmi.fit(starts=1).j_test.pvalue for _ in range(200)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.05
