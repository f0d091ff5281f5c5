"""Searches that must reach the estimate, or say that they have not."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import optimize
from scipy.signal import lfilter

import pymc_indirect as pmi
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.optimize.archive import Archive
from pymc_indirect._numerics.optimize.model_based.quadratic_model import QuadraticModel
from pymc_indirect._numerics.optimize.model_based.trust_region import TrustRegion
from pymc_indirect._numerics.optimize.objective import Objective
from pymc_indirect.errors import ConvergenceWarning, IdentificationWarning
from pymc_indirect.likelihoods import GMM, IndirectInference, MinimumDistance, SimulatedMoments


def rosenbrock(x):
    return np.hstack([10 * (x[..., 1:] - x[..., :-1] ** 2), 1 - x[..., :-1]])


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("upper", [np.inf, 0.8])
def test_the_trust_region_agrees_with_scipy(size, upper):
    start = np.full(size, -1.0)
    objective = Objective(rosenbrock, np.eye(2 * size - 2), Box(np.full(size, -np.inf), np.full(size, upper), -start))
    archive = Archive(objective, start[None])
    found = TrustRegion(archive, 0).run(1e-3)
    expected = optimize.least_squares(rosenbrock, found.x, bounds=(-np.inf, upper))
    assert found.at_rest
    assert found.value == pytest.approx(expected.cost, abs=1e-4)
    assert len(archive) < 25 * (size + 1)


def test_the_local_model_recovers_a_quadratic_and_its_derivatives():
    rng = np.random.default_rng(0)
    offsets, slopes, hessian = rng.standard_normal((40, 3)), rng.standard_normal(3), np.cov(rng.standard_normal((3, 9)))
    changes = offsets @ slopes + ((offsets @ hessian) * offsets).sum(axis=1) / 2
    model = QuadraticModel(offsets, changes[:, None], jagged=False)
    at = np.array([0.3, -0.2, 0.5])
    np.testing.assert_allclose(model(at), at @ slopes + at @ hessian @ at / 2, atol=1e-4)
    np.testing.assert_allclose(model.jacobian(at)[0], slopes + hessian @ at, atol=1e-4)
    np.testing.assert_allclose(model.hessian(np.ones(1)), hessian, atol=1e-4)


@pytest.mark.parametrize(("spread", "unit", "seed"), [(20, 1, 0), (20, 1, 1), (100, 1, 2), (1000, 1, 3), (10, 1000, 4)])
@pytest.mark.parametrize("budget", [None, 200])
def test_a_probit_under_vague_priors(spread, unit, seed, budget):
    rng = np.random.default_rng(seed)
    age = unit * rng.uniform(20, 65, 1000)
    choice = 1.0 * (-2 + 0.05 / unit * age + rng.standard_normal(1000) > 0)
    probit = sm.Probit(choice, sm.add_constant(age)).fit(disp=False)
    simulator = pmi.Simulator(lambda e, a, b: 1.0 * (a + b * age + e > 0), shocks=1000, vectorized=True)
    with pm.Model():
        params = pm.Normal("a", 0, spread), pm.Normal("b", 0, spread)
        options = {"observed": choice, "random_seed": 1, "covariance_draws": 200, "budget": budget}
        IndirectInference("d", simulator, *params, auxiliary=lambda d: [d.mean(), (d * age).mean()], **options)
        result = pmi.fit()
    np.testing.assert_allclose(result.params / probit.bse, probit.params / probit.bse, atol=1)
    np.testing.assert_allclose(result.std_errors, probit.bse, rtol=0.3)


@pytest.mark.parametrize("spread", [20, 1000])
def test_a_median_regression_under_vague_priors(spread):
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.uniform(20, 65, 1000))
    y = x @ [-2, 0.05] + rng.standard_normal(1000)
    expected = sm.QuantReg(y, x).fit()
    with pm.Model():
        b = pm.Normal("b", 0, spread, shape=2)
        GMM("g", x * (0.5 - (y < pm.math.dot(x, b)))[:, None], covariance="iid")
        result = pmi.fit()
    np.testing.assert_allclose(result.params / expected.bse, expected.params / expected.bse, atol=1.5)
    assert result.criterion < 2


def test_unsolved_moments_are_warned_of():
    y = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(500))  # an MA(1) cannot pass 0.5
    simulator = pmi.Simulator(lambda e, t: e[1:] + t * e[:-1], shocks=501)
    lag = pmi.auxiliary.Autocorrelations([1])
    builders = [
        lambda t: IndirectInference("y", simulator, t, auxiliary=lag, observed=y, random_seed=1),
        lambda t: MinimumDistance("m", t / (1 + t**2), observed=[0.8], covariance=[0.001], nobs=500),
        lambda t: GMM("g", [y**2 + t**2], covariance="iid"),
        lambda t: SimulatedMoments("s", lambda t: np.cos(t), t, observed=[1.1], covariance=[1e-4], budget=100),
    ]
    for build in builders:
        with pm.Model(), pytest.warns(pmi.errors.IndirectWarning) as caught:
            build(pm.Normal("t", 0.2, 1))
            pmi.fit()
        assert any(one.category is ConvergenceWarning and "unmatched" in str(one.message) for one in caught)


@pytest.mark.parametrize("numpy", [False, True])
@pytest.mark.parametrize("years", [30, 60])
def test_a_year_and_its_square_are_identified(years, numpy):
    rng = np.random.default_rng(0)
    year = rng.integers(2020 - years, 2020, 500) * 1.0
    y = 0.002 * (year - 2005) ** 2 + rng.standard_normal(500)
    x = np.column_stack([np.ones(500), year, year**2])
    expected = sm.OLS(y, x).fit(cov_type="HC0", method="qr")
    with pm.Model():
        b = pm.Normal("b", 0, 1e4, shape=3)
        if numpy:
            GMM("g", lambda y, b: x * (y - x @ b)[:, None], b, observed=y, covariance="iid")
        else:
            GMM("g", x * (y - pm.math.dot(x, b))[:, None], covariance="iid")
        result = pmi.fit()
    np.testing.assert_allclose(result.params / expected.bse, expected.params / expected.bse, atol=0.01)
    np.testing.assert_allclose(result.std_errors, expected.bse, rtol=0.03)


def test_a_collinear_regressor_is_still_unidentified():
    year = np.random.default_rng(0).integers(1990, 2020, 500) * 1.0
    y = np.random.default_rng(1).standard_normal(500)
    with pm.Model(), pytest.warns(IdentificationWarning, match="do not identify"):
        b = pm.Normal("b", 0, 100, shape=3)
        residual = y - b[0] - b[1] * year - b[2] * (year - 1990)
        GMM("g", [residual, residual * year, residual * year**2], covariance="iid")
        assert np.isinf(pmi.fit().std_errors).all()


@pytest.mark.parametrize("constant", [1e10, -1e30, 999.0])
@pytest.mark.parametrize("budget", [None, 100])
def test_a_constant_in_place_of_a_solution(constant, budget):
    y = np.random.default_rng(0).normal(1, 2, 500)
    simulator = pmi.Simulator(lambda e, m, s: m + s * e if s < 3 else np.full(500, constant), shocks=500)
    with pm.Model():
        params = pm.Normal("m", 0, 5), pm.HalfNormal("s", 5)
        options = {"observed": y, "random_seed": 1, "covariance_draws": 200, "budget": budget}
        IndirectInference("y", simulator, *params, auxiliary=lambda v: [v.mean(), v.std()], **options)
        np.testing.assert_allclose(pmi.fit().params, [y.mean(), y.std()], atol=0.08)
