"""Models that PyMC accepts, through a block, a fit and a sampler."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytest
import scipy.sparse
from pytensor import sparse
from pytensor import tensor as pt
from pytensor.graph import Apply, Op

import pymc_indirect as pmi
from pymc_indirect._graph import numpy_ops
from pymc_indirect._graph.evaluator import Evaluator
from pymc_indirect.likelihoods import ETEL, GMM, MinimumDistance

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # PyMC 5 calls the module experimental
    import pymc.dims as pmd

QUIET = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def match(value, observed, variance=1e-3):
    return MinimumDistance("m", value, observed=observed, covariance=[variance] * len(observed), nobs=1)


def logit_fit(probability):
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    d = 1.0 * (1.5 * x + rng.logistic(size=500) > 0)
    x[0], d[0] = 1000, 1
    with pm.Model():
        GMM("m", [(d - probability(pm.Uniform("b", 0, 4) * x)) * np.tanh(x)], covariance="iid")
        result = pmi.fit()
    return result.params["b"], result.std_errors["b"]


def test_a_logit_that_overflows_as_written():
    written_out = logit_fit(lambda u: pt.exp(u) / (1 + pt.exp(u)))
    np.testing.assert_allclose(written_out, logit_fit(pm.math.sigmoid), rtol=1e-7)
    assert written_out[0] == pytest.approx(1.276, abs=1e-3)


def test_deterministics_are_stabilised():
    with pm.Model():
        b = pm.Normal("b")
        pm.Deterministic("loglik", pm.logp(pm.Bernoulli.dist(logit_p=60 * b), 0))
        match([b], [1.0])
        posterior = pmi.sample(200, method="tempering", **QUIET).posterior
    np.testing.assert_allclose(posterior["loglik"], -60 * posterior["b"])


@pytest.mark.parametrize("hold", [sparse.as_sparse, pytensor.shared])
def test_sparse_matrices(hold):
    with pm.Model():
        b = pm.Normal("b", shape=2)
        match(sparse.structured_dot(hold(scipy.sparse.csr_matrix(2 * np.eye(2))), b[:, None])[:, 0], [0.2, 0.4])
        result = pmi.fit()
    np.testing.assert_allclose(result.params, [0.1, 0.2], atol=1e-6)
    np.testing.assert_allclose(result.std_errors, np.sqrt(1e-3) / 2, rtol=1e-5)


def test_a_shape_that_depends_on_a_parameter():
    x = np.linspace(0, 1, 2001)
    with pm.Model():
        cut = pm.Uniform("cut", 0, 0.9)
        excess = pt.as_tensor(x)[x > cut] - cut
        match([pm.Deterministic("mean excess", excess.sum() / len(x))], [0.18], 1e-5)
        assert pmi.fit().params["cut"] == pytest.approx(0.4, abs=1e-3)  # (1 - cut)^2 / 2
        posterior = pmi.sample(200, method="tempering", **QUIET).posterior
    np.testing.assert_allclose(posterior["mean excess"], (1 - posterior["cut"]) ** 2 / 2, atol=1e-3)


def test_correlation_priors():
    with pm.Model():
        correlations = pm.LKJCorr("c", n=3, eta=2)
        match(correlations if correlations.ndim == 1 else correlations[np.tril_indices(3, -1)], [0.1, 0.3, 0.2])
        assert pmi.fit().criterion < 1e-8


def test_variables_with_dims():
    observed = [0.1, 0.2, 0.5, 0.7, 0.25, 0.75]
    with pm.Model(coords={"k": ["a", "b"]}):
        weight = pmd.Data("weight", np.array([2.0, 4.0]), dims="k")
        top = pmd.Normal("top")
        level = pmd.Normal("level", top, 1, dims="k")
        spread = pmd.HalfNormal("spread", dims="k")
        shares = pmd.Dirichlet("shares", pmd.as_xtensor(np.ones(2), dims="k"), core_dims="k")
        pmd.Deterministic("scaled", level * weight)
        match(pt.concatenate([(level * weight).values, spread.values, shares.values]), observed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmi.errors.IdentificationWarning)  # top shapes a prior only
            params = pmi.fit().params
        posterior = pmi.sample(200, method="tempering", **QUIET).posterior
    np.testing.assert_allclose(
        params[["level[a]", "level[b]", "spread[b]", "shares[a]"]], [0.05, 0.05, 0.7, 0.25], 1e-4
    )
    np.testing.assert_allclose(posterior["scaled"].mean(["chain", "draw"]), [0.1, 0.2], atol=0.01)


@pytest.mark.parametrize("block", [ETEL, GMM])
def test_single_precision(block):
    y = np.random.default_rng(0).normal(1, 1, 60)
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        block("m", [y - pm.Normal("mu", 0, 5)], **({"covariance": "iid"} if block is GMM else {}))
        assert pmi.fit().params["mu"] == pytest.approx(y.mean(), abs=1e-4)
        posterior = pmi.sample(300, **QUIET).posterior
    assert float(posterior["mu"].mean()) == pytest.approx(y.mean(), abs=0.05)


def test_a_shortcut_that_disagrees_with_pytensor_gives_way(monkeypatch):
    monkeypatch.setattr(numpy_ops, "_elementwise", lambda *_: np.cos)
    x = pt.vector()
    evaluator = Evaluator([x], [pt.sin(x)])
    for point in np.arange(12.0).reshape(2, 6):
        np.testing.assert_allclose(evaluator(point)[0], np.sin(point))


class Twice(Op):
    """An Op that only PyTensor's compiler can run."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        raise NotImplementedError


def test_an_op_without_python_code_goes_to_pytensor():
    replace = pytensor.graph.node_rewriter([Twice])(lambda fgraph, node: [2 * node.inputs[0]])
    pytensor.compile.optdb.register("twice", pytensor.graph.rewriting.basic.in2out(replace), "fast_run", position=0.2)
    x = pt.vector()
    np.testing.assert_allclose(Evaluator([x], [Twice()(x) + 1])(np.ones(2))[0], [3, 3])


def test_a_vector_whose_later_parameter_is_random_can_be_drawn():
    with pm.Model():
        effects = pm.Normal("effects", 0, pm.HalfNormal("spread"), shape=3)
        MinimumDistance("m", effects, observed=[1.0, 2.0, 3.0], covariance=[0.01] * 3, nobs=100)
        with pytest.warns(pmi.errors.IdentificationWarning, match="spread"):
            assert np.allclose(pmi.fit().params.filter(like="effects"), [1, 2, 3])
