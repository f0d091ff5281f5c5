"""Panel estimators on (replications, variables, rows) data, and the panel and VAR simulators."""

import numpy as np

from pymc_indirect._numerics.jit import kernel, short_loops
from pymc_indirect._numerics.statistics.descriptive import eliminate, product
from pymc_indirect._typing import Array


@short_loops
def within(data: Array, rows: Array, edges: Array, trend: Array, terms: Array, variance: bool) -> Array:
    """Least squares of the last (variable, lag) of ``terms`` on the others, within the units that ``edges`` mark.

    ``rows`` and ``edges`` are unsigned, which spares a test for negative indices in the short inner loops.
    """
    size = len(terms)
    out = np.empty((len(data), size - 1 + variance))
    design, cross = np.empty((size, rows.size)), np.empty((size, size))
    for s in range(len(data)):
        for k in range(size):
            source, lag, x = data[s, terms[k, 0]], np.uint64(terms[k, 1]), design[k]
            for u in range(edges.size - 1):
                a, b = edges[u], edges[u + 1]
                total = 0.0
                for t in range(a, b):
                    x[t] = source[rows[t] - lag]
                    total += x[t]
                total /= b - a
                for t in range(a, b):
                    x[t] -= total
                if trend.size:
                    total = 0.0
                    for t in range(a, b):
                        total += x[t] * trend[t]
                    for t in range(a, b):
                        x[t] -= total * trend[t]
            for j in range(k + 1):
                cross[k, j] = cross[j, k] = product(x, design[j], 0.0, 0.0)
        eliminate(cross, size - 1)
        for k in range(out.shape[1]):
            out[s, k] = cross[k, -1] if k < size - 1 else cross[k, k] / rows.size
    return out


@kernel
def logit(data: Array, intercept: bool) -> Array:
    """Newton's method for the first variable on the others; NaN where it does not converge."""
    count, width, rows = data.shape
    size = width - 1 + intercept
    out = np.full((count, size), np.nan)
    x, system = np.ones((size, rows)), np.zeros((size + 1, size + 1))
    chance, weighted = np.empty(rows), np.empty(rows)
    for s in range(count):
        x[size - width + 1 :] = data[s, 1:]
        beta = np.zeros(size)
        for _ in range(25):
            chance[:] = 0.0
            for k in range(size):
                for t in range(rows):
                    chance[t] += beta[k] * x[k, t]
            for t in range(rows):
                chance[t] = 1 / (1 + np.exp(-chance[t]))
            for k in range(size):
                for t in range(rows):
                    weighted[t] = chance[t] * (1 - chance[t]) * x[k, t]
                for j in range(k + 1):
                    system[k, j] = system[j, k] = product(weighted, x[j], 0.0, 0.0)
                system[k, size] = product(x[k], data[s, 0], 0.0, 0.0) - product(x[k], chance, 0.0, 0.0)
            system[size] = 0.0
            eliminate(system, size)
            beta += system[:size, size]
            # The step is measured on the index itself, where separation keeps it large for ever.
            move = 0.0
            for k in range(size):
                move += system[k, size] ** 2 * product(x[k], x[k], 0.0, 0.0)
            if not move > 1e-12 * rows:
                out[s] = beta
                break
    return out


@kernel
def dynamic_panel(shocks: Array, params: Array, periods: int) -> Array:
    """(replications, units, periods, 1). A unit's shocks are those of its periods, its effect, and any trend.

    ``params`` has a row for each replication: persistence, and the sd of the noise, the effects and the trends.
    """
    count, units, width = shocks.shape
    out = np.empty((count, units, periods, 1))
    for s in range(count):
        persistence, noise_sd, effect_sd, trend_sd = params[s, 0], params[s, 1], params[s, 2], params[s, 3]
        start, gain = noise_sd / np.sqrt(1 - persistence**2), 1 / (1 - persistence)
        for i in range(units):
            effect = effect_sd * shocks[s, i, periods]
            slope = trend_sd * shocks[s, i, periods + 1] if width > periods + 1 else 0.0
            y = gain * (effect - persistence * gain * slope) + start * shocks[s, i, 0]
            out[s, i, 0, 0] = y
            for t in range(1, periods):
                y = effect + slope * t + persistence * y + noise_sd * shocks[s, i, t]
                out[s, i, t, 0] = y
    return out


@kernel
def autoregression(shocks: Array, coefficients: Array, burn_in: int) -> Array:
    """y[t] = sum over lags l of A_l y[t - l] + shocks[t], from zero. ``coefficients`` is [A_1 A_2 ...]."""
    y = shocks.copy()
    count, periods, size = y.shape
    for s in range(count):
        for t in range(1, periods):
            for lag in range(1, min(t, coefficients.shape[1] // size) + 1):
                for i in range(size):
                    for j in range(size):
                        y[s, t, i] += coefficients[i, (lag - 1) * size + j] * y[s, t - lag, j]
    return y[:, burn_in:].copy()
