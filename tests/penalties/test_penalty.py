import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats
from toys import potential

import pymc_indirect as pmi
from pymc_indirect import penalties
from pymc_indirect._graph.evaluator import Evaluator, evaluate
from pymc_indirect._graph.space import Space
from pymc_indirect._numerics.bounds import Box
from pymc_indirect._numerics.optimize.coordinate_descent import near_kink
from pymc_indirect._numerics.optimize.objective import Objective
from pymc_indirect.errors import IdentificationWarning, InputError
from pymc_indirect.likelihoods import GMM, IndirectInference, MinimumDistance

N = 400
DESIGN = np.array([[1.0, 0.2], [0.5, 1.0], [0.3, -0.7]])
SIGMA = np.array([[1.0, 0.3, 0.0], [0.3, 2.0, 0.5], [0.0, 0.5, 1.5]])
OBSERVED = np.array([1.1, 0.9, -0.1])
WEIGHTS, CENTER = np.diag([1.0, 2.0, 0.5]), np.array([0.7, 0.2])
CURVATURE = np.array([[0.6, 0.2], [0.2, 0.9]])
A = DESIGN.T @ WEIGHTS @ DESIGN
B = DESIGN.T @ WEIGHTS @ SIGMA @ WEIGHTS @ DESIGN
PLAIN = np.linalg.solve(A, DESIGN.T @ WEIGHTS @ OBSERVED)


def linear(shape, *, design=DESIGN, weights=WEIGHTS, scale=1.0, prior=pm.Flat, **options):
    with pm.Model() as model:
        theta = prior("theta", shape=2)
        MinimumDistance(
            "md", design @ theta, observed=OBSERVED, covariance=SIGMA / N, nobs=N, weights=weights, scale=scale
        )
        penalty = pmi.Penalty("penalty", shape(theta), **options)
    return model, penalty


def ridge(theta):
    return penalties.quadratic(theta, CENTER, CURVATURE)


@pytest.mark.parametrize(("decay", "regime", "centred"), [(0, 4, 3), (0.25, 2, 1), (0.5, 2, 1), (1, 1, 1)])
@pytest.mark.parametrize("scale", [1.0, 1000.0])
def test_the_linear_gaussian_closed_form(decay, regime, centred, scale):
    result = pmi.fit(model=linear(ridge, decay=decay, scale=scale)[0])
    c = CURVATURE * N**-decay
    inverse = np.linalg.inv(A + c)
    estimate = inverse @ (A @ PLAIN + c @ CENTER)
    np.testing.assert_allclose(result.params, estimate, rtol=1e-7)
    np.testing.assert_allclose(result.cov, inverse @ B @ inverse / N, rtol=1e-6)
    g, gap = OBSERVED - DESIGN @ estimate, estimate - CENTER
    assert result.criterion == pytest.approx(N * g @ WEIGHTS @ g, rel=1e-5)
    assert result.penalty.criterion == pytest.approx(N * (g @ WEIGHTS @ g + gap @ c @ gap))

    null = pd.Series([1.0, 0.5], result.params.index)
    bias = -inverse @ c @ (null - CENTER)
    np.testing.assert_allclose(result.penalty.bias(null), bias, rtol=1e-4)
    miss = estimate - null - bias
    assert result.wald_test(null).stat == pytest.approx(miss @ np.linalg.solve(result.cov, miss), rel=1e-5)
    assert result.penalty.regime() == regime
    assert result.penalty.regime(dict(zip(null.index, CENTER, strict=True))) == centred
    assert f"{regime} of Blasques" in result.summary()


def test_indirect_inference_keeps_its_simulation_factor():
    y = 1 + np.random.default_rng(0).standard_normal(N)
    with pm.Model():
        mu, simulator = pm.Flat("mu"), pmi.Simulator(lambda e, mu: mu + e, shocks=N)
        options = {"observed": y, "replications": 4, "weights": "identity", "covariance": [[1.0]]}
        block = IndirectInference("y", simulator, mu, auxiliary=np.mean, **options)
        pmi.Penalty("pull", (mu - pm.Data("centre", 0.0)) ** 2, strength=0.5)
        pm.set_data({"centre": np.median(y)})
        result = pmi.fit()
    assert result.params["mu"] == pytest.approx((y.mean() - block.get("shocks").mean() + 0.5 * np.median(y)) / 1.5)
    assert result.cov.iloc[0, 0] == pytest.approx(1.25 / N / 1.5**2)


def test_negative_curvature_widens_the_variance():
    result = pmi.fit(model=linear(lambda t: penalties.repel(t[0], PLAIN[0], 0.1, width=0.5))[0])
    inverse = np.linalg.inv(A - np.diag([0.1 / 0.25 / 2, 0]))
    np.testing.assert_allclose(result.cov, inverse @ B @ inverse / N, rtol=1e-4)


@pytest.mark.parametrize(("weights", "scale"), [("optimal", 1), ("optimal", 300)])
def test_draws_follow_the_penalty_as_a_prior_at_any_scale(weights, scale):
    model, _ = linear(ridge, weights=weights, scale=scale)
    draws = pmi.sample(method="tempering", random_seed=1, progressbar=False, model=model).posterior["theta"].values
    errors = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ np.linalg.solve(SIGMA, DESIGN) + CURVATURE)) / N)
    np.testing.assert_allclose(draws.std(axis=(0, 1)), errors, rtol=0.06)
    with pytest.warns(pmi.errors.IndirectWarning, match="The penalty moves"):
        estimate = pmi.fit(model=model).params
    np.testing.assert_allclose(draws.mean(axis=(0, 1)), estimate, atol=0.1 * errors.max())


@pytest.mark.parametrize("effect", [0.0, 0.01], ids=["unidentified", "weak"])
def test_a_parameter_that_rests_on_the_penalty_is_named(effect, recwarn):
    model, _ = linear(lambda t: penalties.quadratic(t[1], 3.0), design=DESIGN * [1, effect])
    with pytest.warns(IdentificationWarning, match=r'penalty, rather than the data, identifies "theta\[1\]"'):
        result = pmi.fit(model=model)
    assert result.params["theta[1]"] == pytest.approx(3, abs=0.02)
    assert result.penalty.identified == ["theta[1]"]
    assert result.penalty.cov.iloc[1, 1] < 1e-5
    assert np.diff(result.conf_int().iloc[1]) > 10
    assert np.diff(result.conf_int().iloc[0]) < 0.3
    assert np.isnan(result.wald_test({"theta[1]": 2.9}).pvalue) == (effect == 0)


@pytest.mark.parametrize("strength", [0.3, 3.0])
def test_l1_finds_the_lasso_solution(strength, recwarn):
    result = pmi.fit(model=linear(lambda t: penalties.l1(t, [1.0, 0.0]), strength=strength)[0])
    exact = PLAIN.copy()
    for j in [0, 1] * 200:
        free = exact[j] - A[j] @ (exact - PLAIN) / A[j, j] - (1 - j)
        exact[j] = 1 - j + np.sign(free) * max(abs(free) - strength / 2 / A[j, j], 0)
    np.testing.assert_allclose(result.params, exact, atol=1e-6)
    assert result.converged
    assert np.isinf(result.std_errors).tolist() == np.isclose(exact, [1, 0]).tolist()


def test_an_excluded_region_is_left_on_the_better_side(recwarn):
    result = pmi.fit(model=linear(lambda t: penalties.exclude(t[0], 0.8, 1.3, 1e-4))[0])
    assert 0.7 < result.params["theta[0]"] < 0.8


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (lambda x: penalties.quadratic(x, 1, [2, 3]), 2 * 0.25 + 3 * 1),
        (lambda x: penalties.relative(x, [1, 4], reference=4), 16 * 0.25 + 4),
        (lambda x: penalties.l1(x, 1, 2), 3),
        (lambda x: penalties.barrier(x[0], 0, upper=1), 0.5),
        (lambda x: penalties.barrier(x, 0, upper=1), np.inf),
        (lambda x: penalties.repel(x[1], 0, 3, width=2), 3 * np.exp(-0.5)),
        (lambda x: penalties.exclude(x[1], -1, 1.5), 2),
        (lambda x: penalties.exclude(x[0], -1, 1.5), np.inf),
        (lambda x: penalties.plateau(x, 0, 1.5), 0.25),
        (lambda x: penalties.restriction(x[1], 3 * x[0], 4), 1),
    ],
)
def test_shapes(shape, expected):
    assert evaluate(shape(pytensor.shared(np.array([0.5, 2.0]))))[0] == pytest.approx(expected)


def test_a_prior_as_a_penalty_equals_that_prior():
    def build(as_penalty):
        with pm.Model() as model:
            p = pm.Uniform("p") if as_penalty else pm.Beta("p", 20, 5)
            block = MinimumDistance("md", p, observed=0.6, covariance=0.002, nobs=50)
            if as_penalty:
                pmi.Penalty.from_prior("belief", pm.Beta.dist(20, 5), p)
        block.update(scale=2)
        return model

    assert pmi.fit(model=build(True)).params["p"] == pytest.approx(pmi.fit(priors=True, model=build(False)).params["p"])
    assert potential(build(True), p=0.6) == pytest.approx(stats.beta.logpdf(0.6, 20, 5), rel=1e-5)


def test_a_penalty_as_a_distribution():
    with pm.Model() as model:
        x = penalties.distribution("x", lambda x: penalties.l1(x, 1, 0.5), lower=-1e4, upper=1e4, nobs=100, decay=0.5)
        pair = penalties.distribution("pair", ridge, lower=[-5, -5], upper=[5, 5], nobs=N)
        draws = pm.draw([x, pair], 3000, random_seed=1, mode="FAST_COMPILE")
    laplace, normal = stats.laplace(1, 0.4), stats.multivariate_normal(CENTER, np.linalg.inv(CURVATURE) / N)
    space = Space.of(model)
    for scalar, vector in [draws, (space.prior_sample[:, 0], space.prior_sample[:, 1:])]:
        assert stats.kstest(scalar, laplace.cdf).pvalue > 0.01
        np.testing.assert_allclose(np.cov(vector.T), normal.cov, atol=3e-4)
    log_density = space.log_density(model.free_RVs, [], False)(np.array([[1.3, 0.72, 0.25]]))[0]
    assert log_density == pytest.approx(laplace.logpdf(1.3) + normal.logpdf([0.72, 0.25]), abs=1e-4)
    np.testing.assert_array_equal(space.box.upper, [1e4, 5, 5])


def test_the_path_equals_cold_fits_and_builds_nothing(monkeypatch):
    model, penalty = linear(ridge, strength=2)
    pmi.penalty_path([1.0], model=model)
    monkeypatch.setattr(Evaluator, "__init__", None)
    path = pmi.penalty_path([0, *np.geomspace(1e-3, 1e3, 12)], model=model)
    for strength, params in path.params.iterrows():
        c = strength * CURVATURE
        np.testing.assert_allclose(params, np.linalg.solve(A + c, A @ PLAIN + c @ CENTER), atol=1e-6)
    assert path.criterion.is_monotonic_increasing
    assert penalty.strength.tolist() == [2]
    assert len(path.plot().axes) == 3
    plt.close("all")


def test_the_path_jumps_to_a_better_optimum():
    with pm.Model():
        x = pm.Uniform("x", -3, 3)
        MinimumDistance("md", [x**2, 0.1 * x], observed=[1.0, 0.1], covariance=[1e-2, 1e-2], nobs=100)
        pmi.Penalty("left", penalties.quadratic(x, -1))
        path = pmi.penalty_path([1e-4, 1e-3, 0.03, 0.05]).params["x"]
    for strength, found in path.items():
        grid = np.linspace(-3, 3, 60_001)
        assert found == pytest.approx(
            grid[np.argmin((grid**2 - 1) ** 2 + (grid - 1) ** 2 / 100 + strength * (grid + 1) ** 2)], abs=1e-3
        )
    assert path.iloc[0] > 0 > path.iloc[-1]


@pytest.mark.parametrize(
    "grid", [np.array([0, 0.1, 1, 10]), np.r_[0, np.geomspace(0.01, 10, 20)]], ids=["all", "by turns"]
)
def test_strengths_are_selected_for_each_term(grid):
    truth = np.array([0.5, 0.9])
    model, penalty = linear(lambda t: {"good": (t[0] - 0.5) ** 2, "bad": (t[1] + 2) ** 2})
    chosen = pmi.select_strength(
        {"good": grid, "bad": grid}, lambda p: -((p - truth) ** 2).sum(), starts=1, model=model
    )
    assert chosen.strength == {"good": 10, "bad": 0}
    assert penalty.update(strength=chosen.strength).strength.tolist() == [10, 0]
    assert len(chosen.plot().axes) == 2
    plt.close("all")


def test_rolling_forecast_errors_equal_a_direct_calculation():
    y = np.random.default_rng(0).standard_normal(100) + 0.3

    def build(data):
        with pm.Model() as model:
            mu = pm.Flat("mu")
            GMM("mean", lambda y, mu: y - mu, mu, observed=data, weights="identity")
            pmi.Penalty("shrink", mu**2)
        return model

    grid, options = [0, 0.5, 4], {"data": y, "holdout": 10, "folds": 3, "window": 40, "starts": 1}
    expected = [
        np.sqrt(np.mean([(y[e : e + 10] - y[e - 40 : e].mean() / (1 + s)) ** 2 for e in (70, 80, 90)])) for s in grid
    ]
    with build(y) as model:
        for more in ({"n_jobs": 1}, {"n_jobs": 2, "build": build}):
            chosen = pmi.cross_validate_strength(grid, lambda p, train, test: test - p["mu"], **options, **more)
            np.testing.assert_allclose(chosen.scores, expected, rtol=1e-6)
            assert chosen.strength == grid[np.argmin(expected)]
    assert pmi.blocks(model)["mean"].nobs == 100


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        (ridge, {"strength": -1}, "must not be negative"),
        (lambda t: penalties.quadratic(t, 0, -1), {}, "not negative"),
        (lambda t: penalties.quadratic(t, 0, -CURVATURE), {}, "not positive definite"),
        (lambda t: -(t**2).sum(), {}, "negative wherever it was tried"),
        (lambda t: t**2, {}, r"shape \(2,\), but a penalty must be a scalar"),
        (lambda t: penalties.exclude(t, -1e9, 1e9), {}, "infinite or NaN at every starting point"),
        (lambda t: 3.0, {}, "depends on no parameter"),
        (ridge, {"block": "other"}, "no block 'other'"),
    ],
)
def test_bad_penalties(shape, options, message):
    with pytest.raises(InputError, match=message):
        linear(shape, **options)


def test_several_blocks_need_a_choice():
    with pm.Model() as model:
        x = pm.Flat("x")
        with pytest.raises(InputError, match="Build the block first"):
            pmi.Penalty("early", x**2)
        for name, nobs in [("small", 10), ("large", 1000)]:
            MinimumDistance(name, x, observed=1.0, covariance=1.0, nobs=nobs)
        with pytest.raises(InputError, match=r'blocks "small" and "large". Say which'):
            pmi.Penalty("unclear", x**2)
        pmi.Penalty("clear", x**2, block="large")
    assert potential(model, x=1.0) == pytest.approx(-500)


def test_the_business_cycle_model_obeys_its_equations():
    simulator = pmi.models.real_business_cycle(4)
    shocks = np.random.default_rng(0).standard_normal((40_000, 6))
    y, c, k = simulator.fn(shocks, 0.33, 0.99, 0.9, 0.02).T
    np.testing.assert_allclose(c[:-1] + k[1:], y[:-1])
    np.testing.assert_allclose(1 / c[:-1], 0.99 * 0.33 * y[1:] / k[1:] / c[1:])  # the Euler equation holds path by path
    z = np.log(y / k**0.33)
    np.testing.assert_allclose(z[1:] - 0.9 * z[:-1], 0.02 * shocks.T[3:], atol=1e-12)
    np.testing.assert_allclose(z.std(axis=1), 0.02 / np.sqrt(0.19), rtol=0.02)
    assert np.log(y[0]).std() == pytest.approx(np.log(y[-1]).std(), rel=0.02)


def test_kinks_are_told_from_curvature():
    box, x = Box(np.full(2, -5.0), np.full(2, 5.0), np.ones(2)), np.array([0.001, 1.0])
    rests = [lambda p: np.abs(p).sum(axis=1), lambda p: np.exp(p).sum(axis=1), lambda p: np.abs(p - 3).sum(axis=1)]
    assert [near_kink(Objective(np.asarray, np.eye(2), box, rest), x) for rest in rests] == [True, False, False]


def test_a_penalty_that_overrules_the_data_is_reported():
    with pm.Model():
        x = pm.Normal("x", 0, 5)
        MinimumDistance("md", [x], observed=[1.0], covariance=[0.01], nobs=100)
        pmi.Penalty("belief", 0.5 * x**2)
        with pytest.warns(pmi.errors.IndirectWarning, match='moves "x" by more than two'):
            assert pmi.fit().params["x"] == pytest.approx(2 / 3)


def test_a_penalty_and_a_likelihood_count_in_a_nested_model():
    y = np.random.default_rng(0).standard_normal(100) + 0.3
    with pm.Model() as outer:
        with pm.Model("inner"):
            mu = pm.Flat("mu")
            GMM("mean", lambda y, mu: y - mu, mu, observed=y, weights="identity")
            pmi.Penalty("shrink", mu**2)
        pm.Normal("other", mu, 0.1, observed=0.0)  # its precision equals n
    assert pmi.fit(model=outer).params["inner::mu"] == pytest.approx(y.mean() / 3)
