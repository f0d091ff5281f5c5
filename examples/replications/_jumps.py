"""Our specification of the jump diffusion, for the scripts beside Tables 6 and 7 of Frazier and Renault (2020)."""

import numpy as np

from pymc_indirect import auxiliary as aux


def others(data):
    """The mean return, and how RV / BV varies with volatility: jumps stand out on calm days, and heavy tails do not."""
    level, excess = np.log(data[..., 2]), np.log(data[..., 1] / data[..., 2])
    standardized = data[..., 0] / np.sqrt(data[..., 1])
    on_calm_days = (level - level.mean(axis=1, keepdims=True)) * excess
    return np.column_stack([standardized.mean(axis=1), on_calm_days.mean(axis=1)])


# Lag 0 is left out, since volatility also has a part that is gone by the next day, and the model has none.
STATISTICS = aux.RealizedStatistics((1, 5, 10, 20)) + aux.Function(others, vectorized=True)
