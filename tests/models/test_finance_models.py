"""Simulators of returns, against their known laws."""

import numpy as np
import pytest
from arch.data import sp500
from scipy import stats

import pymc_indirect as pmi
from pymc_indirect import auxiliary as aux
from pymc_indirect._runtime import threads
from pymc_indirect._runtime.replications import draw_noise
from pymc_indirect._runtime.tasks import as_task
from pymc_indirect.data import Layout
from pymc_indirect.models import _volatility_paths as volatility

RETURNS = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))[-1500:]

JUMPS = (0.0, 0.02, 0.25, 0.2, 0.1, -0.3, 0.7, -0.5)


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
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    simulator = pmi.models.jump_diffusion(500)
    shocks = draw_noise(simulator.shocks, np.random.SeedSequence(0), 9)
    garch, data = (
        aux.GARCH("t").objective(Layout.of(RETURNS), RETURNS).derivatives,
        np.outer(np.linspace(1, 2, 40), RETURNS),
    )
    calls = [lambda: simulator.fn(shocks, *JUMPS), lambda: garch(data, np.tile([0.1, 0.1, 0.8, 0.2], (40, 1)), True)[2]]
    for call in calls:
        with as_task():
            serial = call()
        np.testing.assert_array_equal(call(), serial)


def test_heavy_tails_and_a_daily_pattern_lower_bipower_variation_as_jumps_would():
    steady = (0.0, 1.0, 0.0, 1e-6, 0.0, 0.0, 1.0, 0.0)  # unit variance, and no jump
    _, variance, bipower = pmi.models.jump_diffusion(20_000, heavy_tails=True).simulate(*steady, 0.4, random_seed=0).T
    np.testing.assert_allclose([variance.mean(), bipower.mean()], [1, np.exp(-(0.4**2))], rtol=0.01)
    _, variance, bipower = pmi.models.jump_diffusion(20_000, pattern=[1, 9] * 20).simulate(*steady, random_seed=0).T
    np.testing.assert_allclose([variance.mean(), bipower.mean()], [1, 3 / 5], rtol=0.01)
    with pytest.raises(pmi.errors.InputError, match="40 positive variances"):
        pmi.models.jump_diffusion(10, pattern=[1, 2])
