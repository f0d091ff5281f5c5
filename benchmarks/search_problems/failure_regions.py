"""Models that have no solution in part of the prior's support, and return NaN there."""

from dataclasses import replace

import numpy as np
from scipy import signal

from .base import SIMULATED, Formula, Uniform, autocovariances, posed, whitener
from .least_squares import HELICAL_VALLEY

INTEREST = 0.05
FIRMS, YEARS, BURN_IN = 60, 40, 15
TOP_OF_GRID = 4.75
"""The log capital beyond which a solver on a grid would fail. That cuts off a third of the prior, near the optimum."""
MEASUREMENT_SD = 0.04
"""Noise in the data's investment rates. The model lacks it, so the best fit is poor."""
PANELS = 100
"""Panels behind the covariance of the firms' moments."""


def investment_policy(theta):
    """Steady log capital, and the weights of capital and productivity in next year's, to first order.

    Profit is z k^curvature, adjustment costs are quadratic, and log z is an AR(1).
    """
    curvature, depreciation, cost, persistence, _ = theta
    discount, user_cost = 1 / (1 + INTEREST), INTEREST + depreciation
    middle = 1 + discount + discount * user_cost * (1 - curvature) / cost
    inertia = (middle - np.sqrt(middle**2 - 4 * discount)) / (2 * discount)
    response = inertia * discount * user_cost * persistence / (cost * (1 - discount * inertia * persistence))
    return np.log(curvature / user_cost) / (1 - curvature), inertia, response


def room_on_grid(theta):
    """The grid must hold the capital at which a productivity two standard deviations high would settle."""
    steady, inertia, response = investment_policy(theta)
    persistence, shock_sd = theta[3:]
    return [TOP_OF_GRID - steady - 2 * response / (1 - inertia) * shock_sd / np.sqrt(1 - persistence**2)]


def firm_moments(theta, shocks, noise=0.0):
    curvature, depreciation, _, persistence, shock_sd = theta
    _, inertia, response = investment_policy(theta)
    productivity = signal.lfilter([shock_sd], [1, -persistence], shocks)
    capital = signal.lfilter([0, response], [1, -inertia], productivity)
    investment = np.exp(np.diff(capital))[:, BURN_IN:] - 1 + depreciation + noise
    profit = (INTEREST + depreciation) / curvature * np.exp(productivity + (curvature - 1) * capital)[:, BURN_IN:-1]
    moments = [np.corrcoef(investment.ravel(), profit.ravel())[0, 1]]
    for series in (investment, profit):
        variance, lagged = np.mean(autocovariances(series, (0, 1)), axis=1)
        moments += [series.mean(), np.sqrt(variance), lagged / variance]
    return np.array(moments)


def firm_investment(rng):
    truth = np.array([0.65, 0.12, 1.5, 0.7, 0.25])

    def data_moments():
        noise = rng.normal(0, MEASUREMENT_SD, (FIRMS, YEARS - BURN_IN - 1))
        return firm_moments(truth, rng.standard_normal((FIRMS, YEARS)), noise)

    observed = data_moments()
    root = whitener(np.cov([data_moments() for _ in range(PANELS)], rowvar=False))
    shocks = rng.standard_normal((2 * FIRMS, YEARS))
    return Formula(
        residuals=lambda x, xp: root @ (firm_moments(x, shocks) - observed),
        prior=Uniform([0.3, 0.02, 0.05, 0.1, 0.05], [0.9, 0.3, 10, 0.95, 0.6]),
        hint=truth,
        constraints=room_on_grid,
    )


def autoregression(rng):
    """The impulse response of an AR(2) near a unit root. The model has a solution only where it is stationary."""
    truth = np.array([1.3, -0.31, 1.0])
    impulse = np.eye(12)[0]
    sd = 0.15

    def response(x):
        return signal.lfilter([x[2]], [1, -x[0], -x[1]], impulse)

    observed = rng.normal(response(truth), sd)
    return Formula(
        residuals=lambda x, xp: (response(x) - observed) / sd,
        prior=Uniform([-2, -1, 0.1], [2, 1, 3]),
        hint=truth,
        constraints=lambda x: [1 - x[0] - x[1], 1 + x[0] - x[1]],
    )


def shares(rng):
    """Three shares that must sum to less than one, and whose moments ask for more."""
    loadings = np.vstack([np.eye(3), np.full(3, 1 / 3)])
    sd = 0.02
    observed = rng.normal(loadings @ [0.2, 0.55, 0.37], sd)
    return Formula(
        residuals=lambda x, xp: (loadings @ x - observed) / sd,
        prior=Uniform(np.zeros(3), np.ones(3)),
        hint=np.array([0.16, 0.5, 0.33]),
        constraints=lambda x: [1 - x[0] - x[1] - x[2]],
    )


def valley_with_holes(rng):
    """The helical valley, with failures scattered over a third of the space. They spare the optimum."""
    return replace(HELICAL_VALLEY(rng), constraints=lambda x: [np.cos(4 * (x[0] - 1)) * np.cos(3 * x[1] + x[2]) + 0.2])


PROBLEMS = [
    posed("firm investment, 240 calls", SIMULATED, firm_investment, budget=240),
    posed("shares, 120 calls", SIMULATED, shares, budget=120),
    posed("stationary AR(2)", SIMULATED, autoregression),
    posed("helical valley with holes", SIMULATED, valley_with_holes),
]
