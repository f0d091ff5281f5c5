"""The real business cycle model with log utility and full depreciation, which has a closed-form solution."""

import numpy as np
from scipy.signal import lfilter

from pymc_indirect._typing import Array
from pymc_indirect._validation import count
from pymc_indirect.simulator import Simulator


def real_business_cycle(periods: int) -> Simulator:
    """A simulator with the parameters ``alpha``, ``beta``, ``rho`` and ``sigma``.

    A data set has the columns output, consumption and capital, in levels: y[t] = exp(z[t]) k[t]^alpha,
    c[t] = (1 - alpha beta) y[t], k[t+1] = alpha beta y[t], and z[t] = rho z[t-1] + sigma e[t]. It starts from the
    stationary distribution, and fails unless 0 < alpha beta < 1.

    Parameters
    ----------
    periods
        The number of periods in a data set.

    Returns
    -------
    Simulator
        Its data sets have three columns.
    """
    return Simulator(_simulate, shocks=count(periods, "periods") + 2, vectorized=True)


def _simulate(shocks: Array, alpha: float, beta: float, rho: float, sigma: float) -> Array:
    saving = alpha * beta
    if not (0 < saving < 1 and abs(alpha) < 1 and abs(rho) < 1):
        return np.full((len(shocks), shocks.shape[1] - 2, 3), np.nan)
    # Log output is an AR(2) with roots alpha and rho. Its first two values come from the stationary law.
    first, second = alpha + rho, -alpha * rho
    correlation = first / (1 - second)
    sd = sigma / np.sqrt((1 - second**2) * (1 - correlation**2))
    older = sd * shocks[:, 0]
    old = correlation * older + sd * np.sqrt(1 - correlation**2) * shocks[:, 1]
    state = np.column_stack([first * old + second * older, second * old])
    path = lfilter([sigma], [1, -first, -second], shocks[:, 2:], zi=state)[0]
    output = saving ** (alpha / (1 - alpha)) * np.exp(np.column_stack([old, path]))
    return np.stack([output[:, 1:], (1 - saving) * output[:, 1:], saving * output[:, :-1]], axis=-1)
