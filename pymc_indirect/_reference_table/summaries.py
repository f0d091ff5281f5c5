"""Coordinates in which to compare statistics: scaled, or reduced to one summary for each parameter."""

import numpy as np

from pymc_indirect._numerics import linalg
from pymc_indirect._typing import Array


class Scaling:
    """Each statistic about its median, in units of its interquartile spread; long tails are compressed."""

    def __init__(self, sample: Array) -> None:
        low, self._centre, high = np.quantile(sample, [0.25, 0.5, 0.75], axis=0)
        spread = np.where(high > low, (high - low) / 1.349, sample.std(axis=0))
        self._unit = 3 * np.where(spread > 0, spread, 1.0)

    def __call__(self, statistics: Array) -> Array:
        out = statistics - self._centre
        out /= self._unit
        np.arcsinh(out, out=out)
        out *= 3
        return out


class Reduction:
    """Polynomial regressions of the parameters on the scaled statistics (Fearnhead and Prangle, 2012).

    Each fitted value is in units of its residual spread, so a parameter that the statistics say nothing about
    takes up no room.
    """

    def __init__(self, scaling: Scaling, statistics: Array, parameters: Array) -> None:
        rows, size = statistics.shape
        self._scaling, self._powers = scaling, 3 if rows > 60 * size else 1
        self._pairs = np.triu_indices(size if size <= 16 and rows > 20 * size**2 else 0, 1)
        features = self._features(statistics)
        self._mean = features.mean(axis=0)
        features -= self._mean
        targets = Scaling(parameters)(parameters)
        targets -= targets.mean(axis=0)
        slopes = linalg.inverse(features.T @ features) @ (features.T @ targets)
        self._slopes = slopes / np.maximum((targets - features @ slopes).std(axis=0), 1e-3)

    def _features(self, statistics: Array) -> Array:
        scaled = self._scaling(statistics)
        powers = [scaled, scaled * scaled, scaled * scaled * scaled][: self._powers]
        return np.hstack([*powers, scaled[:, self._pairs[0]] * scaled[:, self._pairs[1]]])

    def __call__(self, statistics: Array) -> Array:
        out = np.empty((len(statistics), self._slopes.shape[1]))
        for start in range(0, len(out), 4096):
            out[start : start + 4096] = (self._features(statistics[start : start + 4096]) - self._mean) @ self._slopes
        return out
