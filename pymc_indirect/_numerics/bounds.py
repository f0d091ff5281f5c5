"""The log and logit maps between a box and the real line."""

import numpy as np
from scipy.special import expit, log_expit

from pymc_indirect._typing import Array


class Unconstrained:
    def __init__(self, lower: Array, upper: Array) -> None:
        self._both = np.isfinite(lower) & np.isfinite(upper)
        self._one = np.isfinite(lower) ^ np.isfinite(upper)
        self.unbounded = ~(self._both | self._one)
        self._lower, self._upper = lower[self._both], upper[self._both]
        self._edge = np.where(np.isfinite(lower), lower, upper)[self._one]
        self._sign = np.where(np.isfinite(lower), 1.0, -1.0)[self._one]

    def forward(self, x: Array) -> Array:
        z = x.copy()
        with np.errstate(divide="ignore", invalid="ignore"):
            z[..., self._both] = np.log((x[..., self._both] - self._lower) / (self._upper - x[..., self._both]))
            z[..., self._one] = np.log(self._sign * (x[..., self._one] - self._edge))
        return z

    def backward(self, z: Array) -> Array:
        x = z.copy()
        x[..., self._both] = self._lower + (self._upper - self._lower) * expit(z[..., self._both])
        with np.errstate(over="ignore"):
            x[..., self._one] = self._edge + self._sign * np.exp(z[..., self._one])
        return x

    def log_slopes(self, z: Array) -> Array:
        """log |dx/dz| for each coordinate."""
        out = np.zeros_like(z)
        inner = z[..., self._both]
        out[..., self._both] = np.log(self._upper - self._lower) + 2 * log_expit(inner) - inner
        out[..., self._one] = z[..., self._one]
        return out

    def slopes(self, z: Array) -> Array:
        """dx/dz."""
        out = np.exp(self.log_slopes(z))
        out[..., self._one] *= self._sign
        return out

    def log_slope_gradient(self, z: Array) -> Array:
        return np.where(self._both, -np.tanh(z / 2), 1.0 * self._one)
