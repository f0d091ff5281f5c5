"""The simulator of the small studies after Blasques and Duplinskiy (2018)."""

import numpy as np
from scipy.signal import lfilter

import pymc_indirect as pmi


def autoregression(periods: int, drift: float = 0.0) -> pmi.Simulator:
    """z[t] = drift mu + rho z[t-1] + e[t], from its stationary distribution."""

    def simulate(shocks, rho, mu=0.0):
        shocks[:, 0] /= np.sqrt(1 - rho**2)
        return drift * mu / (1 - rho) + lfilter([1.0], [1.0, -rho], shocks)

    return pmi.Simulator(simulate, shocks=periods, vectorized=True)
