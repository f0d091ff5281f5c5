"""Criteria that are step functions: simulated discrete choices, and quantile moments."""

import numpy as np

from .base import GMM_NUMPY, GMM_TENSOR, SIMULATED, Formula, Normal, Problem, Uniform, gmm_case, posed, whitener

PEOPLE = 500
SIMULATIONS = 4
"""Simulated choices for each person."""


def frequency_simulator(choose, instruments, truth, prior, shock_count, rng):
    """Matches the products of instruments and choices. ``choose(theta, shocks)`` has people on its last axis."""

    def rows(theta, shocks):
        choices = choose(theta, shocks).mean(axis=-2)
        return (choices[:, None] * instruments).reshape(-1, PEOPLE)

    observed = rows(truth, rng.standard_normal((shock_count, 1, PEOPLE)))
    shocks = rng.standard_normal((shock_count, SIMULATIONS, PEOPLE))
    root = whitener(np.cov(observed - rows(truth, shocks)) / PEOPLE)
    return Formula(residuals=lambda x, xp: root @ (rows(x, shocks) - observed).mean(axis=1), prior=prior, hint=truth)


def probit(rng):
    regressors = np.vstack([np.ones(PEOPLE), rng.standard_normal((2, PEOPLE))])
    instruments = np.vstack([regressors, regressors[1:] ** 2])
    prior = Uniform(np.full(3, -3), np.full(3, 3))
    truth = np.array([-0.3, 0.8, 0.4])
    return frequency_simulator(lambda x, shocks: x @ regressors + shocks > 0, instruments, truth, prior, 1, rng)


def multinomial_probit(rng):
    """Two goods and an outside option, with a taste for each good, a price effect and an income effect."""
    prices, income = rng.standard_normal((2, 1, PEOPLE)), rng.standard_normal(PEOPLE)

    def choose(x, shocks):
        utilities = x[:2, None, None] - x[2] * prices + x[3] * income + shocks
        return (utilities > 0) & (utilities == utilities.max(axis=0))

    instruments = np.vstack([np.ones(PEOPLE), prices[:, 0], income])
    prior = Uniform([-2, -2, 0, -2], [2, 2, 3, 2])
    return frequency_simulator(choose, instruments, np.array([0.3, -0.2, 0.9, 0.5]), prior, 2, rng)


def instrumented_quantile(block, level):
    """Chernozhukov and Hansen's (2005) moments, for an intercept and the slope of an endogenous regressor."""

    def rows(data, theta, xp):
        below = theta[0] + theta[1] * data[:, 1] >= data[:, 0]
        return (level - xp.where(below, 1.0, 0.0))[:, None] * data[:, 2:]

    def make(rng):
        instruments = rng.standard_normal((PEOPLE, 2))
        error = rng.standard_normal(PEOPLE)
        regressor = instruments @ [0.8, 0.5] + 0.5 * error + 0.5 * rng.standard_normal(PEOPLE)
        outcome = 1 + 0.5 * regressor + error
        data = np.column_stack([outcome, regressor, np.ones(PEOPLE), instruments])
        truth = np.array([1 + np.quantile(error, level), 0.5])
        return gmm_case(block, rows, data, Normal([0, 0], 2), truth)

    return make


PROBLEMS = [
    posed("probit", SIMULATED, probit, smooth=False),
    posed("multinomial probit, 200 calls", SIMULATED, multinomial_probit, budget=200, smooth=False),
    Problem("instrumented median", GMM_TENSOR, instrumented_quantile(GMM_TENSOR, 0.5), smooth=False),
    Problem("instrumented quartile", GMM_NUMPY, instrumented_quantile(GMM_NUMPY, 0.25), smooth=False),
]
