"""The uncompiled fast paths, against PyTensor's and PyMC's own."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_indirect._graph.editing import pushforward
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.space import Space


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
    points = space.prior_sample[:5]
    density = space.log_density(varied_model.basic_RVs, [], False)(points)[0]
    plain = pm.model.transform.conditioning.remove_value_transforms(varied_model).compile_logp(mode="FAST_COMPILE")
    for point, value in zip(points, density, strict=True):
        named = dict(zip([rv.name for rv in space.rvs], space.function(space.rvs)(point), strict=True))
        assert value == pytest.approx(plain(named))
        np.testing.assert_allclose(space.coordinates({k: np.asarray(v)[None] for k, v in named.items()})[0], point)


def test_prior_draws_bounds_and_labels(varied_model):
    space = Space.of(varied_model)
    draws = dict(zip(space.labels, space.natural(space.prior_sample).T, strict=True))
    assert stats.kstest(draws["top"], stats.gamma(3, scale=0.5).cdf).pvalue > 0.01
    assert stats.kstest(draws["nested"] / draws["top"], "uniform").pvalue > 0.01
    assert stats.kstest(draws["shares[state]"], stats.beta(3, 3).cdf).pvalue > 0.01
    np.testing.assert_array_equal(space.box.lower[space.slices[varied_model["cut"]]], [-1, 0.5])
    assert space.proper.all()


def test_the_pushforward_keeps_inputs_that_enter_alike():
    inputs, tangents = pt.dscalars("a", "b"), pt.dscalars("u", "v")
    change = pushforward(pt.exp((inputs[0] + inputs[1]) * np.arange(3.0)), inputs, tangents)
    value = Evaluator([*inputs, *tangents], [change], rewrite=False)(*map(np.array, [0.5, -0.5, 1.0, 10.0]))[0]
    np.testing.assert_allclose(value, [0, 11, 22])


@pytest.mark.parametrize("rewrite", [False, True])
def test_small_integer_constants_keep_their_precision(rewrite):
    x = pt.dscalar()
    (value,) = Evaluator([x], [x * pt.log(5) + pt.sqrt(2) + pt.exp(x > 0)], rewrite=rewrite)(np.array(1.0))
    assert value == pytest.approx(np.log(5) + np.sqrt(2) + np.e, rel=2e-7)


WITHOUT_A_UFUNC = {
    "cube": lambda x: pt.exp(x) * x**3,
    "negative power": lambda x: pt.exp(x) * x**-6,
    "clip": lambda x: pt.clip(x, 0.5, 1.5),
    "crossed clip": lambda x: pt.clip(x, 1.5, 0.5),
    "indicators": lambda x: pt.exp(x) * (x > 0.1) * (x < 5),
    "counts": lambda x: pt.exp(x) * ((x > 0.1).astype("int64") + (x > 1) + (x > 5)),
    "softplus of integers": lambda x: pt.softplus(x.astype("int64")),
    "copy": lambda x: x.copy() + 1,
    "log1mexp": lambda x: pt.log1mexp(-x),
    "trigamma": lambda x: pt.grad(pt.psi(x).sum(), x),
}


@pytest.mark.parametrize("name", WITHOUT_A_UFUNC)
def test_elementwise_ops_do_not_loop_in_python(name, monkeypatch):
    x, values = pt.dvector("x"), np.geomspace(1e-3, 50, 200)
    graph = WITHOUT_A_UFUNC[name](x)
    expected = pytensor.function([x], graph, mode="FAST_COMPILE")(values)
    fast = Evaluator([x], [graph])
    fast(values)  # the first call compares each shortcut with PyTensor's own code
    monkeypatch.setattr(pt.elemwise.Elemwise, "perform", None)
    np.testing.assert_allclose(fast(values)[0], expected, rtol=1e-12)


def test_a_scalar_series_is_compiled(monkeypatch):
    shape, values = pt.dvector("shape"), np.linspace(0.5, 4, 20)
    fast = Evaluator([shape], [pt.grad(pt.gammainc(shape, 1.5).sum(), shape)])
    monkeypatch.setattr(pytensor.scalar.loop.ScalarLoop, "perform", None)
    by_differences = (special.gammainc(values + 1e-6, 1.5) - special.gammainc(values - 1e-6, 1.5)) / 2e-6
    np.testing.assert_allclose(fast(values)[0], by_differences, rtol=1e-5)


def test_threads_may_share_a_compiled_graph():
    """Tilting evaluates the moments of its nodes on threads."""
    x = pt.dvector("x")
    steps = pytensor.scan(lambda last, x: pt.tanh(last) + x, None, [x], [x], n_steps=20, return_updates=False)
    shared = Evaluator([x], [steps[-1]])
    inputs = np.random.default_rng(0).standard_normal((200, 3000))
    expected = [shared(row)[0] for row in inputs]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal([result[0] for result in pool.map(shared, inputs)], expected)
