"""The uncompiled fast paths, against PyTensor's and PyMC's own."""

import os

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pymc_indirect as pmi
from pymc_indirect._compat import pareto_k
from pymc_indirect._engine.evaluator import Evaluator
from pymc_indirect._engine.graphs import pushforward
from pymc_indirect._engine.parallel import Workers
from pymc_indirect._engine.space import Space
from pymc_indirect._engine.spread import SpreadEvaluations
from pymc_indirect.kernels import differences, least_squares, tempering
from pymc_indirect.kernels.mixture import Mixture
from pymc_indirect.kernels.rbf import RadialBasis


def test_evaluator_equals_a_compiled_function():
    x, k = pt.dmatrix("x"), pt.lscalar("k")
    data = pytensor.shared(np.arange(3.0))
    outputs = [
        pt.softplus(x).sum(axis=0) + pt.sigmoid(data) * k / 7,
        pt.switch(x > 0, pt.gammaln(abs(x)), pt.erf(x)).T[::-1, None],
        pt.logsumexp(9 * x, axis=1),
        pt.linalg.solve(x.T @ x, data),
        (x > 0).astype("int8").sum() + pt.log(k) + pt.maximum(x, 0).mean() + pt.zeros_like(x),
        pt.set_subtensor(x[0], pt.sort(data) ** 2),
    ]
    plain, fast = pytensor.function([x, k], outputs, mode="FAST_COMPILE"), Evaluator([x, k], outputs)
    values = np.random.default_rng(0).standard_normal((4, 5, 3))
    data.set_value(np.array([3.0, -1.0, 2.0]))
    batched = fast.batched()(values, np.arange(1, 5))
    for i, value in enumerate(values):
        for a, b, c in zip(plain(value, i + 1), fast(value, np.array(i + 1)), batched, strict=True):
            np.testing.assert_allclose(b, a, rtol=1e-9)
            np.testing.assert_allclose(c[i], a, rtol=1e-9)


def test_evaluator_does_not_overflow_in_logsumexp():
    # Against SciPy, since PyTensor 2 overflows here unless it rewrites the graph.
    x, values = pt.dmatrix("x"), 900 * np.random.default_rng(0).standard_normal((4, 5, 3))
    fast = Evaluator([x], [pt.logsumexp(x, axis=1)])
    np.testing.assert_allclose(fast(values[0])[0], special.logsumexp(values[0], axis=1), rtol=1e-9)
    np.testing.assert_allclose(fast.batched()(values)[0], special.logsumexp(values, axis=2), rtol=1e-9)


@pytest.fixture(scope="module")
def varied_model():
    with pm.Model(coords={"sector": ["farm", "firm", "state"]}) as model:
        top = pm.Gamma("top", 3, 2)
        pm.Uniform("nested", 0, top)
        pm.Dirichlet("shares", np.array([1.0, 2.0, 3.0]), dims="sector")
        pm.TruncatedNormal("cut", 1, 2, lower=np.array([-1.0, 0.5]), upper=4)
        pm.Truncated("general", pm.Laplace.dist(0, top), upper=1)
        mixed = pm.NormalMixture("mixed", [0.3, 0.7], mu=[-2, 2], sigma=1)
        pm.Beta("unit", 2, 5)
        pm.Poisson("counts", pt.exp(mixed / 4), observed=[1, 0, 3])
    return model


def test_log_density_equals_pymc(varied_model):
    space = Space.of(varied_model)
    points = space.sample[:5]
    density = space.log_density(varied_model.basic_RVs, [], False)(points)[0]
    plain = pm.model.transform.conditioning.remove_value_transforms(varied_model).compile_logp(mode="FAST_COMPILE")
    for point, value in zip(points, density, strict=True):
        named = dict(zip([rv.name for rv in space.rvs], space.function(space.rvs)(point), strict=True))
        assert value == pytest.approx(plain(named))
        np.testing.assert_allclose(space.coordinates({k: np.asarray(v)[None] for k, v in named.items()})[0], point)


def test_prior_draws_bounds_and_labels(varied_model):
    space = Space.of(varied_model)
    draws = dict(zip(space.labels, space.natural(space.sample).T, strict=True))
    assert stats.kstest(draws["top"], stats.gamma(3, scale=0.5).cdf).pvalue > 0.01
    assert stats.kstest(draws["nested"] / draws["top"], "uniform").pvalue > 0.01
    assert stats.kstest(draws["shares[state]"], stats.beta(3, 3).cdf).pvalue > 0.01
    np.testing.assert_array_equal(space.box.lower[space.slices[varied_model["cut"]]], [-1, 0.5])
    assert space.proper.all()


@pytest.mark.parametrize("upper", [np.inf, 0.7])
def test_least_squares_agrees_with_scipy(upper):
    def residuals(x):
        return np.stack([10 * (x[..., 1] - x[..., 0] ** 2), 1 - x[..., 0], x[..., 0] * x[..., 1] - 2], axis=-1)

    box = differences.Box(np.array([-3.0, -3.0]), np.array([upper, np.inf]), np.ones(2))
    ours = least_squares.levenberg_marquardt(
        least_squares.Objective(residuals, np.eye(3), box), np.array([-0.5, 1.0]), tolerance=1e-9
    )
    theirs = optimize.least_squares(residuals, [-0.5, 1.0], bounds=(box.lower, box.upper), xtol=1e-15, ftol=1e-15)
    assert ours.converged
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)


@pytest.mark.parametrize(
    ("function", "jagged"),
    [(lambda x: np.exp(3 * x), False), (lambda x: 0 * x, False), (lambda x: np.floor(40 * x) / 4, True)],
)
def test_jaggedness(function, jagged):
    box, x = differences.Box(np.array([-9.0]), np.array([9.0]), np.ones(1)), np.array([0.31])
    units = differences.unit_steps(function, x, function(x), box)
    assert differences.is_jagged(function, x, units, box) == jagged


def test_radial_basis_interpolates_smooth_outputs_and_averages_noisy_ones():
    rng = np.random.default_rng(0)
    points, fresh = rng.standard_normal((300, 2)), rng.uniform(-1, 1, (200, 2))
    values = np.column_stack([np.sin(points[:, 0]) * points[:, 1], points[:, 0] + 0.3 * rng.standard_normal(300)])
    predicted = RadialBasis(points, values, np.ones(300, dtype=bool))(fresh)
    assert np.abs(predicted[:, 0] - np.sin(fresh[:, 0]) * fresh[:, 1]).max() < 2e-3
    assert np.std(predicted[:, 1] - fresh[:, 0]) < 0.06


def test_mixture_density_equals_scipy():
    shape = np.array([[2.0, 0.6], [0.6, 1.0]])
    mixture = Mixture.blend([(3, Mixture.single(np.zeros(2), shape)), (1, Mixture.single(np.ones(2), np.eye(2)))])
    points = mixture.draw(20_000, np.random.default_rng(0))
    expected = 0.75 * stats.multivariate_t([0, 0], shape, df=7).pdf(points) + 0.25 * stats.multivariate_t(
        [1, 1], df=7
    ).pdf(points)
    np.testing.assert_allclose(np.exp(mixture.log_density(points)), expected)
    np.testing.assert_allclose(points.mean(axis=0), 0.25, atol=0.04)


def test_exact_correction_repairs_a_wrong_emulator():
    rng = np.random.default_rng(0)
    envelope = Mixture.single(np.zeros(1), 2 * np.eye(1))
    emulated = lambda x: stats.norm.logpdf(x[:, 0], 0.4, 1.2)  # noqa: E731
    particles = tempering.temper(emulated, envelope, 1000, rng)
    points, density = tempering.thinned_draws(emulated, particles, envelope, envelope, 0.05, 40_000, rng)
    draws = points[tempering.independence_chain(stats.norm.logpdf(points[:, 0]) - density, 30, rng), 0]
    assert stats.kstest(draws[::10], "norm").pvalue > 0.01


def test_pareto_k_recovers_a_known_tail():
    weights = stats.genpareto(0.8).rvs(40_000, random_state=1)
    assert pareto_k(np.log(weights)) == pytest.approx(0.8, abs=0.15)


def test_the_pushforward_keeps_inputs_that_enter_alike():
    inputs, tangents = pt.dscalars("a", "b"), pt.dscalars("u", "v")
    change = pushforward(pt.exp((inputs[0] + inputs[1]) * np.arange(3.0)), inputs, tangents)
    value = Evaluator([*inputs, *tangents], [change], rewrite=False)(*map(np.array, [0.5, -0.5, 1.0, 10.0]))[0]
    np.testing.assert_allclose(value, [0, 11, 22])


def test_workers_that_disagree_with_the_parent_are_refused():
    parent = os.getpid()
    with Workers(lambda points: points + (os.getpid() != parent), 2) as workers:
        workers.start()
        workers.call_cost = -1
        with pytest.raises(pmi.errors.InputError, match="other results in parallel"):
            SpreadEvaluations(workers, 10, lambda **_: None)(np.zeros((8, 1)))


@pytest.mark.parametrize("rewrite", [False, True])
def test_small_integer_constants_keep_their_precision(rewrite):
    x = pt.dscalar()
    (value,) = Evaluator([x], [x * pt.log(5) + pt.sqrt(2) + pt.exp(x > 0)], rewrite=rewrite)(np.array(1.0))
    assert value == pytest.approx(np.log(5) + np.sqrt(2) + np.e, rel=2e-7)
