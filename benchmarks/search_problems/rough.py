"""Criteria that are rough at every small scale: deterministic noise, rounded output, and chaos."""

import zlib
from dataclasses import replace

import numba
import numpy as np
from scipy import special

from .base import INDIRECT, SIMULATED, Problem, Uniform, autocovariances, indirect_case, posed
from .least_squares import BARD, BEALE
from .regressions import CHWIRUT, RAT_42

BURN_IN, PERIODS = 50, 50


def with_noise(make_formula, sd):
    """Adds to each residual a noise that is fixed by the parameters' bits, as a solver's tolerance does."""

    def make(rng):
        formula = make_formula(rng)
        salt = int(rng.integers(2**31))

        def residuals(x, xp):
            exact = formula.residuals(x, xp)
            bits = zlib.crc32(np.asarray(x, dtype=float).tobytes())
            return np.random.default_rng([salt, bits]).normal(exact, sd)

        return replace(formula, residuals=residuals, published=None)

    return make


def rounded(make_formula, step):
    """Rounds each residual to a multiple of ``step``, as a program that prints few digits does."""

    def make(rng):
        formula = make_formula(rng)
        return replace(
            formula, residuals=lambda x, xp: step * np.round(formula.residuals(x, xp) / step), published=None
        )

    return make


@numba.njit
def poisson_quantile(level, mean):
    count = 0
    mass = np.exp(-mean)
    total = mass
    while total < level and mass > 0:
        count += 1
        mass *= mean / count
        total += mass
    return count


@numba.njit
def ricker_counts(normals, uniforms, growth, noise, detection):
    counts = np.empty((len(normals), PERIODS))
    for replication in range(len(normals)):
        state = 0.0
        for period in range(BURN_IN + PERIODS):
            state += growth - np.exp(state) + noise * normals[replication, period]
            if period >= BURN_IN:
                # Beyond a mean of about 700 the Poisson probabilities would underflow.
                mean = min(detection * np.exp(state), 700.0)
                counts[replication, period - BURN_IN] = poisson_quantile(uniforms[replication, period], mean)
    return counts


def ricker_statistics(counts):
    """After Wood (2010): the mean, the zeros, a quadratic autoregression of a root, and six autocovariances."""
    root = counts**0.3
    regressors = np.stack([root[..., :-1], root[..., :-1] ** 2], axis=-2)
    gram = regressors @ regressors.swapaxes(-1, -2) + 1e-9 * np.eye(2)
    slopes = np.linalg.solve(gram, regressors @ root[..., 1:, None])
    levels = [counts.mean(axis=-1), (counts == 0).sum(axis=-1), slopes[..., 0, 0], slopes[..., 1, 0]]
    return np.stack(levels + autocovariances(counts, range(6)), axis=-1)


def ricker(rng):
    def simulate(shocks, theta):
        return ricker_counts(shocks[:, 0].copy(), special.ndtr(shocks[:, 1]), *map(float, theta))

    prior = Uniform([3, 0.01, 4], [5, 0.8, 20])
    return indirect_case(simulate, ricker_statistics, (2, BURN_IN + PERIODS), prior, np.array([3.8, 0.3, 10]), rng)


def logistic_map(rng):
    """The chaotic logistic map from a random start, seen with error."""

    def simulate(shocks, theta):
        growth, error_sd = theta
        state = special.ndtr(shocks[:, 0])
        path = []
        for _ in range(PERIODS):
            state = growth * state * (1 - state)
            path.append(state)
        return np.column_stack(path) + error_sd * shocks[:, 1:]

    def statistics(series):
        return np.stack([series.mean(axis=-1), *autocovariances(series, range(4))], axis=-1)

    prior = Uniform([3.5, 0.01], [4, 0.4])
    return indirect_case(simulate, statistics, (1 + PERIODS,), prior, np.array([3.78, 0.1]), rng)


PROBLEMS = [
    Problem("Ricker map", INDIRECT, ricker, smooth=False),
    Problem("logistic map", INDIRECT, logistic_map, smooth=False),
    posed("Bard with noise", SIMULATED, with_noise(BARD, sd=0.05), smooth=False),
    posed("Rat42 with noise", SIMULATED, with_noise(RAT_42, sd=0.1), smooth=False),
    posed("Chwirut2, rounded", SIMULATED, rounded(CHWIRUT, step=0.05), smooth=False),
    posed("Beale, rounded", SIMULATED, rounded(BEALE, step=0.2), smooth=False),
]
