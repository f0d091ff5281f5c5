"""How costly is it to adjust capital? A model with a value function, on a panel of 140 UK firms, 1976-1984.

A firm earns exp(z) k^curvature, where z is an AR(1), and pays cost / 2 (k' / k - 1)^2 k to change its capital. With
labour chosen freely, its wage bill is a fixed share of those earnings, so the data show them up to a constant.
Recorded capital is that at the year's end, and drifts from the true one by random revaluations.

Pass the path of a CSV file with the columns firm, year, emp, wage and capital: the EmplUK data of Arellano and Bond
(1991), which R's plm package ships.
"""

import sys

import numba
import numpy as np
import pandas as pd
import pymc as pm
from scipy.interpolate import RectBivariateSpline

import pymc_indirect as pmi
from pymc_indirect.likelihoods import SimulatedMoments

DISCOUNT, DEPRECIATION = 0.95, 0.1
COPIES = 40
"""Simulated panels, each with the years that the data have."""

BURN_IN = 50
SHOCK_NODES, CAPITAL_NODES = 21, 60
SHOCK_WIDTH = 4
"""Of the grid, in standard deviations of z."""

ITERATIONS = 300
"""A fixed number keeps the moments smooth, and ends even where the interpolated choices cycle."""


@numba.njit(cache=True)
def best_choices(expected, log_capital, cost):
    """The log of next year's capital, and its value, from the first-order condition between two nodes."""
    capital, step = np.exp(log_capital), log_capital[1] - log_capital[0]
    choices, values = np.empty_like(expected), np.empty_like(expected)
    for i in range(expected.shape[0]):
        for j, held in enumerate(capital):
            gains = expected[i] - capital - cost / 2 * (capital / held - 1) ** 2 * held
            top = min(max(np.argmax(gains), 1), len(capital) - 2)
            slope = (gains[top + 1] - gains[top - 1]) / 2
            bend = min(gains[top + 1] - 2 * gains[top] + gains[top - 1], -1e-12)
            move = min(max(-slope / bend, -1.0), 1.0)
            choices[i, j] = log_capital[top] + move * step
            values[i, j] = gains[top] + slope * move + bend * move**2 / 2
    return choices, values


def solve(cost, persistence, risk, curvature):
    """The policy, by iterating on the value function. Capital is in units of its steady state."""
    width = SHOCK_WIDTH * risk / np.sqrt(1 - persistence**2)
    z = np.linspace(-width, width, SHOCK_NODES)
    log_capital = np.linspace(-width, width, CAPITAL_NODES) / (1 - curvature)
    transition = np.exp(-(((z - persistence * z[:, None]) / risk) ** 2) / 2)
    transition /= transition.sum(axis=1, keepdims=True)
    scale = (1 / DISCOUNT - 1 + DEPRECIATION) / curvature
    cash = scale * np.exp(z[:, None] + curvature * log_capital) + (1 - DEPRECIATION) * np.exp(log_capital)

    value = cash
    for _ in range(ITERATIONS):
        choices, later = best_choices(DISCOUNT * transition @ value, log_capital, cost)
        value = cash + later
    return RectBivariateSpline(z, log_capital, choices)


def simulate(shocks, cost, persistence, risk, curvature):
    """Log earnings, and the log of the capital that is chosen, by firm and year."""
    policy = solve(cost, persistence, risk, curvature)
    z, chosen = np.zeros((2, *shocks.shape))
    for year in range(1, shocks.shape[1]):
        z[:, year] = persistence * z[:, year - 1] + risk * shocks[:, year]
        chosen[:, year] = policy.ev(z[:, year], chosen[:, year - 1])
    earnings = z[:, BURN_IN:] + curvature * chosen[:, BURN_IN - 1 : -1]
    return np.stack([earnings, chosen[:, BURN_IN:]], axis=-1)


def statistics(firms):
    """Of growth rates, which firms' fixed differences do not enter. The axes are firm, year and variable."""
    growth = np.diff(firms, axis=1)
    is_seen = (firms[:, 1:] != 0) & (firms[:, :-1] != 0)
    growth = np.where(is_seen, growth, np.nan)
    earnings, capital = np.moveaxis(growth - np.nanmean(growth, axis=0), -1, 0)
    return {
        "var of earnings": np.nanmean(earnings**2),
        "var of investment": np.nanmean(capital**2),
        "investment, last year's earnings": np.nanmean(capital[:, 1:] * earnings[:, :-1]),
        "earnings, last year's earnings": np.nanmean(earnings[:, 1:] * earnings[:, :-1]),
        "investment, last year's investment": np.nanmean(capital[:, 1:] * capital[:, :-1]),
        "investment, earnings": np.nanmean(capital * earnings),
    }


def main(path):
    table = pd.read_csv(path).assign(earnings=lambda rows: rows["emp"] * rows["wage"])
    logs = np.log(table.set_index(["firm", "year"])[["earnings", "capital"]])
    firms = logs.to_xarray().to_dataarray().transpose("firm", "year", ...).fillna(0.0).to_numpy()
    measured = pmi.measure(statistics, firms, random_seed=1)  # whole firms are resampled, which clusters by firm

    is_seen = np.tile(firms != 0, (COPIES, 1, 1))
    rng = np.random.default_rng(1)
    shocks = rng.standard_normal((len(is_seen), BURN_IN + firms.shape[1]))
    drift = rng.standard_normal(is_seen.shape[:2]).cumsum(axis=1)

    def moments(cost, persistence, risk, revaluation, curvature):
        panel = simulate(shocks, cost, persistence, risk, curvature)
        panel[..., 1] += revaluation * drift
        return statistics(panel * is_seen)

    with pm.Model():
        params = [
            pm.Deterministic("cost", np.exp(pm.Uniform("log cost", -4, 2))),
            pm.Uniform("persistence", 0.2, 0.97),
            pm.Uniform("risk", 0.03, 0.3),
            pm.Uniform("revaluation", 0.01, 0.3),
        ]
        curvature = pmi.Given("curvature", 0.6, covariance=0.05**2)  # a calibration, and how much we doubt it
        data = {"observed": measured.values, "covariance": measured.covariance, "nobs": measured.nobs}
        untargeted = ["investment, last year's investment"]
        SimulatedMoments(
            "firms", moments, *params, curvature, **data, replications=COPIES, untargeted=untargeted, budget=400
        )
        result = pmi.fit()

    def dispersion(p, cost):
        """Of log earnings over capital, which would be nearly equal across firms if adjusting were free."""
        panel = simulate(shocks, cost, p["persistence"], p["risk"], p["curvature"])
        return np.std(panel[:, 1:, 0] - panel[:, :-1, 1])

    def cheaper_adjustment(p):
        cost = np.exp(p["log cost"])
        return {"change in the spread of returns, %": 100 * np.log(dispersion(p, cost / 2) / dispersion(p, cost))}

    tables = [
        result.to_table(stars=True),
        result.statistics_table(),
        result.given,
        result.derive(cheaper_adjustment).to_table(),
    ]
    print(*tables, sep="\n\n")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
