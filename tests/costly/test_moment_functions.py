"""NumPy moments in GMM are searched with few calls, and take a budget, a checkpoint and a timeout."""

import time

import numpy as np
import pymc as pm
import pytest
from costly.models import QUIET

import pymc_indirect as pmi
from pymc_indirect.errors import BudgetError, ConvergenceWarning, IndirectWarning, InputError
from pymc_indirect.likelihoods import GMM

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(2000), RNG.standard_normal((2000, 2))])
Z = np.column_stack([X, X[:, 1] * X[:, 2]])
Y = RNG.poisson(np.exp(X @ [0.5, 0.3, -0.2])) * 1.0


def build(calls, **options):
    def moments(y, beta):
        calls.append(beta)
        return Z * (y - np.exp(X @ beta))[:, None]

    with pm.Model():
        return GMM("counts", moments, pm.Normal("beta", shape=3), observed=Y, covariance="iid", **options)


@pytest.fixture(scope="module")
def expected():
    with pm.Model():
        GMM("counts", Z * (Y - pm.math.exp(X @ pm.Normal("beta", shape=3)))[:, None], covariance="iid")
        return pmi.fit()


@pytest.mark.parametrize("budget", [None, 100])
def test_a_function_gives_the_graphs_result_in_few_calls(expected, budget):
    block = build(calls := [], budget=budget)
    result = pmi.fit(model=block.model)
    assert result.converged
    assert len(calls) <= (budget or 200)
    np.testing.assert_allclose(result.params, expected.params, atol=1e-3 if budget else 1e-6)
    np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=0.02 if budget else 1e-5)
    assert block.evaluations["criterion"].min() == pytest.approx(result.criterion, abs=1e-3)


def test_one_budget_serves_calibrated_intervals_and_draws(expected):
    block = build(calls := [], budget=400)
    with block.model:
        result = pmi.fit(intervals="calibrated")
        draws = pmi.sample(1000, **QUIET).posterior["beta"].values.reshape(-1, 3)
    assert len(calls) <= 400
    np.testing.assert_allclose(result.std_errors, expected.std_errors, rtol=0.05)
    np.testing.assert_allclose(draws.std(axis=0), expected.std_errors, rtol=0.1)


def test_a_small_budget_is_kept_and_can_be_raised(expected):
    with pytest.warns(IndirectWarning) as caught:
        block = build(calls := [], budget=30)
        pmi.fit(model=block.model)
    assert any(one.category is ConvergenceWarning and "update(budget=80)" in str(one.message) for one in caught)
    assert len(calls) <= 30
    with pytest.raises(BudgetError, match="update"):
        block.update(observed=Y + 1)
    result = pmi.fit(model=block.update(budget=120).model)
    np.testing.assert_allclose(result.params, expected.params, atol=1e-3)


def test_a_checkpoint_spares_the_search(tmp_path):
    first, second = [], []
    results = [pmi.fit(model=build(calls, checkpoint=tmp_path).model) for calls in (first, second)]
    assert results[0].params.equals(results[1].params)
    assert len(second) < len(first) / 3


def test_a_call_that_hangs_counts_as_a_failure():
    def moments(y, mean):
        time.sleep(60 * (mean > 4.5))
        return (y - mean)[:, None]

    with pm.Model(), pytest.warns(IndirectWarning, match="counts as a failure"):
        GMM("y", moments, pm.Uniform("mean", 0, 5), observed=Y, covariance="iid", timeout=0.5, budget=60)
        assert pmi.fit().params["mean"] == pytest.approx(Y.mean(), abs=1e-3)


def test_a_graph_takes_no_budget():
    with pm.Model(), pytest.raises(InputError, match="NumPy function"):
        GMM("y", [Y - pm.Normal("mean")], budget=100)
