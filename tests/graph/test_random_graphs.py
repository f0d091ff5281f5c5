"""Seeded property tests: on random graphs and random priors, our values are PyTensor's and PyMC's."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import scipy.sparse
from pytensor import sparse
from pytensor import tensor as pt
from pytensor.compile.mode import Mode

from pymc_indirect._fitting.density import Density
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect._graph.space import Space

SIZE = 4
MATRIX = np.random.default_rng(0).normal(size=(SIZE, SIZE)) + 3 * np.eye(SIZE)
REWRITTEN = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only")

# Each takes a vector and gives one. The first group overflows or cancels unless it is rewritten.
UNSTABLE = [
    lambda x: pt.exp(x) / (1 + pt.exp(x)),
    lambda x: pt.log(1 + pt.exp(x)),
    lambda x: pt.log(pt.sigmoid(x)),
    lambda x: pt.log(1 - pt.sigmoid(x)),
    lambda x: pt.log(pt.exp(x).sum()) + x,
    lambda x: pt.log(pt.special.softmax(x, axis=-1)),
    lambda x: pt.log(pt.erfc(x)),
    lambda x: pm.logp(pm.Bernoulli.dist(logit_p=x), 0),
]
UNARY = [
    *UNSTABLE,
    *(pt.tanh, pt.abs, pt.square, pt.sin, pt.arctan, pt.erf, pt.floor, pt.sign, pt.cumsum, pt.sort, pt.softplus),
    lambda x: pt.gammaln(1 + x**2),
    lambda x: x[::-1],
    lambda x: x[[2, 0, 0, 1]],
    lambda x: pt.set_subtensor(x[1:3], x[0]),
    lambda x: x - x.mean(),
    lambda x: x / (1 + x.std()),
    lambda x: x - x.max(),
    lambda x: pt.clip(x, -1, 2),
    lambda x: MATRIX @ x,
    lambda x: pt.linalg.solve(MATRIX + pt.diag(x**2), x),
    lambda x: pt.outer(x, x).sum(axis=0),
    lambda x: x.reshape((2, 2)).T.ravel(),
    lambda x: x + (x > 0).sum() // 2,
    lambda x: x + x.argmax(),
    lambda x: x * np.float32(0.1) + np.int8(3),
    lambda x: x + x[x > 0].sum(),
    lambda x: x + pt.arange(1 + (x > 0).sum()).sum(),
    lambda x: sparse.structured_dot(sparse.as_sparse(scipy.sparse.csr_matrix(np.triu(MATRIX))), x[:, None])[:, 0],
]
BINARY = [
    *(pt.add, pt.sub, pt.mul, pt.maximum, pt.arctan2, pt.logaddexp),
    lambda x, y: x / (1 + y**2),
    lambda x, y: (1 + pt.abs(x)) ** pt.tanh(y),
    lambda x, y: pt.switch(x > y, x, 2 * y),
    lambda x, y: pt.concatenate([x[:1], y[1:]]),
    lambda x, y: x * pt.dot(x, y),
]


def random_graph(rng, leaves, depth):
    if depth == 0:
        return leaves[rng.integers(len(leaves))]
    if rng.random() < 0.6:
        return UNARY[rng.integers(len(UNARY))](random_graph(rng, leaves, depth - 1))
    return BINARY[rng.integers(len(BINARY))](*(random_graph(rng, leaves, depth - 1) for _ in range(2)))


def pytensor_function(inputs, output):
    with pytensor.config.change_flags(cxx=""):
        return pytensor.function(inputs, output, mode=REWRITTEN, on_unused_input="ignore")


@pytest.mark.parametrize("seed", range(40))
def test_random_graphs_have_pytensors_values(seed):
    rng = np.random.default_rng(seed)
    inputs = [pt.vector(name, shape=(SIZE,)) for name in "xy"]
    output = random_graph(rng, [*inputs, pytensor.shared(rng.normal(size=SIZE), shape=(SIZE,))], 3)
    points = rng.normal(size=(2, 5, SIZE))
    reference = pytensor_function(inputs, output)
    with np.errstate(all="ignore"):
        expected = [reference(x, y) for x, y in zip(*points, strict=True)]
    evaluator = Evaluator(inputs, [output])
    np.testing.assert_allclose(evaluator(*points[:, 0])[0], expected[0], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(evaluator.batched()(*points)[0], expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("index", range(len(UNSTABLE)))
def test_unstable_forms_are_finite_where_pytensors_are(index):
    x = pt.vector(shape=(SIZE,))
    point = np.array([-800.0, -60.0, 60.0, 800.0])
    with np.errstate(all="ignore"):
        expected = pytensor_function([x], UNSTABLE[index](x))(point)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(Evaluator([x], [UNSTABLE[index](x)])(point)[0], expected, rtol=1e-9)


# Each takes a name, a real location and a positive scale.
PRIORS = [
    lambda name, m, s: pm.Normal(name, m, s),
    lambda name, m, s: pm.StudentT(name, 3 + s, mu=m, shape=2),
    lambda name, m, s: pm.Laplace(name, m, s),
    lambda name, m, s: pm.Logistic(name, m, s),
    lambda name, m, s: pm.SkewNormal(name, mu=m, sigma=s, alpha=2),
    lambda name, m, s: pm.HalfCauchy(name, s),
    lambda name, m, s: pm.LogNormal(name, m, s),
    lambda name, m, s: pm.Gamma(name, 2, s),
    lambda name, m, s: pm.InverseGamma(name, 3, s),
    lambda name, m, s: pm.Weibull(name, 2, s),
    lambda name, m, s: pm.Beta(name, 1 + s, 2),
    lambda name, m, s: pm.Uniform(name, m - s, m + s),
    lambda name, m, s: pm.Triangular(name, m - s, m + 2 * s, m),
    lambda name, m, s: pm.TruncatedNormal(name, m, s, lower=-1),
    lambda name, m, s: pm.VonMises(name, m, s),
    lambda name, m, s: pm.Dirichlet(name, s + np.ones(3)),
    lambda name, m, s: pm.ZeroSumNormal(name, s, shape=3),
    lambda name, m, s: pm.MvNormal(name, m + np.zeros(2), s * np.array([[1, 0.5], [0.5, 1]])),
    lambda name, m, s: pm.NormalMixture(name, [0.3, 0.7], pt.stack([m - 1, m + 1]), s),
    lambda name, m, s: pm.GaussianRandomWalk(name, m, s, init_dist=pm.Normal.dist(), steps=2),
]


@pytest.mark.parametrize("seed", range(len(PRIORS)))
def test_random_priors_have_pymcs_density(seed):
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        location, scale = 0.2, 0.8
        for i, choice in enumerate([rng.integers(len(PRIORS)), seed]):
            value = PRIORS[choice](f"v{i}", location, scale).ravel()[0]
            location, scale = pt.tanh(value), 0.5 + pt.exp(value) / (1 + pt.exp(value))
    space = Space.of(model)
    points = space.draw(3, rng)
    assert space.proper.all()

    untransformed = pm.model.transform.conditioning.remove_value_transforms(model)
    logp = untransformed.compile_logp(mode="FAST_COMPILE")
    values = [space.function(space.rvs)(point) for point in points]
    with np.errstate(all="ignore"):
        expected = [logp({rv.name: value for rv, value in zip(space.rvs, row, strict=True)}) for row in values]
    np.testing.assert_allclose(space.log_density(space.rvs, [], False)(points)[0], expected, rtol=1e-8)
    assert Density(space, space.rvs, []).differentiable
