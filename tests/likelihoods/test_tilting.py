"""Density projections, against closed forms, quadrature and R's gmm."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, optimize, special, stats
from toys import REFERENCE, check_gradient

import pymc_indirect as pmi
from pymc_indirect import errors
from pymc_indirect.likelihoods import ETEL, ExponentialTilting
from pymc_indirect.ops.tilting import dual as tilting

RNG = np.random.default_rng(0)
Y, Z = 0.8 + RNG.standard_normal(60), RNG.uniform(-1, 1, 60)
POSITIVE, PAIRS = np.exp(0.3 * Y), np.column_stack([Y, Z])


def pointwise(block, **point):
    return pmi.ops.values_at([block.tensor("log likelihood")], point, model=block.model)[0][0]


def shifted(observed=Y, **options):
    with pm.Model() as model:
        options = {"base": pm.Normal.dist(0, 1), "draws": 100} | options
        block = ExponentialTilting(
            "y", lambda x, theta: x - theta, pm.Normal("theta", 0, 3), observed=observed, **options
        )
    return model, block


@pytest.mark.parametrize(
    ("options", "tolerance"), [({}, 1e-7), ({"draws": 5000}, 1e-7), ({"rule": "sobol", "draws": 4096}, 0.02)]
)
def test_a_normal_base_projects_to_a_shifted_normal(options, tolerance):
    _, block = shifted(random_seed=0, **options)
    for theta in (-1.0, 0.0, 2.0):
        np.testing.assert_allclose(pointwise(block, theta=theta), stats.norm.logpdf(Y, theta), atol=tolerance)
    assert (pointwise(block, theta=9.0) == -np.inf).all() and block.failures
    with pytest.raises(errors.InputError, match="no projection"):
        block.distribution({"theta": 9.0})


def test_the_closed_form_of_the_euler_equation():
    """Appendix 3.7.1: tilting by e1 e2 - k gives mu / (1 - mu^2) = k, and the variances 1 / (1 - mu^2)."""
    means, k = np.column_stack([0.5 * Z, -Z]), 0.6 * Z
    with pm.Model():
        block = ExponentialTilting(
            "y",
            lambda x, s: (x[..., 0] - means[:, 0]) * (x[..., 1] - means[:, 1]) - s * k,
            pm.Normal("s", 1, 0.1),
            base=pm.MvNormal.dist(means, np.eye(2)),
            observed=PAIRS,
        )
    mu = (np.sqrt(1 + 4 * k**2) - 1) / (2 * k)
    np.testing.assert_allclose(block.projection({"s": 1.0})["moment[0]"], mu, atol=1e-7)
    laws = [
        stats.multivariate_normal(m, np.array([[1, u], [u, 1]]) / (1 - u**2)) for m, u in zip(means, mu, strict=True)
    ]
    np.testing.assert_allclose(
        pointwise(block, s=1.0), [law.logpdf(x) for law, x in zip(laws, PAIRS, strict=True)], atol=1e-6
    )
    np.testing.assert_allclose(
        block.density([[0.1, 0.2]], {"s": 0.0}, {"s": 1.0}, row=3), laws[3].pdf([0.1, 0.2]), rtol=1e-6
    )
    assert len(block.plot_counterfactual({"s": 1.0}, {"s": -1.0}).axes[0].collections) == 2


BASES = {
    "normal": (lambda a: pm.Normal.dist(1, a), (-9, 11)),
    "log-normal": (lambda a: pm.LogNormal.dist(0, a / 2), (0, 90)),
    "exp": (lambda a: pt.exp(pm.Normal.dist(a - 1, 0.5)), (0, 90)),
    "t": (lambda a: pm.StudentT.dist(5 * a, mu=1, sigma=a), (-300, 300)),
    "gamma": (lambda a: pm.Gamma.dist(3 * a, 2 * a), (0, 40)),
    "exponential": (lambda a: pm.Exponential.dist(a), (0, 40)),
    "uniform": (lambda a: pm.Uniform.dist(0, 3 * a), (0, 3)),
}


@pytest.mark.parametrize("name", BASES)
def test_the_density_integrates_to_one_meets_its_moments_and_has_a_gradient(name):
    def moments(x, theta, library=pt):
        return {"level": library.tanh(x) - theta, "shape": 1 / (1 + x**2) - 0.45}

    with pm.Model() as model:
        theta, a = pm.Normal("theta", 0.75, 0.01), pm.Normal("a", 1, 0.01)
        block = ExponentialTilting("y", moments, theta, base=BASES[name][0](a), observed=POSITIVE, draws=600)
    x = np.sinh(np.linspace(*np.arcsinh(BASES[name][1]), 20_001)).clip(
        BASES[name][1][0] + 1e-12, BASES[name][1][1] - 1e-12
    )
    density = block.density(x, {"theta": 0.75, "a": 1.0})
    integrals = [integrate.simpson(density * f, x=x) for f in (1, *moments(x, 0.75, np).values())]
    np.testing.assert_allclose(integrals, [1, 0, 0], atol=1e-6)
    check_gradient(model)


def test_a_bernoulli_base_is_summed_exactly():
    y = (Y > 0.5).astype(int)
    with pm.Model() as model:
        b = pm.Normal("b")
        block = ExponentialTilting("y", lambda x: x - pm.math.sigmoid(b * Z), base=pm.Bernoulli.dist(0.3), observed=y)
    np.testing.assert_allclose(pointwise(block, b=2.0), stats.bernoulli.logpmf(y, special.expit(2 * Z)), atol=1e-10)
    check_gradient(model)


@pytest.mark.parametrize("ridge", [0.0, 0.01])
@pytest.mark.parametrize("case", ["log-normal pair", "mixed", "columns"])
def test_conditional_multivariate_projections(case, ridge):
    with pm.Model() as model:
        theta, a = pm.Normal("theta", 0.1, 0.01), pm.Normal("a", 0.3, 0.01)
        if case == "log-normal pair":
            cov = pt.stack([[a, 0.1], [0.1, 0.5]]) / 9
            base, observed = pt.exp(pm.MvNormal.dist(np.outer(Z, [0.1, 0]), cov)), np.exp(PAIRS / 3)
        elif case == "mixed":
            base = [pm.Bernoulli.dist(a), pm.Gamma.dist(10 * a + Z, 3), pm.MvNormal.dist(np.zeros(2), np.eye(2))]
            observed = np.column_stack([Z > 0, POSITIVE, PAIRS])
        else:
            base, observed = pm.Normal.dist([1.0, 0.5], a), PAIRS

        def moments(x):
            return pt.stack(
                [pt.tanh(x[..., 0] - x[..., 1]) + theta * Z, x[..., 0] ** 2 / (1 + x[..., 0] ** 2) - 0.4], axis=-1
            )

        block = ExponentialTilting("y", moments, base=base, observed=observed, draws=1500, ridge=ridge, random_seed=0)
    nodes = block.distribution({"theta": 0.1, "a": 0.3}, row=5)
    miss = abs(nodes["probability"] @ np.tanh(nodes["y0"] - nodes["y1"]) + 0.1 * Z[5])
    assert nodes["probability"].sum() == pytest.approx(1) and (1e-4 < miss < 0.3 if ridge else miss < 1e-10)
    check_gradient(model)


@pytest.mark.parametrize("ridge", [0.0, 0.05])
def test_newton_equals_scipy(ridge):
    rng = np.random.default_rng(1)
    moments, log_weights = rng.standard_t(3, (6, 3, 800)) + rng.normal(0, 1, (6, 3, 1)), np.full((1, 800), -np.log(800))
    moments[5, 0] = np.abs(moments[5, 0])
    mu, a, _ = tilting.project(moments.transpose(1, 2, 0).copy(), log_weights.T, ridge, 100, np.arange(6))
    assert np.isnan(a).tolist() == [False] * 5 + [not ridge]
    for m, found, normalizer in zip(moments[:5], mu, a, strict=False):

        def objective(x, m=m):
            value = special.logsumexp(x @ m + log_weights)
            return np.logaddexp(0, value) + ridge * x @ x if ridge else value

        np.testing.assert_allclose(
            found, optimize.minimize(objective, np.zeros(3), tol=1e-9, jac="3-point").x, atol=1e-6
        )
        assert normalizer == pytest.approx(special.logsumexp(found @ m + log_weights), abs=1e-11)


def test_the_sandwich_repairs_a_wrong_base():
    model, block = shifted(2 * Y)
    result = pmi.fit(model=model)
    np.testing.assert_allclose(
        [*result.params, *result.std_errors], [2 * Y.mean(), 2 * Y.std() / np.sqrt(60)], rtol=1e-5
    )
    block.update(observed=Y)
    copy = cloudpickle.loads(cloudpickle.dumps(pm.do(model, {})))
    assert pmi.fit(model=copy).params.item() == pytest.approx(Y.mean())


def test_it_is_an_observed_variable_with_loo_and_predictive_draws():
    model, _ = shifted()
    with model:
        idata = pmi.sample(300, cores=1, random_seed=0, progressbar=False)
        predictive = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False).posterior_predictive["y"]
    theta = idata.posterior["theta"].values
    assert idata.posterior.attrs["sampling_method"] == "tempering" and "y ~" in model.str_repr()
    np.testing.assert_allclose([theta.mean(), theta.std()], [Y.mean(), 60**-0.5], atol=0.025)
    np.testing.assert_allclose(idata.log_likelihood["y"], stats.norm.logpdf(Y, theta[..., None]), atol=1e-7)
    np.testing.assert_allclose([predictive.mean(), predictive.std()], [theta.mean(), np.sqrt(1 + 1 / 60)], atol=0.02)
    np.testing.assert_array_equal(idata.observed_data["y"], Y)
    assert (az.loo(idata, pointwise=True).pareto_k < 0.7).all()


def test_pm_data_is_followed_and_checked():
    with pm.Model():
        data = pm.Data("data", POSITIVE)
        ExponentialTilting(
            "y", lambda x, m: x - m, pm.Uniform("m", 1, 3), base=pm.Exponential.dist(0.7), observed=data, draws=200
        )
        pm.set_data({"data": 1.2 * POSITIVE[:30]})
        assert pmi.fit().params.item() == pytest.approx(1.2 * POSITIVE[:30].mean())
        pm.set_data({"data": -POSITIVE})
        with pytest.raises(errors.InputError, match="outside the support"):
            pmi.fit()


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        (Y + 4, {"rule": "sobol", "draws": 256, "random_seed": 0}, "effective base draws"),
        (Y + 1, {"base": pm.StudentT.dist(4)}, "tails are too heavy"),
    ],
)
def test_fragile_projections_are_reported(observed, options, message):
    with pytest.warns(errors.IndirectWarning) as caught:
        pmi.fit(model=shifted(observed, **options)[0])
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("moments", "base", "message"),
    [
        (lambda x, t: x - t, lambda: pm.LogNormal.dist(), "outside the support of the LogNormal base, first -"),
        (lambda x, t: x - t, lambda: pm.Uniform.dist(-0.5, 9), "rows .* outside the support"),
        (lambda x, t: x - t, lambda: pm.Poisson.dist(2), '"poisson" is unsupported'),
        (lambda x, t: x - t, lambda: stats.norm(), "unsupported"),
        (lambda x, t: x - t, lambda: pm.Normal("named"), "a variable of the model"),
        (lambda x, t: x - t, lambda: pm.Normal.dist(np.zeros(7)), "does not fit 60"),
        (lambda x, t: x - t, lambda: pm.MvNormal.dist(np.zeros(2), np.eye(2)), "2 dimensions"),
        (lambda x, t: {"a": x - t, "b": 2 * (t - x)}, lambda: pm.Normal.dist(), '"a" and "b" are collinear'),
        (lambda x, t: x**2 + pt.exp(t), lambda: pm.Normal.dist(), "no projection"),
        (lambda x, t: pt.log(x) - t, lambda: pm.Normal.dist(), "NaN or infinite on part of the base's support"),
        (lambda x, t: (x - t).mean(), lambda: pm.Normal.dist(), "one value for each draw"),
        (lambda x, t: float(x) - t, lambda: pm.Normal.dist(), "must build a PyTensor graph"),
    ],
)
def test_bad_input(moments, base, message):
    with pm.Model(), pytest.raises(errors.InputError, match=message):
        ExponentialTilting("y", moments, pm.Normal("t"), base=base(), observed=Y, draws=100)


def etel_model():
    i = np.arange(1, 151)
    x = 1 + 2 * special.ndtri(i * 0.6180339887 % 1) + 0.5 * np.sin(i**2)
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 3), pm.HalfNormal("sd", 3)
        e = np.random.default_rng(0).permutation(x) - mean
        ETEL("x", [e, e**2 - sd**2, e**3, e**4 - 3 * sd**4])
    return model


def test_etel_agrees_with_r():
    model = etel_model()
    result = pmi.fit(model=model)
    np.testing.assert_allclose(result.params, np.loadtxt(REFERENCE / "etel.txt"), atol=1e-5)
    assert result.j_test.df == 2 and 0.05 < result.j_test.pvalue < 1
    check_gradient(model, point=[1.1, 1.9])


def test_etel_of_a_mean_and_its_guards():
    with pm.Model():
        theta = pm.Normal("theta")
        with pytest.raises(errors.SingularCovarianceError, match="collinear"):
            ETEL("y", [Y - theta, 3 * (Y - theta)])
        with pytest.raises(errors.InputError, match="convex hull"):
            ETEL("y", [Y**2 + theta**2])
        ETEL("y", [np.sort(Y) - theta])
        with pytest.warns(errors.IndirectWarning, match="serially correlated"):
            result = pmi.fit()
    np.testing.assert_allclose([*result.params, *result.std_errors], [Y.mean(), Y.std() / np.sqrt(60)], rtol=1e-4)
