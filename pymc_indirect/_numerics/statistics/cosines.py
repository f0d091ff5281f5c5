"""The variance of a serially correlated sum from its slowest cosine transforms (Mueller, 2007).

B transforms give an estimate with B degrees of freedom, so t quantiles allow for its noise. They are biased where the
spectrum slopes; an AR(1) fit limits B, and corrects what remains.
"""

import numpy as np

from pymc_indirect._numerics.constants import TINY
from pymc_indirect._typing import Array

FEWEST = 4

_MOST = 60
"""With this many, t quantiles are within 2% of normal ones."""

# An AR(1) misses slow components that have a small variance, so B is also held to the rule of Lazarus, Lewis, Stock and
# Watson (2018), which is this factor times n^(2/3); but not below a number at which intervals are 7% wider.
_RULE_FACTOR = 0.4
_LEAST_CAP = 16

_TOLERATED_BIAS = 0.2
"""The share of the variance that the AR(1) may have to restore."""

_LARGEST_ROOT = 0.98


def basis(length: int, count: int) -> Array:
    """``count`` orthonormal rows that sum to zero, slowest first."""
    return np.sqrt(2 / length) * np.cos(np.pi * np.outer(np.arange(1, count + 1), np.arange(length) + 0.5) / length)


def persistence(series: Array) -> Array:
    """Each column's first autocorrelation, with Kendall's correction of its bias; zero if it is negative."""
    centred = series - series.mean(axis=0)
    estimate = (centred[1:] * centred[:-1]).sum(axis=0) / ((centred**2).sum(axis=0) + TINY)
    return np.clip(estimate + (1 + 4 * estimate) / len(series), 0.0, _LARGEST_ROOT)


def affordable(length: int, rho: float) -> float:
    """How many transforms an AR(1) with this coefficient allows."""
    return length / np.pi * (1 - rho) * np.sqrt(3 * _TOLERATED_BIAS / max(rho, TINY))


def count_for(length: int, rho: float, *, aggregated: bool = False) -> int:
    """B. A series that is ``aggregated`` over long blocks has no slow components to hide."""
    cap = length if aggregated else max(_LEAST_CAP, _RULE_FACTOR * length ** (2 / 3))
    return int(min(max(min(affordable(length, rho), cap, _MOST), FEWEST), length - 1))


def recolouring(length: int, count: int, rho: Array) -> Array:
    """The factors on standard errors that undo the transforms' bias for an AR(1)."""
    frequencies = np.pi * np.arange(1, count + 1)[:, None] / length
    spectrum = (1 - rho) ** 2 / (1 + rho**2 - 2 * rho * np.cos(frequencies))
    return 1 / np.sqrt(spectrum.mean(axis=0))


def variance_root(series: Array, rho: Array, *, aggregated: bool = False) -> Array:
    """R, with B rows, such that R'R estimates the variance of the columns' sums. ``rho`` is their persistence."""
    length = len(series)
    count = count_for(length, float(rho.max()), aggregated=aggregated)
    return np.sqrt(length / count) * (basis(length, count) @ series) * recolouring(length, count, rho)


def kernel_quality(lag_weights: Array, rho: Array) -> tuple[Array, float]:
    """For an AR(1), the share of the variance that a kernel estimate finds on average; and its degrees of freedom.

    ``lag_weights`` are the kernel's at the lags 0 to n - 1.
    """
    length = len(lag_weights)
    both_sides = np.where(np.arange(length) == 0, 1.0, 2.0) * (1 - np.arange(length) / length)
    autocovariances = both_sides[:, None] * rho ** np.arange(length)[:, None]
    found = lag_weights @ autocovariances / autocovariances.sum(axis=0)
    lost_to_the_mean = both_sides @ lag_weights / length
    return np.maximum(found - lost_to_the_mean, TINY), length / float(both_sides @ lag_weights**2)
