"""Stochastic volatility paths."""

import numba
import numpy as np

from pymc_indirect._typing import Array


@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=False)
def stochastic_volatility(shocks: Array, level: float, persistence: float, volatility: float) -> Array:
    """Returns of shape (replications, periods) from shocks of shape (replications, periods, 2)."""
    count, periods = shocks.shape[0], shocks.shape[1]
    out = np.empty((count, periods))
    for s in range(count):
        deviation = volatility / np.sqrt(1 - persistence**2) * shocks[s, 0, 0]
        for t in range(periods):
            if t:
                deviation = persistence * deviation + volatility * shocks[s, t, 0]
            out[s, t] = np.exp(0.5 * (level + deviation)) * shocks[s, t, 1]
    return out
