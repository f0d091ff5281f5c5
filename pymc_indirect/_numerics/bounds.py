"""Bounds on parameters: the box that they form, and the log and logit maps between it and the real line."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from pymc_indirect._typing import Array

ValueAndGradient = Callable[[Array], tuple[float, Array]]

_LEAST_ROOM = 10
"""What a step must leave, in units of a coordinate's last binary digit."""

_USABLE_ROOM = 0.9
"""The share of the distance to a bound that a step may cover. Simulators often degenerate at the bound itself."""


@dataclass(frozen=True)
class Box:
    """Open bounds on each coordinate, and a distance over which it plausibly varies."""

    lower: Array
    upper: Array
    scale: Array

    def room(self, x: Array, share: float = _USABLE_ROOM) -> tuple[Array, Array]:
        """How far a step may go down and up. There is no room where a step would round onto the bound."""
        least = _LEAST_ROOM * np.spacing(np.abs(x))
        down, up = (np.where((1 - share) * gap > least, share * gap, 0.0) for gap in (x - self.lower, self.upper - x))
        return down, up

    def off_bounds(self, x: Array) -> Array:
        """Coordinates that rounding has put exactly on a bound move just inside it."""
        x = np.where(x == self.lower, np.nextafter(self.lower, np.inf), x)
        return np.where(x == self.upper, np.nextafter(self.upper, -np.inf), x)

    def distance_to_bound(self, x: Array) -> Array:
        return np.minimum(x - self.lower, self.upper - x)

    def inward(self, x: Array, steps: Array) -> Array:
        """Signed steps that go up if there is room, or else to the roomier side."""
        down, up = self.room(x)
        return np.where((up >= steps) | (up >= down), np.minimum(steps, up), -np.minimum(steps, down))

    def contains(self, x: Array) -> Array:
        return np.asarray(((x > self.lower) & (x < self.upper)).all(axis=-1))


class Unconstrained:
    """Maps x in a box to z on the real line: by a logit with two bounds, by a log with one, and unchanged with none."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self._both = np.isfinite(lower) & np.isfinite(upper)
        self._one = np.isfinite(lower) ^ np.isfinite(upper)
        self.unbounded = ~(self._both | self._one)
        self._lower, self._upper = lower[self._both], upper[self._both]
        self._bound = np.where(np.isfinite(lower), lower, upper)[self._one]
        self._sign = np.where(np.isfinite(lower), 1.0, -1.0)[self._one]

    def forward(self, x: Array) -> Array:
        z = x.copy()
        with np.errstate(divide="ignore", invalid="ignore"):
            z[..., self._both] = np.log((x[..., self._both] - self._lower) / (self._upper - x[..., self._both]))
            z[..., self._one] = np.log(self._sign * (x[..., self._one] - self._bound))
        return z

    def backward(self, z: Array) -> Array:
        x = z.copy()
        x[..., self._both] = self._lower + (self._upper - self._lower) * expit(z[..., self._both])
        with np.errstate(over="ignore"):
            x[..., self._one] = self._bound + self._sign * np.exp(z[..., self._one])
        return x

    def log_derivatives(self, z: Array) -> Array:
        """log |dx/dz| for each coordinate."""
        out = np.zeros_like(z)
        inner = z[..., self._both]
        out[..., self._both] = np.log(self._upper - self._lower) + 2 * log_expit(inner) - inner
        out[..., self._one] = z[..., self._one]
        return out

    def derivatives(self, z: Array) -> Array:
        """dx/dz."""
        out = np.exp(self.log_derivatives(z))
        out[..., self._one] *= self._sign
        return out

    def composed(self, function: ValueAndGradient) -> ValueAndGradient:
        """A function of x as one of z."""

        def of_z(z: Array) -> tuple[float, Array]:
            value, gradient = function(self.backward(z))
            with np.errstate(over="ignore", invalid="ignore"):
                return value, gradient * self.derivatives(z) if np.isfinite(value) else gradient

        return of_z

    def log_derivative_gradient(self, z: Array) -> Array:
        """The derivative of log |dx/dz| in z."""
        return np.where(self._both, -np.tanh(z / 2), 1.0 * self._one)


def reflect(points: Array, lower: Array, upper: Array) -> Array:
    """Fold points back into a box. A spread far wider than the box becomes uniform on it."""
    out = points.copy()
    for j in np.flatnonzero(((points <= lower) | (points >= upper)).any(axis=0)):
        x = points[:, j]
        low, high = lower[j], upper[j]
        if np.isfinite(high - low):
            folded = high - np.abs((x - low) % (2 * (high - low)) - (high - low))
        elif np.isfinite(low):
            folded = low + np.abs(x - low)
        else:
            folded = high - np.abs(high - x)
        out[:, j] = np.clip(folded, np.nextafter(low, high), np.nextafter(high, low))
    return out
