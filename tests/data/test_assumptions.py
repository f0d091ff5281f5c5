"""What a block would otherwise assume in silence: pairing, fixed regressors, serial order, fresh shocks, a mean."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect.errors import IndirectWarning, InputError
from pymc_indirect.likelihoods import GMM, IndirectInference, StateSpace

N = 500
X, E, OTHER = np.random.default_rng(0).standard_normal((3, N))
Y = 1 + 3 * X + 0.5 * E


def error_of_difference(first, second, samples=(None, None)):
    with pm.Model():
        mu, difference = pm.Normal("mu"), pm.Normal("difference")
        GMM("first", [first - mu], covariance="iid", sample=samples[0])
        GMM("second", [second - mu - difference], covariance="iid", sample=samples[1])
        return pmi.fit(starts=1).std_errors["difference"]


def test_sorted_independent_samples():
    first, second = np.sort(X), np.sort(OTHER)
    with pytest.warns(IndirectWarning, match="paired row by row"):
        error_of_difference(first, second)
    right = np.sqrt((first.var() + second.var()) / N)
    assert error_of_difference(first, second, ("treated", "control")) == pytest.approx(right, rel=1e-5)


def test_paired_samples():
    assert error_of_difference(X, X + E, ("firms", "firms")) == pytest.approx(E.std() / np.sqrt(N), rel=1e-5)
    with pytest.raises(InputError, match="500 and 499 rows"):
        error_of_difference(X, E[1:], ("firms", "firms"))
    with pytest.warns(IndirectWarning, match="count as independent"):
        error_of_difference(X, (X + E)[1:])


def regression(simulator, auxiliary, observed=Y, **options):
    with pm.Model():
        params = pm.Normal("a", 0, 5), pm.Normal("b", 0, 5)
        simulator = pmi.Simulator(simulator, shocks=N)
        return IndirectInference(
            "y", simulator, *params, auxiliary=auxiliary, observed=observed, random_seed=1, **options
        )


def linear(shocks, a, b, exogenous):
    return a + b * np.ravel(exogenous) + 0.5 * shocks


def least_squares(y, exogenous):
    return np.polyfit(np.ravel(exogenous), np.ravel(y), 1)


@pytest.mark.parametrize("covariance", ["simulated", "iid", "bootstrap"])
@pytest.mark.parametrize("auxiliary", [least_squares, aux.OLS("y", variance=False)], ids=["function", "OLS"])
def test_exogenous_data_are_resampled_along(auxiliary, covariance):
    exogenous = pd.DataFrame({"x": X})
    block = regression(linear, auxiliary, pd.Series(Y, name="y"), exogenous=exogenous, covariance=covariance)
    result = pmi.fit(model=block.model, starts=1)
    assert result.params["b"] == pytest.approx(least_squares(Y, X)[0], abs=0.02)
    assert result.std_errors["b"] == pytest.approx(0.5 * np.sqrt(1.1 / N) / X.std(), rel=0.15)


def test_exogenous_data_are_matched_by_label_and_can_change():
    def slope(block):
        return pmi.fit(model=block.model, starts=1).params["b"]

    labels = [f"firm {i}" for i in range(N)]
    observed, exogenous = pd.Series(Y, labels), pd.Series(X, labels)
    block = regression(linear, least_squares, observed, exogenous=exogenous[::-1])
    first = slope(block)
    assert first == pytest.approx(slope(regression(linear, least_squares, exogenous=X)), rel=1e-6)
    assert slope(block.update(exogenous=2 * exogenous)) == pytest.approx(first / 2, rel=1e-6)


def test_resampling_that_breaks_a_link_is_reported():
    with pytest.warns(IndirectWarning, match="exogenous="):
        regression(lambda e, a, b: linear(e, a, b, X), lambda y: least_squares(y, X), covariance="iid")


def test_a_cross_section_sorted_by_its_outcome():
    with pm.Model(), pytest.warns(IndirectWarning, match='covariance="iid"'):
        GMM("g", [np.sort(Y) - pm.Normal("mu")])
    for choice in ({"covariance": "iid"}, {"covariance": "hac"}):  # a choice is respected
        with pm.Model():
            GMM("g", [np.sort(Y) - pm.Normal("mu")], **choice)


def resets_the_global_state(shocks, a, b):
    np.random.seed(len(shocks))  # noqa: NPY002
    return a + b * shocks + np.random.standard_normal(N)  # noqa: NPY002


def seeds_a_generator(shocks, a, b):
    return a + b * shocks + np.random.default_rng(7).standard_normal(N)


def ignores_its_shocks(shocks, a, b):
    return a + b * OTHER


@pytest.mark.parametrize("simulator", [resets_the_global_state, seeds_a_generator])
def test_a_simulator_that_seeds_itself(simulator):
    with pytest.warns(IndirectWarning, match="replications are identical"):
        regression(simulator, aux.Moments())


def test_a_simulator_without_randomness():
    with pytest.warns(IndirectWarning, match="replications are identical"):
        regression(ignores_its_shocks, aux.Moments(), covariance=np.eye(2))


def autoregression(equation, mean, **priors):
    data = pd.DataFrame({"y": mean + lfilter([1], [1, -0.5], E[:300])})
    with pm.Model():
        params = {"rho": pm.Uniform("rho", -1, 1), "s": pm.HalfNormal("s", 2)}
        params |= {name: pm.Normal(name, 0, sd) for name, sd in priors.items()}
        StateSpace("data", pmi.dsge.Model(equation, variables="y", shocks="e").solve(**params), observed=data)
        return pmi.fit(starts=2).params["rho"]


def test_a_mean_that_the_model_cannot_reach():
    with pytest.warns(IndirectWarning, match="Subtract the mean"):
        autoregression("y = rho*y(-1) + s*e", 3)
    demeaned = autoregression("y = rho*y(-1) + s*e", 0)
    assert autoregression("y = c + rho*y(-1) + s*e", 3, c=5) == pytest.approx(demeaned, abs=0.01)
