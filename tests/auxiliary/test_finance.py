import numpy as np
import pytest
from arch import arch_model
from arch.data import sp500
from scipy import integrate, stats

from pymc_indirect import auxiliary as aux
from pymc_indirect.data import Layout
from pymc_indirect.errors import InputError

RETURNS = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))[-1500:]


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
    from pymc_indirect._numerics.statistics.skewed_t import skewed_t

    mass = integrate.quad(
        lambda y: np.exp(skewed_t(np.array([[y]]), np.array([[3.0, 1.6, 0.7, 0.2]]))[0][0]), -np.inf, np.inf
    )
    assert mass[0] == pytest.approx(1)
    symmetric = derivatives(RETURNS[None], np.array([[3.0, 1.0, 0.7, 0.2]]), True)[0][0]
    assert symmetric == pytest.approx(stats.t.logpdf(RETURNS, 3, 0.2, 0.7).mean())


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
