"""The pruned second-order solution, against closed forms and its own simulations."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from toys import REFERENCE, check_gradient

import pymc_indirect as pmi
from pymc_indirect.dsge import Model
from pymc_indirect.likelihoods import IndirectInference

LOGNORMAL = Model(
    "z = rho*z(-1) + sigma*e; level = exp(z); expected = exp(z(+1)); later = exp(z(+2))",
    variables="z level expected later",
    shocks="e",
    steady_state={"z": 0, "level": 1, "expected": 1, "later": 1},
)
RHO, SIGMA = 0.8, 0.3
VARIANCE = SIGMA**2 / (1 - RHO**2)


@pytest.fixture(scope="module")
def lognormal():
    return LOGNORMAL.solve(rho=RHO, sigma=SIGMA).second_order()


def test_mean_and_risk_in_closed_form(lognormal):
    np.testing.assert_allclose(lognormal.mean, [0, *[1 + VARIANCE / 2] * 3], atol=1e-14)
    np.testing.assert_allclose(lognormal.coefficients["risk"], [0, 0, SIGMA**2, SIGMA**2 * (1 + RHO**2)], atol=1e-14)


def test_autocovariances_in_closed_form(lognormal):
    first_order = VARIANCE * RHO ** np.arange(4)
    np.testing.assert_allclose(lognormal.autocovariances(3, "level").squeeze(), first_order + first_order**2 / 2)


@pytest.mark.parametrize("size", [1, -2])
def test_responses_in_closed_form(lognormal, size):
    first_order = size * SIGMA * RHO ** np.arange(5)
    np.testing.assert_allclose(lognormal.irf(5, "level", size=size).squeeze(), first_order + first_order**2 / 2)


def test_simulations_have_the_stated_moments():
    model = pmi.dsge.read_mod(REFERENCE / "dynare" / "risk.mod")
    solution = model.solve(**model.calibration | {"stderr_e_a": 0.1, "size_b": 0.1, "delta": 0.3, "rho": 0.5})
    pruned, names = solution.second_order(), ["c", "k", "r", "distress"]
    paths = pruned.simulate(400_000, names, random_seed=0)
    shift = (pruned.mean - solution.steady_state)[names]
    np.testing.assert_allclose((paths.mean() - solution.steady_state)[names], shift, atol=0.01 * paths.std().max())
    np.testing.assert_allclose(paths.var(), np.diag(pruned.autocovariances(0, names)[0]), rtol=0.02)


def test_a_price_level_has_no_mean_and_leaves_the_others_theirs():
    model = Model(
        "z = 0.8*z(-1) + 0.3*e; level = exp(z); p = p(-1) + level - 1",
        variables="z level p",
        shocks="e",
        steady_state={"z": 0, "level": 1, "p": 0},
    )
    np.testing.assert_allclose(model.solve().second_order().mean, [0, 1 + VARIANCE / 2, np.nan], atol=1e-14)


def test_gradients():
    with pm.Model() as model:
        pruned = LOGNORMAL.solve(rho=pm.Normal("rho", RHO, 0.02), sigma=pm.Normal("sigma", SIGMA, 0.02)).second_order()
        pm.Potential("sum", pruned.mean.sum() + pruned.autocovariances(1).sum() + pruned.irf(3).sum())
    check_gradient(model, 1e-4)


def test_risk_aversion_is_found_from_a_premium_that_first_order_lacks():
    dsge = Model(
        "g = 0.02 + 0.05*e; 1 = 0.99*exp(r - gamma*g(+1)); 1 = 0.99*exp(expected + g(+1) - 0.02 - gamma*g(+1))"
        "; excess = expected(-1) + g - 0.02 - r(-1) + 0.002*u",
        variables="g r expected excess",
        shocks="e u",
    )

    def premium(series):
        return np.array([np.mean(series[:, 1] - series[:, 0])])

    data = dsge.solve(gamma=5).second_order().simulate(500, ["g", "excess"], random_seed=0)
    with pm.Model():
        solution = dsge.solve(gamma=pm.Uniform("gamma", 0.5, 20))
        simulator = solution.second_order().simulator(500, ["g", "excess"])
        IndirectInference(
            "premium", simulator, *solution.params, auxiliary=premium, observed=data.values, random_seed=1
        )
        result = pmi.fit()
    assert abs(result.params["gamma"] - 5) < 3 * result.std_errors["gamma"] < 0.3


def test_plots_of_decompositions():
    model = pmi.dsge.read_mod(REFERENCE / "dynare" / "prices.mod")
    solution = model.solve(**model.calibration)
    data = pd.read_csv(REFERENCE / "dynare" / "series.csv")[model.observables]
    history = pmi.dsge.plot_shock_decomposition(solution.filter(data).shock_decomposition(["y", "r"]))
    shares = pmi.dsge.plot_variance_decomposition(solution.variance_decomposition(["y", "r"]))
    for figure in (history, shares):
        labels = figure.axes[0].get_legend_handles_labels()[1]
        assert set(model.shocks) <= set(labels)
    plt.close("all")
