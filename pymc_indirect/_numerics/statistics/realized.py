"""Realized variance, and the bipower variation of Barndorff-Nielsen and Shephard (2004)."""

import numpy as np

from pymc_indirect._numerics.jit import recursion
from pymc_indirect._typing import Array


@recursion
def realized(intraday: Array) -> Array:
    """Daily return, realized variance and bipower variation from returns of shape (days, intervals)."""
    days, intervals = intraday.shape
    out = np.empty((days, 3))
    for day in range(days):
        total = squares = products = previous_size = 0.0
        for r in intraday[day]:
            total += r
            squares += r * r
            products += abs(r) * previous_size
            previous_size = abs(r)
        out[day, 0] = total
        out[day, 1] = squares
        out[day, 2] = np.pi / 2 * intervals / (intervals - 1) * products
    return out
