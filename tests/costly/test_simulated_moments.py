"""The block with given moments, against closed forms and MinimumDistance; and what it remembers."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from costly.models import OBSERVED, QUIET, SD, TIMES, Calls, draws_of, exact_moments, response, ridge

import pymc_indirect as pmi
from pymc_indirect._runtime import memory
from pymc_indirect.errors import InputError, UserFunctionError
from pymc_indirect.likelihoods import MinimumDistance, SimulatedMoments

X = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 3.0]])
Y = pd.Series([0.9, 2.1, 3.9], ["low", "middle", "high"])
V = pd.DataFrame(0.01 * (np.eye(3) + 0.5), Y.index, Y.index) * np.outer([1, 2, 3], [1, 2, 3])


def linear(fn=lambda beta: X @ beta, **options):
    with pm.Model():
        return SimulatedMoments("m", fn, pm.Normal("beta", 0, 5, shape=2), **{"observed": Y, "covariance": V} | options)


@pytest.mark.parametrize("budget", [None, 60])
@pytest.mark.parametrize(("replications", "nobs"), [(None, None), (4, 500), (0.5, None)])
def test_linear_moments_give_generalised_least_squares(replications, nobs, budget):
    result = pmi.fit(model=linear(replications=replications, nobs=nobs, budget=budget).model)
    weights = np.linalg.inv(V * (1 + 1 / (replications or np.inf)))
    covariance = np.linalg.inv(X.T @ weights @ X)
    estimate = covariance @ X.T @ weights @ Y
    np.testing.assert_allclose(result.params, estimate, atol=2e-3 if budget else 1e-7)
    np.testing.assert_allclose(result.cov, covariance, rtol=1e-6)
    assert result.j_test.stat == pytest.approx((Y - X @ estimate) @ weights @ (Y - X @ estimate), abs=1e-3)
    assert result.emulated == bool(budget) == ("emulator" in result.summary())


@pytest.mark.parametrize("weights", ["optimal", "identity"])
def test_it_equals_minimum_distance_on_the_same_curve(weights):
    with pm.Model():
        size, speed = pm.Uniform("size", 0.1, 4), pm.Uniform("speed", 0.05, 4)
        implied = size * (1 - pm.math.exp(-speed * TIMES))
        MinimumDistance("m", implied, observed=OBSERVED, covariance=np.full(4, SD**2), nobs=1, weights=weights)
        expected = pmi.fit()
    result = pmi.fit(model=ridge(weights=weights).model)
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-5)
    np.testing.assert_allclose(result.cov, expected.cov, rtol=1e-4)


def shuffled(beta):
    """In an order that depends on the parameters, as that of value_counts does."""
    return pd.Series(X @ beta, Y.index).sort_values(ascending=False)


@pytest.mark.parametrize("fn", [shuffled, lambda beta: shuffled(beta).to_dict(), lambda beta: list(X @ beta)])
def test_labels_are_matched(fn):
    result = pmi.fit(model=linear(fn, covariance=V.iloc[::-1, ::-1]).model)
    np.testing.assert_allclose(result.params, pmi.fit(model=linear().model).params, atol=1e-7)


def test_the_function_may_name_the_moments():
    block = linear(lambda beta: pd.Series(X @ beta, Y.index), observed=Y.to_numpy(), covariance=V.iloc[::-1, ::-1])
    assert block.statistics == list(Y.index)
    np.testing.assert_allclose(block.covariance, V)


def test_a_table_of_moments_is_matched_by_rows_and_columns():
    observed = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], ["young", "old"], ["mean", "sd"])
    with pm.Model():
        scale = pm.Normal("scale")
        SimulatedMoments("m", lambda c: c * observed.iloc[::-1, ::-1], scale, observed=observed, covariance=np.ones(4))
        assert pmi.fit().criterion == pytest.approx(0, abs=1e-12)


BAD = {
    "shape": (lambda beta: beta, {}),
    'lacks "high"': (lambda beta: {"low": beta[0], "middle": beta[1], "High": 1.0}, {}),
    "fix its own randomness": (lambda beta: X @ beta + np.random.default_rng().normal(), {}),
    "failed at the initial point": (lambda beta: np.nan, {}),
    "signature": (lambda a, b: a, {}),
    "must be a function": (pmi.Simulator(lambda rng, beta: beta), {}),
    "fewer statistics than parameters": (lambda beta: [beta.sum()], {"observed": [1.0], "covariance": [1.0]}),
    "at least 9 for 2 parameters": (lambda beta: X @ beta, {"budget": 8}),
    "timeout must be a positive": (lambda beta: X @ beta, {"timeout": 0}),
    "replications must be a positive": (lambda beta: X @ beta, {"replications": 0}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    fn, options = BAD[message]
    with pytest.raises(InputError, match=message):
        linear(fn, **options)


def test_an_exception_names_the_parameters():
    with pytest.raises(UserFunctionError, match=r"ZeroDivisionError at beta=\[0.0, 0.0\]"):
        linear(lambda beta: 1 / 0)


def test_the_gradient_is_right():
    model = linear(replications=4).model
    beta = np.array([0.3, 0.7])
    expected = X.T @ np.linalg.solve(1.25 * V, Y - X @ beta) - beta / 25
    np.testing.assert_allclose(model.compile_dlogp(mode="FAST_COMPILE")({"beta": beta}), expected, rtol=1e-5)


def test_nothing_is_computed_twice_and_draws_are_exact():
    calls = Calls()
    block = ridge(calls)
    result = pmi.fit(model=block.model)
    assert len(calls) <= 60 * 3
    assert len(calls) == len(set(calls.points)) + 2  # one repeat in the constructor, and one in the fit

    before = len(calls)
    assert pmi.fit(model=block.model).params.equals(result.params)
    pmi.diagnose(result, model=block.model)
    assert len(calls) == before + 2
    assert set(calls.points[before:]) <= set(calls.points[:before])

    draws = draws_of(pmi.sample(1500, model=block.model, **QUIET))
    mean, sd = exact_moments()
    np.testing.assert_allclose(draws.mean(axis=0) / sd, mean / sd, atol=0.1)
    table = block.evaluations
    assert set(zip(table["size"], table["speed"], strict=True)) == set(calls.points)
    assert set(table["stage"]) == {"first call", "first step", "fit", "sample"}
    implied = response(table[["size"]].to_numpy(), table[["speed"]].to_numpy())
    np.testing.assert_allclose(table[block.statistics], implied)
    np.testing.assert_allclose(table["criterion"], (((OBSERVED - implied) / SD) ** 2).sum(axis=1))
    assert block.plot_evaluations().get_ylabel() == "criterion"


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(memory, "_MOST_REMEMBERED", 300)
    monkeypatch.setattr(memory, "_FEWEST_REMEMBERED", 300)
    block = ridge()
    first = pmi.sample(300, model=block.model, **QUIET)
    assert len(block.evaluations) == 300
    np.testing.assert_array_equal(draws_of(pmi.sample(300, model=block.model, **QUIET)), draws_of(first))


@pytest.mark.parametrize("budget", [None, 200])
def test_a_changed_global_variable_is_noticed(budget):
    settings = {"factor": 1.0}
    block = linear(lambda beta: settings["factor"] * X @ beta, budget=budget)
    before = pmi.fit(model=block.model).params
    settings["factor"] = 2.0
    np.testing.assert_allclose(pmi.fit(model=block.model).params, before / 2, atol=2e-3)


def test_a_pickled_model_keeps_its_budget_and_evaluations():
    block = ridge(budget=100)
    result = pmi.fit(model=block.model)
    copy = pmi.blocks(pickle.loads(cloudpickle.dumps(block.model)))["m"]
    pd.testing.assert_frame_equal(copy.evaluations, block.evaluations)
    assert pmi.fit(model=copy.model).criterion == pytest.approx(result.criterion, abs=1e-3)
    assert len(copy.evaluations) <= copy.budget == 100
