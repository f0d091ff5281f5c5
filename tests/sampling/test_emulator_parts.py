"""The emulator's regression, proposals and exact correction."""

import numpy as np
import pytest
from scipy import stats

from pymc_indirect._compat import pareto_k
from pymc_indirect._numerics.emulation.mixture import Mixture
from pymc_indirect._numerics.emulation.radial_basis import RadialBasis
from pymc_indirect._sampling.emulator import tempering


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
