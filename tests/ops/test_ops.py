import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from toys import N, Y, location_scale, mean_and_sd, normal_model

import pymc_indirect as pmi
from pymc_indirect.errors import InputError, UserFunctionError
from pymc_indirect.likelihoods import IndirectInference
from pymc_indirect.ops import black_box
from pymc_indirect.ops.black_box import BlackBox, Jacobian, black_box_nodes

POINT = {"mu": 0.8, "sigma_log__": 0.6}


def curve(a, b):
    return np.array([a * b[0], np.sin(a) + b[1] ** 2, b[0] * b[1]])


def curve_jacobian(a, b):
    return np.array([b[0], np.cos(a), 0]), np.array([[a, 0], [0, 2 * b[1]], [b[1], b[0]]])


@pytest.mark.parametrize(
    ("function", "jacobian", "mode"),
    [
        (curve, None, "FAST_COMPILE"),
        (curve, curve_jacobian, None),
        (curve, None, "NUMBA"),
        (numba.njit(curve), None, "NUMBA"),
    ],
)
def test_black_box_gradient(function, jacobian, mode):
    a, b = pt.dscalar(), pt.dvector()
    out = black_box(function, [a, b], shape=(3,), jacobian=jacobian)
    cotangent, values = np.array([1.0, -2.0, 0.5]), (0.7, np.array([1.5, -0.4]))
    gradients = pytensor.function([a, b], pt.grad(out @ cotangent, [a, b]), mode=mode)(*values)
    for ours, exact in zip(gradients, curve_jacobian(*values), strict=True):
        np.testing.assert_allclose(ours, cotangent @ exact, rtol=1e-12 if jacobian else 1e-5)


def exact_gradient(block):
    shocks, weights, sigma = block.get("shocks"), block.get("weights"), np.exp(POINT["sigma_log__"])
    slope = np.array([[1, sigma * shocks.mean()], [0, sigma * shocks.std(axis=1).mean()]])
    g = mean_and_sd(Y) - np.array([POINT["mu"], 0]) - slope[:, 1]
    return N * slope.T @ weights @ g + [-POINT["mu"] / 100, 1 - sigma**2 / 100]


def data_jacobian(shocks, mu, sigma):
    return np.stack([np.ones_like(shocks), shocks], axis=-1)


def graph_statistics(y):
    return pt.stack([pt.mean(y), pt.std(y)])


def scanned(shocks, mu, sigma):
    return pytensor.scan(lambda e, m, s: m + s * e, [shocks], non_sequences=[mu, sigma], return_updates=False)


ROUTES = {
    "differences": ({}, mean_and_sd, 1e-4, True),
    "jacobian": ({"jacobian": data_jacobian}, mean_and_sd, 1e-7, True),
    "jacobian and graph": ({"jacobian": data_jacobian, "vectorized": True}, graph_statistics, 1e-11, True),
    "graph and function": ({"symbolic": True}, mean_and_sd, 1e-4, True),
    "function and graph": ({}, graph_statistics, 1e-4, True),
    "graphs": ({"symbolic": True}, graph_statistics, 1e-11, False),
}


@pytest.mark.parametrize("route", ROUTES)
def test_model_gradient_on_every_route(route):
    options, auxiliary, tolerance, has_black_box = ROUTES[route]
    model, block = normal_model(pmi.Simulator(location_scale, shocks=N, **options), auxiliary=auxiliary)
    np.testing.assert_allclose(model.compile_dlogp(mode="FAST_COMPILE")(POINT), exact_gradient(block), rtol=tolerance)
    assert bool(black_box_nodes(model.potentials)) == has_black_box


def test_a_scan_is_recognised_and_differentiated_exactly():
    model, block = normal_model(
        pmi.Simulator(scanned, shocks=N), auxiliary=graph_statistics, replications=2, covariance_draws=50
    )
    assert not black_box_nodes(model.potentials)
    np.testing.assert_allclose(model.compile_dlogp()(POINT), exact_gradient(block), rtol=1e-10)


def test_a_wrong_jacobian_is_refused():
    simulator = pmi.Simulator(location_scale, shocks=N, jacobian=lambda e, mu, sigma: (np.ones(N), 2 * e))
    with pytest.raises(InputError, match=r'disagrees with finite differences for "sigma"'):
        normal_model(simulator)


def test_value_and_gradient_share_one_simulation_and_skip_constants():
    calls = []

    def simulate(shocks, mu, sigma, shift):
        calls.append(1)
        return mu + shift.sum() + sigma * shocks

    with pm.Model() as model:
        params = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 10), pm.Data("shift", np.zeros(5))
        simulator = pmi.Simulator(simulate, shocks=N, vectorized=True)
        IndirectInference("y", simulator, *params, auxiliary=mean_and_sd, observed=Y, random_seed=1)
    function = model.compile_fn([model.logp(), model.dlogp()])
    calls.clear()
    function(POINT)
    assert len(calls) == 3


def test_steps_respect_scale_and_bounds():
    def simulate(shocks, tiny, share):
        assert 0 < share < 1
        return np.sin(tiny * 1e9) + np.sqrt(1 - share) * shocks

    with pm.Model():
        params = (
            pm.Uniform("tiny", 0, 1e-9, default_transform=None),
            pm.Uniform("share", 0, 1, default_transform=None),
        )
        simulator = pmi.Simulator(simulate, shocks=N)
        block = IndirectInference(
            "y", simulator, *params, auxiliary=pmi.auxiliary.Moments(), observed=Y / 4, random_seed=1
        )
    implied, shocks = block.tensor("implied"), block.get("shocks")
    slopes = pytensor.function(
        params, [pt.grad(implied[0], params[0]), pt.grad(implied[1], params[1])], mode="FAST_COMPILE"
    )
    np.testing.assert_allclose(slopes(3e-10, 1 - 1e-12), [1e9 * np.cos(0.3), -shocks.var(axis=1).mean()], rtol=1e-4)


@numba.njit
def fragile(shocks, mu, sigma):
    if mu > 100:
        raise ValueError("too far")
    return mu + sigma * shocks if mu < 50 else shocks * np.nan


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_native_code_failures_and_exceptions(mode, monkeypatch):
    model, block = normal_model(pmi.Simulator(fragile, shocks=N), auxiliary=numba.njit(mean_and_sd))
    python_calls = []
    for op in (BlackBox, Jacobian):
        monkeypatch.setattr(op, "value", lambda self, *a, plain=op.value: python_calls.append(1) or plain(self, *a))
    function = model.compile_fn([model.logp(), model.dlogp()], mode=mode)

    np.testing.assert_allclose(function(POINT)[1], exact_gradient(block), rtol=1e-4)
    assert bool(python_calls) == (mode != "NUMBA")

    before = block.failures
    value, gradient = function(POINT | {"mu": 60.0})
    assert value == -np.inf
    assert np.isfinite(gradient).all()
    assert block.failures == before + 1
    with pytest.raises(UserFunctionError, match=r"ValueError at mu=200.0, sigma=1.8.*too far"):
        function(POINT | {"mu": 200.0})


def test_a_failing_graph_gives_minus_infinity_and_a_finite_gradient():
    simulator = pmi.Simulator(lambda e, mu, sigma: pt.sqrt(mu) + sigma * e, shocks=N)
    model, _ = normal_model(simulator, auxiliary=pmi.auxiliary.Moments())
    value, gradient = model.compile_fn([model.logp(), model.dlogp()])(POINT | {"mu": -1.0})
    assert value == -np.inf
    assert np.isfinite(gradient).all()
