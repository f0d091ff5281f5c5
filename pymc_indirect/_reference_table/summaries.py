"""Coordinates in which to compare statistics: scaled, or reduced to one summary for each parameter."""

import numpy as np

from pymc_indirect._numerics import linalg
from pymc_indirect._numerics.constants import NORMAL_IQR
from pymc_indirect._typing import Array

_LINEAR_RANGE = 3
"""Statistics are left as they are within about this many standard deviations, and compressed beyond."""

# The regression has cubes, and products of pairs, only if the table has this many rows for each statistic, and for each
# squared number of them.
_ROWS_FOR_CUBES = 60
_ROWS_FOR_PRODUCTS = 20
_MOST_STATISTICS_FOR_PRODUCTS = 16

_LEAST_RESIDUAL = 1e-3
"""Keeps a parameter that the statistics determine exactly from taking up all the room."""

_ROWS_AT_ONCE = 4096


class Scaling:
    """Each statistic about its median, in units of its interquartile spread; long tails are compressed."""

    def __init__(self, sample: Array) -> None:
        low, self._centre, high = np.quantile(sample, [0.25, 0.5, 0.75], axis=0)
        spread = np.where(high > low, (high - low) / NORMAL_IQR, sample.std(axis=0))
        self._unit = _LINEAR_RANGE * np.where(spread > 0, spread, 1.0)

    def __call__(self, statistics: Array) -> Array:
        out = statistics - self._centre
        out /= self._unit
        np.arcsinh(out, out=out)
        out *= _LINEAR_RANGE
        return out


class Reduction:
    """Polynomial regressions of the parameters on the scaled statistics (Fearnhead and Prangle, 2012).

    Each fitted value is in units of its residual spread, so a parameter that the statistics say nothing about
    takes up no room.
    """

    def __init__(self, scaling: Scaling, statistics: Array, parameters: Array) -> None:
        rows, size = statistics.shape
        self._scaling = scaling
        self._powers = 3 if rows > _ROWS_FOR_CUBES * size else 1
        has_products = size <= _MOST_STATISTICS_FOR_PRODUCTS and rows > _ROWS_FOR_PRODUCTS * size**2
        self._pairs = np.triu_indices(size if has_products else 0, 1)
        features = self._features(statistics)
        self._mean = features.mean(axis=0)
        features -= self._mean
        targets = Scaling(parameters)(parameters)
        targets -= targets.mean(axis=0)
        slopes = linalg.inverse(features.T @ features) @ (features.T @ targets)
        self._slopes = slopes / np.maximum((targets - features @ slopes).std(axis=0), _LEAST_RESIDUAL)

    def _features(self, statistics: Array) -> Array:
        scaled = self._scaling(statistics)
        powers = [scaled, scaled * scaled, scaled * scaled * scaled][: self._powers]
        return np.hstack([*powers, scaled[:, self._pairs[0]] * scaled[:, self._pairs[1]]])

    def __call__(self, statistics: Array) -> Array:
        out = np.empty((len(statistics), self._slopes.shape[1]))
        for start in range(0, len(out), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            out[rows] = (self._features(statistics[rows]) - self._mean) @ self._slopes
        return out
