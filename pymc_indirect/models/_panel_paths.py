"""Paths of the dynamic panel and of the vector autoregression."""

import numpy as np

from pymc_indirect._numerics.jit import kernel
from pymc_indirect._typing import Array


@kernel
def dynamic_panel(shocks: Array, params: Array, periods: int) -> Array:
    """(replications, units, periods, 1). A unit's shocks are those of its periods, its effect, and any trend.

    ``params`` has a row for each replication: persistence, and the sd of the noise, the effects and the trends.
    """
    count, units, width = shocks.shape
    out = np.empty((count, units, periods, 1))
    for s in range(count):
        persistence, noise_sd, effect_sd, trend_sd = params[s, 0], params[s, 1], params[s, 2], params[s, 3]
        stationary_sd = noise_sd / np.sqrt(1 - persistence**2)
        gain = 1 / (1 - persistence)
        for i in range(units):
            effect = effect_sd * shocks[s, i, periods]
            slope = trend_sd * shocks[s, i, periods + 1] if width > periods + 1 else 0.0
            y = gain * (effect - persistence * gain * slope) + stationary_sd * shocks[s, i, 0]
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
