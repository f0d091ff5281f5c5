import numpy as np
import pytest
from arch import arch_model
from arch.data import sp500
from scipy import integrate, stats

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect._engine import parallel
from pymc_indirect.data import Layout
from pymc_indirect.errors import InputError
from pymc_indirect.kernels import volatility

RETURNS = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))[-1500:]
JUMPS = (0.0, 0.02, 0.25, 0.2, 0.1, -0.3, 0.7, -0.5)


@pytest.mark.parametrize(
    ("model", "point"),
    [
        (aux.GARCH(), [0.1, 0.15, 0.7]),
        (aux.GARCH(mean=True), [0.2, 0.1, 0.15, 0.7]),
        (aux.GARCH("t"), [0.1, 0.15, 0.7, 0.2]),
        (aux.GARCH("t", mean=True), [0.2, 0.1, 0.15, 0.7, 0.2]),
        (aux.SkewedT(), [1.7, 1.3, 0.6, 0.1]),
    ],
)
def test_analytic_derivatives_equal_differences(model, point):
    derivatives, size = model.objective(Layout.of(RETURNS), RETURNS).derivatives, len(point)
    points = point + 1e-6 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    value, score, hessian = derivatives(np.tile(RETURNS, (len(points), 1)), points, True)
    np.testing.assert_allclose(score[0], (value[1 : size + 1] - value[size + 1 :]) / 2e-6, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(hessian[0], (score[1 : size + 1] - score[size + 1 :]) / 2e-6, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("dist", "mean"), [("normal", False), ("normal", True), ("t", True)])
def test_garch_equals_arch_under_the_same_startup(dist, mean):
    peer = arch_model(RETURNS, mean="constant" if mean else "zero", dist=dist).fit(backcast=0.8, disp="off", tol=1e-12)
    fit = aux.GARCH(dist, mean=mean, startup=0.8).fit(RETURNS)
    np.testing.assert_allclose([1 / v if k == "eta" else v for k, v in fit.params.items()], peer.params, rtol=2e-4)
    assert not fit.binding
    assert fit.func.equals(fit.params)


def test_a_binding_constraint_equals_arch_too(recwarn):
    y = np.random.default_rng(0).standard_normal(800) * np.exp(np.linspace(0, 2, 800))
    fit = aux.GARCH(startup=1.0, min_alpha=0.0).fit(y)
    assert fit.binding == ["alpha + beta <= 1"]
    np.testing.assert_allclose(
        fit.params, arch_model(y, mean="zero").fit(backcast=1.0, disp="off", tol=1e-12).params, rtol=2e-3
    )


def test_the_skewed_t_is_a_density_and_nests_students():
    derivatives = aux.SkewedT().objective(Layout.of(RETURNS), RETURNS).derivatives
    from pymc_indirect.kernels.skewed_t import skewed_t

    mass = integrate.quad(
        lambda y: np.exp(skewed_t(np.array([[y]]), np.array([[3.0, 1.6, 0.7, 0.2]]))[0][0]), -np.inf, np.inf
    )
    assert mass[0] == pytest.approx(1)
    symmetric = derivatives(RETURNS[None], np.array([[3.0, 1.0, 0.7, 0.2]]), True)[0][0]
    assert symmetric == pytest.approx(stats.t.logpdf(RETURNS, 3, 0.2, 0.7).mean())


@pytest.mark.parametrize(("alpha", "skew"), [(0.7, 0.5), (1.0, 0.8), (1.5, -0.6), (2.0, 0.3)])
def test_stable_draws_have_their_characteristic_function(alpha, skew):
    draws, t = (
        pmi.models.alpha_stable(100_000).simulate(alpha, skew, 0.5, 0.2, random_seed=0),
        np.array([0.4, 1.0, 3.0]),
    )
    u = 0.5 * t
    twist = 2 / np.pi * np.log(u) if alpha == 1 else np.tan(np.pi * alpha / 2) * (u ** (1 - alpha) - 1)
    exact = np.exp(0.2j * t - u**alpha * (1 + 1j * skew * twist))
    np.testing.assert_allclose(np.exp(1j * t * draws[:, None]).mean(axis=0), exact, atol=0.008)


def test_stable_draws_are_smooth_through_one():
    at = [pmi.models.alpha_stable(200).simulate(1 + h, 0.8, 1.0, random_seed=0) for h in (-1e-4, -1e-8, 0, 1e-8, 1e-4)]
    for slope in ((at[3] - at[2]) / 1e-8, (at[2] - at[1]) / 1e-8):
        np.testing.assert_allclose(slope, (at[4] - at[0]) / 2e-4, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("level", [-9.0, 90.0])
def test_the_fast_volatility_path_equals_a_plain_one(level):
    shocks = np.random.default_rng(0).standard_normal((3, 50, 2))
    h = np.empty((3, 50))
    h[:, 0] = 0.3 / np.sqrt(1 - 0.81) * shocks[:, 0, 0]
    for t in range(1, 50):
        h[:, t] = 0.9 * h[:, t - 1] + 0.3 * shocks[:, t, 0]
    np.testing.assert_allclose(
        volatility.stochastic_volatility(shocks, level, 0.9, 0.3), np.exp((level + h) / 2) * shocks[..., 1], rtol=1e-12
    )


def test_jump_sizes_have_the_mixture_law_and_move_continuously():
    u = (np.arange(400_000) + 0.5) / 400_000
    sizes = volatility.jump_sizes(u, 0.1, -0.3, 0.7)
    assert (sizes != 0).mean() == pytest.approx(0.1, abs=1e-5)
    assert stats.kstest(sizes[sizes != 0], stats.norm(-0.3, 0.7).cdf).statistic < 1e-3
    assert np.abs(volatility.jump_sizes(u, 0.1001, -0.3, 0.7) - sizes).max() < 2e-3


def test_the_jump_diffusion_has_its_moments():
    returns, variance, bipower = (
        pmi.models.jump_diffusion(40_000, intervals=20, steps=40)
        .simulate(0.05, 0.3, -1.0, 0.4, 0.2, -0.3, 0.7, -0.6, random_seed=0)
        .T
    )
    diffusive = np.exp(-1 + 0.4**2 / 0.6 / 2)
    assert returns.mean() == pytest.approx(0.05 - 0.2 * 0.3, abs=0.01)
    assert variance.mean() == pytest.approx(diffusive + 0.2 * 0.58, rel=0.03)
    assert diffusive < bipower.mean() < variance.mean()
    assert np.corrcoef(returns[:-1], np.log(bipower[1:]))[0, 1] < -0.15


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(parallel, "_cores", lambda: 2)
    simulator = pmi.models.jump_diffusion(500)
    shocks = simulator._draw(np.random.SeedSequence(0), 9)
    garch, data = (
        aux.GARCH("t").objective(Layout.of(RETURNS), RETURNS).derivatives,
        np.outer(np.linspace(1, 2, 40), RETURNS),
    )
    calls = [lambda: simulator.fn(shocks, *JUMPS), lambda: garch(data, np.tile([0.1, 0.1, 0.8, 0.2], (40, 1)), True)[2]]
    for call in calls:
        with parallel.nested():
            serial = call()
        np.testing.assert_array_equal(call(), serial)


def test_realized_measures_and_jump_statistics():
    intraday = np.random.default_rng(0).standard_normal((60, 8))
    table = aux.realized_measures(intraday)
    np.testing.assert_allclose(table["rv"], (intraday**2).sum(axis=1))
    np.testing.assert_allclose(table["bv"], np.pi / 2 * 8 / 7 * np.abs(intraday[:, 1:] * intraday[:, :-1]).sum(axis=1))
    jumps = np.maximum(table["rv"] - table["bv"], 0).to_numpy()
    centred = jumps - jumps.mean()
    expected = [np.mean(np.sign(intraday.sum(axis=1)) * jumps**0.5), jumps.var(), centred[1:] @ centred[:-1] / 60]
    np.testing.assert_allclose(aux.JumpStatistics()(table), expected)
    assert aux.RealizedStatistics()(table)["acov[log BV, 0]"] == pytest.approx(np.log(table["bv"]).var(ddof=0))
    with pytest.raises(InputError, match="units differ"):
        aux.JumpStatistics()(table * [100, 1, 1])
