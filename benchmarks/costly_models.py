"""Structural models for the benchmarks of costly simulators. They are quick, since what counts is how often they run.

Each is a function from parameters and shocks to moments. The data's moments come from the same function at the truth,
and their covariance from further data sets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
import pymc as pm

from pymc_indirect import likelihoods


@dataclass(frozen=True)
class Design:
    moments: Callable
    shocks: Callable
    """From a Generator and the sample's size over the data's, to the randomness that ``moments`` takes."""
    truth: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    jagged: bool = False
    replications: int = 5

    @property
    def size(self):
        return len(self.truth)

    @cached_property
    def covariance(self):
        rng = np.random.default_rng(0)
        count = len(self.moments(self.truth, self.shocks(rng, 1)))
        return np.cov([self.moments(self.truth, self.shocks(rng, 1)) for _ in range(200 + 10 * count)], rowvar=False)

    def data(self, seed):
        """The observed moments, and the simulator."""
        rng = np.random.default_rng([seed, 1])
        observed = self.moments(self.truth, self.shocks(rng, 1))
        shocks = self.shocks(rng, self.replications)
        return observed, lambda theta: self.moments(theta, shocks)

    def build(self, seed, wrap=lambda simulator: simulator, **options):
        observed, simulator = self.data(seed)
        with pm.Model():
            theta = pm.Uniform("theta", self.lower, self.upper)
            options |= {"observed": observed, "covariance": self.covariance, "replications": self.replications}
            return likelihoods.SimulatedMoments("moments", wrap(simulator), theta, **options)


def design(moments, shocks, table, **options):
    """``table`` has a row for each parameter: the truth, and its lower and upper bounds."""
    return Design(moments, shocks, *np.array(table, dtype=float).T, **options)


def normals(size, *shape):
    return lambda rng, multiple: rng.standard_normal((*shape, multiple * size))


def second_moments(size, count):
    """All that a linear model needs of its shocks."""

    def draw(rng, multiple):
        shocks = rng.standard_normal((count, multiple * size))
        return shocks @ shocks.T / shocks.shape[1]

    return draw


def adjustment(theta, shocks):
    """A decaying response, whose size and speed trade off along a curved ridge."""
    size, speed = theta
    return size * (1 - np.exp(-speed * np.array([0.2, 0.4, 0.7, 1.0]))) + 0.35 * shocks.mean(axis=1)


def moving_average(theta, products):
    """Autocovariances of an MA(1), which a coefficient and its inverse fit equally well."""
    coefficient, sd = theta
    loadings = sd * (np.eye(4, 5) + coefficient * np.eye(4, 5, 1))
    return (loadings @ products @ loadings.T)[0]


INCOMES = np.exp(np.linspace(0, 0.5, 30)) * np.where(np.arange(30) < 22, 1.0, 0.5)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


@numba.njit(cache=True)
def saving(theta, shocks):
    """A life cycle with bequests, by endogenous grid points: mean wealth at ten ages, and its sd at two."""
    discount, aversion, risk, bequest = theta
    ages, interest = len(INCOMES), 1.03
    assets = 30 * np.linspace(0, 1, 40) ** 3
    draws = np.exp(risk * NODES - risk**2 / 2)
    consumption = np.zeros((ages, 41))
    cash = np.zeros((ages, 41))
    marginal = bequest * (assets + 2.0) ** -aversion
    for age in range(ages - 1, -1, -1):
        consumption[age, 1:] = marginal ** (-1 / aversion)
        cash[age, 1:] = assets + consumption[age, 1:]
        marginal = np.zeros(40)
        for node in range(len(draws)):
            later = np.interp(interest * assets + INCOMES[age] * draws[node], cash[age], consumption[age])
            marginal += discount * interest * WEIGHTS[node] / WEIGHTS.sum() * later**-aversion
    wealth = np.full(shocks.shape[1], 0.3)
    moments = np.zeros(12)
    for age in range(ages):
        held = interest * wealth + INCOMES[age] * np.exp(risk * shocks[age] - risk**2 / 2)
        wealth = held - np.interp(held, cash[age], consumption[age])
        if age % 3 == 2:
            moments[age // 3] = wealth.mean()
        if age in (8, 20):
            moments[10 + age // 20] = wealth.std()
    return moments


@numba.njit(cache=True)
def careers(theta, shocks):
    """Forward-looking people choose home, work or school in each of six periods, and gain experience or skill."""
    work, school, experience, skill, cost_of_age, discount, wage_sd, taste = theta
    periods, people = 6, shocks.shape[2]
    values = np.zeros((periods + 1, periods + 1, periods + 1))
    payoffs = np.zeros((periods, periods, periods, 3))
    for period in range(periods - 1, -1, -1):
        for worked in range(period + 1):
            for studied in range(period + 1 - worked):
                later = discount * values[period + 1]
                options = payoffs[period, worked, studied]
                options[0] = later[worked, studied]
                options[1] = work + experience * worked + skill * studied + later[worked + 1, studied]
                options[2] = school - cost_of_age * period + later[worked, studied + 1]
                values[period, worked, studied] = np.log(np.exp(options).sum())
    moments = np.zeros(20)
    for person in range(people):
        worked = studied = 0
        for period in range(periods):
            options = payoffs[period, worked, studied]
            at_home = options[0] + shocks[period, 0, person]
            at_work = options[1] + wage_sd * shocks[period, 1, person]
            at_school = options[2] + shocks[period, 2, person] + taste * shocks[6, 0, person]
            if at_work > max(at_home, at_school):
                wage = work + experience * worked + skill * studied + wage_sd * shocks[period, 1, person]
                moments[period] += 1
                moments[12] += wage
                moments[13] += wage**2
                moments[14] += wage * worked
                moments[15] += wage * studied
                moments[16] += worked
                moments[17] += studied
                worked += 1
            elif at_school > at_home:
                moments[6 + period] += 1
                moments[18] += studied
                moments[19] += worked
                studied += 1
    return moments / people


REGRESSORS = np.vstack([np.ones(1000), np.random.default_rng(0).standard_normal((2, 1000))])
INSTRUMENTS = np.vstack([REGRESSORS, REGRESSORS[1:] ** 2])


def probit(theta, shocks):
    return INSTRUMENTS @ (theta @ REGRESSORS + shocks.reshape(-1, 1000) > 0).mean(axis=0) / 1000


def earnings(theta, products):
    """Autocovariances over eight years: own levels and trends, an AR(1) and an MA(2), with yearly variances."""
    persistence, first_lag, second_lag, level, trend = theta[:5]
    years = np.arange(8)
    lags = np.subtract.outer(years, years)
    # In the last year the two shocks cannot be told apart, so the persistent one keeps its size.
    persistent = np.where(lags >= 0, persistence ** np.abs(lags), 0.0) * theta[5:12][np.minimum(years, 6)]
    transitory = (np.eye(8) + first_lag * np.eye(8, k=-1) + second_lag * np.eye(8, k=-2)) * theta[12:]
    loadings = np.column_stack([persistent, transitory, np.full(8, level), trend * years])
    return (loadings @ products @ loadings.T)[np.triu_indices(8)]


def trade(theta, shocks):
    """Market shares of twenty goods under four sets of prices, with a quality and an elasticity for each."""
    quality, elasticity = theta[:20], theta[20:]
    attraction = np.exp(quality - elasticity * np.sin(np.outer(np.arange(1, 5), np.arange(1, 21) + 0.5) * 1.7))
    shares = attraction / (5 + attraction.sum(axis=1, keepdims=True))
    return (shares * (1 + 0.6 * shocks.mean(axis=-1))).ravel()


WAVE = np.sin(np.arange(20))
DESIGNS = {
    "Curved ridge": design(adjustment, normals(200, 4), [(1.0, 0.1, 4), (1.0, 0.05, 4)]),
    "Two modes": design(moving_average, second_moments(1000, 5), [(0.5, -4, 4), (1.0, 0.05, 3)]),
    "Probit": design(probit, normals(1000), [(-0.3, -3, 3), (0.8, -3, 3), (0.4, -3, 3)], jagged=True),
    "Life-cycle saving": design(
        saving, normals(200, 30), [(0.96, 0.85, 1.0), (2.5, 1.1, 6), (0.3, 0.05, 0.6), (6, 0.5, 20)]
    ),
    "Dynamic discrete choice": design(
        careers,
        normals(1500, 7, 3),
        [(0, -2, 2), (-0.3, -2, 2), (0.15, 0, 0.6), (0.3, 0, 1), (0.2, 0, 1), (0.8, 0.3, 1), (1, 0.3, 2), (0.7, 0, 2)],
        jagged=True,
    ),
    "Earnings process": design(
        earnings,
        second_moments(10_000, 18),
        [(0.85, 0, 1), (0.2, -0.5, 0.8), (0.1, -0.5, 0.5), (0.3, 0, 1), (0.04, 0, 0.2)]
        + [(0.2 + 0.04 * wave, 0.01, 0.6) for wave in WAVE[:7]]
        + [(0.25 + 0.04 * wave, 0.01, 0.6) for wave in WAVE[8:16]],
    ),
    "Market shares": design(
        trade, normals(100, 4, 20), [*((0.5 * w, -2, 2) for w in WAVE), *((1 + 0.3 * w, 0, 3) for w in WAVE[::-1])]
    ),
}
