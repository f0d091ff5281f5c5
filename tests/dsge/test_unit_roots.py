"""Models with a unit root: what stays stationary, and the diffuse likelihood of what does not."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents
from toys import check_gradient

import pymc_indirect as pmi
from pymc_indirect import errors
from pymc_indirect.dsge import Model
from pymc_indirect.likelihoods import IndirectInference, StateSpace

PRICES = Model(
    "p = p(-1) + pie; pie = rho*pie(-1) + sigma*e; real = w - p; w = p + 2*pie", variables="p pie real w", shocks="e"
)
TREND = Model(
    "level = level(-1) + slope(-1) + a*e1; slope = slope(-1) + b*e2; cycle = rho*cycle(-1) + c*e3; y = level + cycle",
    variables="level slope cycle y",
    shocks="e1 e2 e3",
)
SIZES = {"a": 0.5, "b": 0.1, "c": 0.8, "rho": 0.6}


def test_stationary_variables_keep_their_moments():
    solution = PRICES.solve(rho=0.5, sigma=2)
    variances = solution.autocovariances()[0].to_pandas()
    assert variances.loc["pie", "pie"] == pytest.approx(16 / 3)
    assert variances.loc["real", "real"] == pytest.approx(64 / 3)
    assert variances.loc[["p", "w"]].isna().all(axis=None)
    with pytest.raises(errors.UnitRootError, match='"p"'):
        solution.autocovariances(0, ["p", "pie"])
    assert solution.simulate(20_000, "pie", random_seed=0)["pie"].var() == pytest.approx(16 / 3, rel=0.05)


def test_an_unobserved_unit_root_leaves_the_likelihood_alone():
    data = pd.DataFrame({"pie": np.random.default_rng(0).standard_normal(15)})
    plain = Model("pie = rho*pie(-1) + sigma*e", variables="pie", shocks="e")
    ours, expected = (model.solve(rho=0.5, sigma=2).filter(data).log_likelihood for model in (PRICES, plain))
    np.testing.assert_allclose(ours, expected)


def test_a_random_walk_has_the_likelihood_of_its_differences():
    walk = np.random.default_rng(0).standard_normal(12).cumsum() + 1e6
    run = PRICES.solve(rho=0, sigma=2).filter(pd.DataFrame({"p": walk}))
    np.testing.assert_allclose(run.log_likelihood[1:], stats.norm(0, 2).logpdf(np.diff(walk)), atol=1e-8)
    assert np.isnan(run.errors["p"][0])


@pytest.fixture(scope="module")
def trending():
    data = TREND.solve(**SIZES).simulate(40, "y", random_seed=1) + 50
    data.iloc[[1, 9]] = np.nan
    return data


def test_two_unit_roots_against_statsmodels(trending):
    peer = UnobservedComponents(trending["y"], "lltrend", autoregressive=1, use_exact_diffuse=True)
    theirs = peer.smooth([0.0, 0.5**2, 0.1**2, 0.8**2, 0.6])
    run = TREND.solve(**SIZES).filter(trending)
    np.testing.assert_allclose(run.log_likelihood[3:], theirs.llf_obs[3:], atol=1e-8)
    smoothed = run.smooth().sel(variable="level")
    np.testing.assert_allclose(smoothed["mean"], theirs.smoothed_state[0], rtol=1e-8)
    np.testing.assert_allclose(smoothed["sd"] ** 2, theirs.smoothed_state_cov[0, 0], rtol=1e-6)


def test_gradient_of_the_diffuse_likelihood(trending):
    with pm.Model() as model:
        solution = TREND.solve(**{name: pm.Normal(name, value, 0.05) for name, value in SIZES.items()})
        StateSpace("y", solution, observed=trending, measurement_error={"y": pm.HalfNormal("error", 0.5)})
    check_gradient(model, 1e-5)


def test_gradients_where_the_direction_of_the_unit_root_moves():
    dsge = Model(
        "x = x(-1) + a*(b*y(-1) - x(-1)) + e; y = y(-1) + 0.2*(x(-1) - b*y(-1)) + u; gap = x - b*y",
        variables="x y gap",
        shocks="e u",
    )
    data = dsge.solve(a=0.4, b=2).simulate(20, ["x", "y"], random_seed=0)
    with pm.Model() as model:
        solution = dsge.solve(a=pm.Normal("a", 0.4, 0.05), b=pm.Normal("b", 2, 0.1))
        StateSpace("levels", solution, observed=data)
        pm.Potential("gap", solution.autocovariances(2, "gap").sum())
        pm.Potential("cycles", solution.autocovariances(2, ["x", "y"], hp_filter=100).sum())
    check_gradient(model, 1e-5)


def test_filtered_moments_of_a_random_walk_against_a_long_simulation():
    from statsmodels.tsa.filters.hp_filter import hpfilter

    solution = PRICES.solve(rho=0.5, sigma=1)
    cycle = hpfilter(solution.simulate(100_000, "p", random_seed=0)["p"], 1600)[0]
    assert solution.autocovariances(0, "p", hp_filter=1600).item() == pytest.approx(cycle.var(), rel=0.03)


def test_a_free_persistence_of_one_is_no_peak():
    """There the diffuse likelihood would drop the first observation's term."""
    dsge = Model("x = rho*x(-1) + e; p = p(-1) + x", variables="x p", shocks="e")
    with pm.Model() as model:
        rho = pm.Normal("rho", 1, 0.1)
        StateSpace("x", dsge.solve(rho=rho), observed=pd.DataFrame({"x": [30.0, 30.5, 29.0]}))
    inside, on_it = (pmi.ops.values_at([model["x"]], {"rho": value}, model=model)[0] for value in (0.999, 1.0))
    assert np.isfinite(inside) and on_it == -np.inf


def test_indirect_inference_on_the_stationary_part():
    data = PRICES.solve(rho=0.6, sigma=1).simulate(2000, "pie", random_seed=3)
    with pm.Model():
        solution = PRICES.solve(rho=pm.Uniform("rho", 0, 0.95), sigma=pm.Uniform("sigma", 0.1, 3))
        simulator = solution.simulator(2000, "pie")
        IndirectInference(
            "pie", simulator, *solution.params, auxiliary=pmi.auxiliary.AR(1), observed=data, random_seed=0
        )
        result = pmi.fit()
    np.testing.assert_allclose(result.params, [0.6, 1], atol=0.06)
